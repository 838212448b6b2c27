"""CHOLMOD through scikit-sparse, for real symmetric definite matrices."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from sparsemor._util.address_space import address_space_left
from sparsemor._util.arrays import Array
from sparsemor.errors import NumericalError
from sparsemor.solvers.base import Factor, RealOrComplexFactor, Solver, cost_from_counts
from sparsemor.solvers.family import MatrixFamily

# Tuned: the system's OpenBLAS reserves about half of this, and tries for ever if it cannot.
_ADDRESS_SPACE = 256 * 2**20


class Cholmod(Solver):
    """A supernodal Cholesky factorisation on one symbolic analysis."""

    name = "cholmod"
    reads_one_triangle = True

    def __init__(self, family: MatrixFamily) -> None:
        super().__init__(family)
        self._analysis: Any = None

    @classmethod
    def missing(cls) -> str | None:
        try:
            import_module("sksparse.cholmod")
        except ImportError:
            return "SuiteSparse (libsuitesparse-dev) and sparsemor's extra 'cholmod'"
        return None

    @classmethod
    def unsuited(cls, family: MatrixFamily) -> str | None:
        if address_space_left() < _ADDRESS_SPACE:
            return "ulimit -v leaves too little address space for its BLAS"
        return None if family.definite_sign(0.0) else "the matrix is not symmetric and definite"

    def factor(self, shift: complex) -> Factor:
        from sksparse import cholmod

        sign = self.family.definite_sign(shift)
        if not sign:
            raise NumericalError("CHOLMOD takes real definite matrices only")
        lower = self.family.upper.at(shift, sign).T
        try:
            if hasattr(cholmod, "analyze"):  # up to scikit-sparse 0.4
                self._analysis = self._analysis or cholmod.analyze(lower, mode="supernodal")
                return _CholmodFactor(self._analysis.cholesky(lower).solve_A, sign)
            if self._analysis is None:
                self._analysis = cholmod.CholeskyFactor(
                    lower, lower=True, supernodal_mode="supernodal"
                )
            (factor := self._analysis.copy()).factorize(lower)
            return _CholmodFactor(factor.solve, sign)
        except cholmod.CholmodError as error:
            raise NumericalError(f"CHOLMOD: {error}") from None

    def memory(self, shift: complex) -> int:
        return int(16 * self.family.predicted_fill()[0])

    def factor_cost(self) -> float:
        return cost_from_counts(self.family, 0, flops_per_entry=30)


class _CholmodFactor(RealOrComplexFactor):
    dtype = np.dtype(float)
    trusted = definite = True

    def __init__(self, solve: Callable[[Array], Array], sign: int) -> None:
        self._inverse, self._sign = solve, sign

    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        return np.asarray(self._sign * self._inverse(rhs).reshape(rhs.shape))
