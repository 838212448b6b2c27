"""Iterative refinement for factors whose pivots may have been too small."""

import numpy as np
import scipy.sparse as sp

from sparsemor.arrays import Array, Sparse
from sparsemor.errors import NumericalError
from sparsemor.solvers.base import Factor

# Backward errors: what a stable factorisation gives, and the most that is let through.
_GOOD, _ACCEPTABLE = 5e-14, 1e-11
_MAX_REFINEMENTS = 6


class RefinedFactor(Factor):
    """Measures the first solve in each direction, and goes on refining if that one needed it."""

    trusted = True

    def __init__(self, inner: Factor, matrix: Sparse) -> None:
        self._inner, self._matrix, self.definite = inner, matrix, inner.definite
        self._sound: set[bool] = set()
        self._magnitudes = sp.csr_array(
            (np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape
        )

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        solution = self._inner.solve(rhs, transposed=transposed)
        if transposed in self._sound or not rhs.any():
            return solution
        matrix, magnitudes = (M.T if transposed else M for M in (self._matrix, self._magnitudes))
        weights = 1 / np.maximum(magnitudes @ np.ones((len(rhs), 1)), 1e-300)
        with np.errstate(all="ignore"):
            scale = (weights * (magnitudes @ np.abs(solution) + np.abs(rhs))).max(axis=0)
            previous = np.inf
            for count in range(_MAX_REFINEMENTS + 1):
                residual = rhs - matrix @ solution
                error = ((weights * np.abs(residual)).max(axis=0) / (scale + 1e-300)).max()
                if not _GOOD < error < previous / 2 or count == _MAX_REFINEMENTS:
                    break
                solution = solution + self._inner.solve(residual, transposed=transposed)
                previous = error
        if not error <= _ACCEPTABLE:
            raise NumericalError(f"a solve has a backward error of {error:.1e}")
        if count == 0:
            self._sound.add(transposed)
        return solution
