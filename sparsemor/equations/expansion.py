"""Gramian factors of a small model from solves alone, for poles that span many decades.

ADI with the poles as shifts ends after one sweep, and a further sweep takes up the error in the
poles. Each solve is refined to full accuracy in every entry, so neither the units of the states
nor the fastest pole limit the accuracy, as they do on a Schur form.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, frobenius
from sparsemor._util.domain import Domain
from sparsemor.equations.adi.step import adi_step, step_matrices
from sparsemor.errors import NumericalError, SingularMatrixError
from sparsemor.linalg.resolvent import inverses, refined
from sparsemor.pencils.base import Pencil, dense_matrices
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.solvers.base import Factor

# Tuned: the most passes over the shifts, and the most columns of a factor.
_SWEEPS, _COLUMNS = 12, 2000
# Tuned: beyond this ratio, the slow poles of a Schur form have lost half their digits.
_STIFF = 1e6


@dataclass(frozen=True)
class Expansion:
    """Z and Y are the two Gramian factors, `hankel` is YᵀE Z, and each step took one shift."""

    Z: Array
    Y: Array
    hankel: Array
    shifts: list[complex]


def is_stiff(poles: Array) -> bool:
    """Whether these poles of the half-plane are too far apart for a Schur form."""
    return len(poles) > 1 and bool(np.abs(poles).max() > _STIFF * np.abs(poles).min())


def accurate_poles(pencil: Pencil, domain: Domain, rough: Array) -> Array:
    """The poles in the half-plane, with the slow ones taken from A⁻¹E, where they are large."""
    rough = domain.to_half_plane(rough)
    rough = rough[np.argsort(np.abs(rough))]
    if not is_stiff(rough):
        return rough
    working = continuous(pencil, domain)
    try:
        load = working.apply_E(working.project_right(np.eye(pencil.size)))
        inverse = la.eigvals(working.project_right(working.factor(0.0).solve(load)))
    except SingularMatrixError:
        return rough
    slow = 1 / (inverse[np.argsort(-np.abs(inverse))][: len(rough)] + 1e-300)
    # Both lists are accurate near the middle, so they are joined at the widest gap there.
    middle = np.sqrt(abs(slow[0]) * abs(rough[-1]))
    below, above = np.abs(slow[:-1]), np.abs(rough[1:])
    gaps = np.minimum(above, 30 * middle) / np.maximum(below, middle / 30)
    count = 1 + int(np.argmax(gaps))
    return np.concatenate([slow[:count], rough[count:]])


def expand(pencil: Pencil, domain: Domain, B: Array, C: Array, poles: Array) -> Expansion:
    """Sweep over these poles of the half-plane until a sweep adds only rounding."""
    working = continuous(pencil, domain)
    E, A = dense_matrices(working)
    sweep = [_shift(pole, working) for pole in poles[::-1] if pole.imag >= 0]
    Z, Y, W, V = B[:, :0], C.T[:, :0], B, C.T
    hankel, previous = np.zeros((0, 0)), np.inf
    shifts: list[complex] = []
    for _ in range(_SWEEPS):
        new_Z, W = _sweep(working, E, A, W, sweep)
        new_Y, V = _sweep(working.T, E.T, A.T, V, sweep)
        wider = np.hstack([Y, new_Y]).T @ pencil.apply_E(np.hstack([Z, new_Z]))
        with np.errstate(over="ignore"):
            added = frobenius(wider[Y.shape[1] :]) + frobenius(wider[:, Z.shape[1] :])
        if not np.isfinite(added):
            raise NumericalError("The Gramians leave the range of double precision.")
        settled = previous / 2 < added < 1e-10 * frobenius(hankel)
        if shifts and (added <= EPS * frobenius(hankel) or settled or max(wider.shape) > _COLUMNS):
            break
        Z, Y, hankel = np.hstack([Z, new_Z]), np.hstack([Y, new_Y]), wider
        shifts, previous = shifts + sweep, added
    return Expansion(Z, Y, hankel, shifts)


def _shift(pole: complex, pencil: Pencil) -> complex:
    shift = complex(-max(abs(pole.real), EPS * abs(pole), 1e-300), pole.imag)
    if abs(shift.imag) < 1e-4 * abs(shift.real):  # a double pole that rounding has split
        shift = complex(shift.real, 1e-4 * abs(shift.real) if shift.imag else 0.0)
    while (np.abs(pencil.singular_shifts - shift) < 0.02 * abs(shift.real)).any():
        shift += 0.03 * shift.real
    return shift


class _RefinedSolve(Factor):
    def __init__(self, E: Sparse, A: Sparse, shift: complex) -> None:
        self._E, self._A, self._point = E, A, np.array([-shift])
        self._inverse = inverses(-shift * E.toarray()[None] - A.toarray())

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        with np.errstate(all="ignore"):
            every = np.eye(len(rhs))
            return -refined(self._E, self._A, rhs, self._point, self._inverse, every, 0.0)[0][0]


def _sweep(
    pencil: Pencil, E: Array, A: Array, W: Array, shifts: list[complex]
) -> tuple[Array, Array]:
    columns, pair = [W[:, :0]], (sp.csr_array(E), sp.csr_array(A))
    for p in shifts:
        blocks, _, W = adi_step(pencil, _RefinedSolve(*pair, p), pencil.project_left(W), p)
        columns += [step_matrices(p)[0] * pencil.project_right(block) for block in blocks]
    return np.hstack(columns), W
