"""Large pencils of any structure, split by one real factorisation far beyond the finite poles.

With F = (A − σE)⁻¹, K = −σ F E is nilpotent on the infinite part, and I − K is at most |λ|/σ at a
stable pole λ. So for the index ν, P_r ≈ K^ν q(K) K^ν, with q the Taylor polynomial of K^(−2ν) at I.
Rounding grows like σ^ν, as it does on a contour.
"""

import math
from contextlib import suppress

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.general.gap import find_reach, projector_error
from sparsemor.pencils.general.nilpotency import nilpotency_index
from sparsemor.pencils.sparse_pencil import MatrixPencil
from sparsemor.solvers.manager import SolverManager

# Tuned: pairs of σ over the largest pole, and ν. A closer σ takes more terms, and loses less to
# rounding.
_FILTERS = ((30.0, 1), (30.0, 2), (4.0, 2), (4.0, 3))
# Tuned: an error of the projectors that ends the search, and where the series is cut.
_GOOD_ACCURACY, _TRUNCATION = 2e-9, 1e-12
# Tuned: projectors with a larger error are not used.
WORST_ACCURACY = 2e-8


class FilteredPencil(MatrixPencil):
    """Finds σ and an upper bound on the index itself, and measures the error of its projectors."""

    structure = "general (far shift)"
    _rank_decision = "the poles beyond a gap taken as infinite"

    def __init__(
        self, E: Sparse, A: Sparse, manager: SolverManager, redundant: bool = False
    ) -> None:
        super().__init__(E, A, manager, redundant)
        self.index = _FILTERS[-1][1]
        self.reach, self._point, errors = find_reach(self), 0.0, {}
        for choice in _FILTERS:
            with suppress(SingularMatrixError):
                self._use(*choice)
                errors[choice] = projector_error(self)
            if errors.get(choice, np.inf) <= _GOOD_ACCURACY:
                break
        self.accuracy = min(errors.values(), default=np.inf)
        if self.accuracy <= WORST_ACCURACY:
            self._use(*min(errors, key=errors.__getitem__))
            self.index = 2 * self._nu  # the filter holds K^ν twice, so it removes up to this index
            self.index = min(nilpotency_index(self), self.index)

    def _use(self, clearance: float, nu: int) -> None:
        point = max(clearance * self.reach[0], self.reach[1])
        if point != self._point:
            self._factor, self._point = self.factor(-point), point
        self._nu, self._ratio = nu, max(self.reach[0] / point, 1e-3)

    def _filtered(self, X: Array, transposed: bool, loads: bool) -> Array:
        def K(Y: Array) -> Array:
            Y = Y if loads else self.apply_E(Y, transposed)
            Y = -self._point * self._factor.solve(Y, transposed=transposed)
            return self.apply_E(Y, transposed) if loads else Y

        for _ in range(self._nu):
            X = K(X)
        total, j = X, 1
        while (weight := math.comb(2 * self._nu + j - 1, j)) * self._ratio**j > _TRUNCATION:
            X = X - K(X)
            total, j = total + weight * X, j + 1
        for _ in range(self._nu):
            total = K(total)
        return total

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return self._filtered(X, transposed, not transposed)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        return self._filtered(X, transposed, transposed)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        """On the infinite part, A⁻¹ = (I + K + K² + …) F, with as many terms as the index."""
        load = X - self._filtered(X, transposed, True)
        total = term = self._factor.solve(load, transposed=transposed)
        for _ in range(1, self.index):
            load = self.apply_E(term, transposed)
            term = -self._point * self._factor.solve(load, transposed=transposed)
            total = total + term
        return np.asarray(total - self._filtered(total, transposed, False))
