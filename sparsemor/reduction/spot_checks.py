"""Exact values of the transfer function, against which every reduced model is checked."""

from dataclasses import dataclass

import numpy as np

from sparsemor.arrays import Array, dense, spectral_norm, with_floor
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.sensitivity import response_rounding
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.parts import Piece
from sparsemor.solvers.base import Factor

# The exact parts are subtracted from a sample, which costs this share of their size in accuracy.
_CANCELLATION = 1e-8
_ITERATIVE_TOLERANCE = 1e-10
# Where the kept poles outweigh the rest by this much, rounding in their position can show.
_DROWNED = 10.0


@dataclass(frozen=True)
class Sample:
    """The stable strictly proper part at one point, known to within `slack`."""

    point: complex
    value: Array
    slack: float = 0.0

    def error(self, piece: Piece) -> float:
        return max(spectral_norm(piece.response(self.point) - self.value) - self.slack, 0.0)


def take_sample(
    problem: Problem,
    polynomial: Polynomial,
    unstable: Piece,
    point: complex,
    factor: Factor,
    scale: complex = 1.0,
) -> Sample:
    """Sample with the user's own B and C, from a factor of (A − point·E)/scale.

    The projectors take no part in this, so a fault in them shows as a failed check.
    """
    B, C, tolerance = problem.B, problem.C, _ITERATIVE_TOLERANCE
    if B.shape[1] <= C.shape[0]:
        value = C @ factor.solve(with_floor(dense(B)), tolerance=tolerance)
    else:
        value = (B.T @ factor.solve(with_floor(dense(C).T), transposed=True, tolerance=tolerance)).T
    kept = unstable.response(point)
    exact = kept + polynomial(point)
    slack = _CANCELLATION * spectral_norm(exact) + polynomial.uncertainty(point)
    with np.errstate(invalid="ignore"):
        stable = -value / scale - exact
    if spectral_norm(kept) > _DROWNED * spectral_norm(stable):
        slack += response_rounding(problem.pencil, B, C, point, factor) / abs(scale) ** 2
    return Sample(point, stable, slack)


def largest_error(samples: list[Sample], piece: Piece) -> float:
    usable = (sample for sample in samples if np.isfinite(sample.slack))
    return max((sample.error(piece) for sample in usable), default=0.0)


def is_lost(problem: Problem, samples: list[Sample], floor: float = 0.0) -> bool:
    """Whether no sample is above what rounding the entries of E, A, B and C can do to it."""
    clear = [(spectral_norm(s.value) - s.slack, s.point) for s in samples if np.isfinite(s.slack)]
    size, point = max(clear, key=lambda pair: pair[0], default=(0.0, 0j))
    if size <= floor:
        return True
    pencil = problem.pencil
    try:
        return size <= response_rounding(pencil, problem.B, problem.C, point, pencil.factor(-point))
    except SingularMatrixError:
        return False
