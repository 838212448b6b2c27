"""Solves with a pencil whose E and A share a null space, such as an ungauged vector potential.

The equations are consistent, so a factor of a slightly raised diagonal converges under refinement.
What a solution holds of the null space is seen by no equation and no output.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse
from sparsemor.linalg.refinement import refine
from sparsemor.solvers.base import Factor

# Tuned: the fraction by which the diagonal is raised, which refinement then removes.
RAISED = 2.0**-35


def raised(matrix: Sparse) -> Sparse:
    return sp.csr_array(matrix + sp.diags_array(RAISED * matrix.diagonal()))


class ConsistentFactor(Factor):
    """Solves with `matrix`, from a factor of one close to it."""

    def __init__(self, factor: Factor, matrix: Sparse) -> None:
        self._factor, self._matrix, self.direct = factor, matrix, factor.direct
        self._size = float(abs(matrix).sum(axis=1).mean())

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        matrix = self._matrix.T if transposed else self._matrix
        solve = partial(self._factor.solve, transposed=transposed, tolerance=tolerance)
        solution = solve(rhs)
        scale = self._size * np.linalg.norm(solution, axis=0) + 1e-300

        def residual(X: Array) -> tuple[Array, float]:
            defect = rhs - matrix @ X
            return defect, float((np.linalg.norm(defect, axis=0) / scale).max(initial=0))

        return refine(solution, residual, solve, max(4 * EPS, RAISED * tolerance))
