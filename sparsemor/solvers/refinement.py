"""Iterative refinement for factors whose pivots may have been too small."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import NumericalError
from sparsemor.solvers.base import Factor

# Tuned: backward errors: what a stable factorisation gives, and the most that is let through.
_GOOD, _ACCEPTABLE = 5e-14, 1e-11
# Tuned: the most steps, and those within which the error must halve.
_MAX_REFINEMENTS, _PATIENCE = 20, 3


class RefinedFactor(Factor):
    """Measures the first solve in each direction, and goes on refining if that one needed it."""

    trusted = True

    def __init__(self, inner: Factor, matrix: Sparse) -> None:
        self._inner, self._matrix, self.definite = inner, matrix, inner.definite
        self.negative_pivots = inner.negative_pivots
        self._verified: set[bool] = set()
        self._magnitudes = sp.csr_array(
            (np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape
        )

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        solution = self._inner.solve(rhs, transposed=transposed)
        if transposed in self._verified or not rhs.any():
            return solution
        matrix, magnitudes = (M.T if transposed else M for M in (self._matrix, self._magnitudes))
        weights = 1 / np.maximum(magnitudes @ np.ones((len(rhs), 1)), 1e-300)
        with np.errstate(all="ignore"):
            errors: list[float] = []
            steps: list[tuple[Array, Array]] = []
            for count in range(_MAX_REFINEMENTS + 1):
                residual = weights * (rhs - matrix @ solution)
                # Perturbed pivots can make the first solution far too large to serve as a scale.
                scale = (weights * (magnitudes @ np.abs(solution) + np.abs(rhs))).max(axis=0)
                error = (np.abs(residual).max(axis=0) / (scale + 1e-300)).max()
                limit = errors[-1] / 2 if errors and error < _ACCEPTABLE else np.inf
                limit = min(limit, min(errors[: 1 - _PATIENCE], default=np.inf) / 2)
                if not _GOOD < error < limit or count == _MAX_REFINEMENTS:
                    break
                errors.append(error)
                step = self._inner.solve(residual / weights, transposed=transposed)
                steps.append(_orthonormal(step, weights * (matrix @ step), steps))
                solution = solution + steps[-1][0] * np.vecdot(steps[-1][1].T, residual.T)
        if not error <= _ACCEPTABLE:
            raise NumericalError(f"a solve has a backward error of {error:.1e}")
        if count == 0:
            self._verified.add(transposed)
        return solution


def _orthonormal(
    step: Array, image: Array, before: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Each step then minimises the residual, which repairs one perturbed pivot at the least."""
    for earlier, other in before:
        overlap = np.vecdot(other.T, image.T)
        step, image = step - earlier * overlap, image - other * overlap
    norms = np.linalg.norm(image, axis=0) + 1e-300
    return step / norms, image / norms
