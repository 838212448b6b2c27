"""SciPy's SuperLU, with the ordering and pivoting that suit the pattern."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from sparsemor._util.arrays import Array
from sparsemor.errors import SingularMatrixError
from sparsemor.solvers.base import Factor, RealOrComplexFactor, Solver, cost_from_counts

# Tuned: symmetric mode keeps its small fill only while the pivots stay on the diagonal.
_DIAGONAL_PIVOT = 0.01


class SuperLU(Solver):
    """Always there, and the last resort when another back end loses accuracy."""

    name = "superlu"
    _entries = 0.0

    def factor(self, shift: complex) -> Factor:
        matrix = self.family.whole.at(shift).tocsc()
        matrix.eliminate_zeros()
        if sign := self.family.definite_sign(shift):  # a Cholesky factorisation, if it goes through
            lu = self._factored(matrix, 0.0)
            if np.array_equal(lu.perm_r, lu.perm_c) and (sign * lu.U.diagonal() > 0).all():
                return _SuperLUFactor(lu, matrix.dtype, definite=True)
        weak = self.family.has_weak_pivot(shift, 10 * _DIAGONAL_PIVOT)
        lu = self._factored(matrix, None if weak else _DIAGONAL_PIVOT)
        factor = _SuperLUFactor(lu, matrix.dtype)
        is_symmetric = self.is_brief and self.family.symmetric and matrix.dtype == float
        if is_symmetric and np.array_equal(lu.perm_r, lu.perm_c):  # then it is an LDLᵀ
            factor.negative_pivots = int((lu.U.diagonal() < 0).sum())
        return factor

    def _factored(self, matrix: Any, threshold: float | None) -> Any:
        """With a threshold, the pivots stay on the diagonal while they are above it."""
        tuning: dict[str, Any] = {"permc_spec": "COLAMD"}
        if threshold is not None:
            tuning = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": threshold,
                "options": {"SymmetricMode": True},
            }
        try:
            lu = splu(matrix, **tuning)
        except RuntimeError as error:
            raise SingularMatrixError(f"SuperLU: {error}") from None
        self._entries = lu.nnz / 2
        return lu

    def memory(self, shift: complex) -> int:
        # Two triangles, indices, and SuperLU's orderings fill about twice as much as dissection.
        return int(self.family.predicted_fill()[0] * (72 if isinstance(shift, complex) else 40))

    def factor_cost(self) -> float:
        return cost_from_counts(self.family, self._entries, flops_per_entry=20)


class _SuperLUFactor(RealOrComplexFactor):
    def __init__(self, lu: Any, dtype: np.dtype, definite: bool = False) -> None:
        self._lu, self.dtype, self.definite = lu, dtype, definite

    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        return np.asarray(self._lu.solve(rhs, "T" if transposed else "N"))
