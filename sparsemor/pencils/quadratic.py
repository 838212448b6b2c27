"""Shifted solves of a second-order model at the size of its mass matrix.

A row of A + pE that reads ``a v + p e q = b`` gives the velocity v in terms of the position q.
Substituting it everywhere leaves K − pD + p²M, up to sign.
"""

from typing import cast

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, as_index
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager

# Tuned: from so many rows on, one column is solved for at a time, to save memory.
_LONG = 200_000
# Tuned: the modes that a reduced model keeps reach well above the slowest, so the balance is struck
# there.
_ABOVE_SLOWEST = 10.0
_BALANCED = 0.2  # tuned: weights above this change too little to be worth applying


def kinematic_rows(E: Sparse, A: Sparse) -> tuple[Array, Array]:
    """The positions, whose rows read q′ = v, and their velocities."""
    positions = np.flatnonzero((np.diff(E.indptr) == 1) & (np.diff(A.indptr) == 1))
    positions = positions[E.indices[E.indptr[positions]] == positions]
    velocities = A.indices[A.indptr[positions]]
    # In an undamped oscillator both rows look kinematic; the earlier one is taken.
    chosen = ~(np.isin(velocities, positions, kind="table") & (velocities <= positions))
    chosen &= ~np.isin(velocities, positions[chosen], kind="table")
    positions, velocities = positions[chosen], velocities[chosen]
    first = np.sort(np.unique(velocities, return_index=True)[1])
    return positions[first], velocities[first]


class Kinematics:
    """The rows q' = v of a pencil, and the matrix polynomial that is left without them."""

    def __init__(self, E: Sparse, A: Sparse, positions: Array, velocities: Array) -> None:
        size = self._size = A.shape[0]
        kept = np.ones(size, dtype=bool)
        kept[velocities] = False
        columns = np.flatnonzero(kept)
        where = np.cumsum(kept)[positions] - 1
        rows = columns.copy()
        rows[where] = velocities  # the equation for v' takes the place of the one for q'
        self.a = A.data[A.indptr[positions]][:, None]
        self.ratio = E.data[E.indptr[positions]][:, None] / self.a
        to_velocity = sp.csr_array(
            (-self.ratio[:, 0], (np.arange(len(where)), where)), shape=(len(where), len(columns))
        )
        A, E = A[rows], E[rows]
        self.damping, self.mass = A[:, velocities], E[:, velocities]
        self._terms = [
            A[:, columns],
            E[:, columns] + self.damping @ to_velocity,
            self.mass @ to_velocity,
        ]
        self.positions, self.velocities = as_index(positions), as_index(velocities)
        self.rows, self.columns, self.where = as_index(rows), as_index(columns), as_index(where)

    @classmethod
    def find(cls, E: Sparse, A: Sparse, manager: SolverManager) -> "Kinematics | None":
        """The kinematic rows, if there are enough to be worth eliminating.

        An elimination for the same matrices that was left with the manager is taken over.
        """
        left, manager.left_for_later = manager.left_for_later, None
        if left is not None and left[0] is E and left[1] is A:
            return cast(Kinematics, left[2])
        positions, velocities = kinematic_rows(E, A)
        return None if 4 * len(positions) < A.shape[0] else cls(E, A, positions, velocities)

    def weights(self, rate: float) -> Array | None:
        """Weights of the states that make positions as large as velocities in the slow modes.

        Equilibration does that for the fastest modes, which leaves the two eigenvectors of a slow
        resonance nearly parallel.
        """
        fractions = np.minimum(_ABOVE_SLOWEST * rate * np.abs(self.ratio[:, 0]), 1.0)
        if fractions.mean() > _BALANCED:
            return None
        weights = np.ones(self._size)
        weights[self.positions] = fractions
        return weights

    def at(self, shift: float) -> Sparse:
        """The matrix polynomial at this shift."""
        K, D, M = self._terms
        return K + shift * D + shift**2 * M

    def take_terms(self) -> list[Sparse]:
        """The matrix polynomial, which is handed over so that it is not held twice."""
        terms, self._terms = self._terms, []
        return terms

    def expand(self, factor: Factor, shift: complex) -> Factor:
        """A factor of A + pE from one of the smaller matrix."""
        return _ExpandedFactor(self, factor, shift)


class _ExpandedFactor(Factor):
    def __init__(self, kinematics: Kinematics, factor: Factor, shift: complex) -> None:
        self._kinematics, self._factor, self.direct = kinematics, factor, factor.direct
        self._shift = shift if shift.imag else shift.real
        self._coupling = kinematics.damping + self._shift * kinematics.mass
        self._slope = -self._shift * kinematics.ratio

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        solution = np.empty(rhs.shape, dtype=np.result_type(rhs, self._shift), order="F")
        # Long columns go one at a time, which keeps the temporary arrays small.
        width = 1 if len(rhs) > _LONG else max(rhs.shape[1], 1)
        for start in range(0, rhs.shape[1], width):
            columns = slice(start, start + width)
            substitute = self._transposed if transposed else self._plain
            substitute(rhs[:, columns], solution[:, columns], tolerance)
        return solution

    def _plain(self, rhs: Array, solution: Array, tolerance: float) -> None:
        k = self._kinematics
        known = rhs[k.positions] / k.a
        load = self._coupling @ known
        part = self._factor.solve(np.subtract(rhs[k.rows], load, out=load), tolerance=tolerance)
        solution[k.columns] = part
        solution[k.velocities] = np.add(np.multiply(self._slope, part[k.where]), known)

    def _transposed(self, rhs: Array, solution: Array, tolerance: float) -> None:
        k = self._kinematics
        load = np.array(rhs[k.columns], dtype=solution.dtype, order="F")
        load[k.where] += self._slope * rhs[k.velocities]
        part = self._factor.solve(load, transposed=True, tolerance=tolerance)
        solution[k.rows] = part
        rest = self._coupling.T @ part
        np.subtract(rhs[k.velocities], rest, out=rest)
        solution[k.positions] = np.multiply(rest, 1 / k.a, out=rest)
