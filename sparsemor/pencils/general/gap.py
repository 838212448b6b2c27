"""The gap between the fastest finite pole of a general pencil and infinity."""

import logging

import numpy as np

from sparsemor._util.arrays import EPS, frobenius, random_block
from sparsemor.errors import SingularMatrixError, StructureError
from sparsemor.pencils.preprocess.scaling import typical_rate
from sparsemor.pencils.sparse_pencil import MatrixPencil
from sparsemor.solvers.base import Factor

logger = logging.getLogger(__name__)

# Tuned: the scan for poles ends where solves keep fewer digits than this, or after so many decades.
_NOISY_SOLVE, _DECADES = 1e-4, 13


def find_reach(pencil: MatrixPencil) -> tuple[float, float]:
    """Walk out along the real axis, and stop behind the last poles that can be resolved.

    Returns their magnitude, and the least radius at which E counts beside A.
    """
    start = typical_rate(pencil.E, pencil.A)
    reach, inside_gap, point = None, False, 1.37 * start
    while point < start * 10.0**_DECADES:
        try:
            factor = pencil.factor(-point)
            if _solve_error(pencil, factor, point) > _NOISY_SOLVE:
                break
            nearness = _nearness(pencil, factor, point)
        except SingularMatrixError:
            break
        logger.debug("nearest poles at %.3g: %.1e", point, nearness)
        if nearness > 0.1:
            inside_gap = False
        elif not inside_gap:
            reach, inside_gap = nearness * point / (1 - nearness) ** 2, True
        point *= float(np.clip(0.01 / max(nearness, 1e-300), 5, 1e3))  # no pole is nearer
    if reach is None:
        raise StructureError(
            "No gap separates the finite poles of this pencil from the infinite ones in "
            "double precision. Use gramians='dense' if it has a few thousand states at most, "
            "or pass projectors."
        )
    return float(reach), start


def _solve_error(pencil: MatrixPencil, factor: Factor, point: float) -> float:
    """The relative size of one refinement step."""
    rhs = pencil.apply_E(random_block(pencil.size, 1))
    x = factor.solve(rhs)
    correction = factor.solve(rhs - pencil.apply_A(x) + point * pencil.apply_E(x))
    return frobenius(correction) / (frobenius(x) + 1e-300)


def _nearness(pencil: MatrixPencil, factor: Factor, point: float) -> float:
    """About max |λ|/s over the poles below s, or max s/|λ| over those above it.

    This is the spectral radius of K(I − K) with K = s(sE − A)⁻¹E, whose eigenvalues are
    −sλ/(s − λ)² for finite λ, and which is nilpotent on the infinite part.
    """
    x, growth = random_block(pencil.size, 1), []
    for _ in range(12):
        y = -point * factor.solve(pencil.apply_E(x))
        y = y + point * factor.solve(pencil.apply_E(y))
        growth.append(frobenius(y) / frobenius(x))
        if growth[-1] == 0:
            return 0.0
        x = y / frobenius(y)
    return float(np.exp(np.mean(np.log(growth[-6:]))))


def projector_error(pencil: MatrixPencil) -> float:
    errors = [10 * EPS]
    for view in (pencil, pencil.T):
        probe = random_block(pencil.size, 2)
        once = view.project_left(probe)
        scale = frobenius(once) + frobenius(probe)
        errors.append(frobenius(view.project_left(once) - once) / scale)
    return max(errors)
