"""Solves with a pencil whose E and A share a null space, such as an ungauged vector potential.

The equations are consistent, so a factor of a slightly raised diagonal converges under refinement.
What a solution holds of the null space is seen by no equation and no output.
"""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse
from sparsemor.solvers.base import Factor

# Tuned: the fraction by which the diagonal is raised, which refinement then removes.
RAISED = 2.0**-35
# Tuned: the most steps of iterative refinement.
_REFINEMENTS = 12


def raised(matrix: Sparse) -> Sparse:
    return sp.csr_array(matrix + sp.diags_array(RAISED * matrix.diagonal()))


class ConsistentFactor(Factor):
    """Solves with `matrix`, from a factor of one close to it."""

    def __init__(self, factor: Factor, matrix: Sparse) -> None:
        self._factor, self._matrix, self.direct = factor, matrix, factor.direct
        self._size = float(abs(matrix).sum(axis=1).mean())

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        matrix, previous = self._matrix.T if transposed else self._matrix, np.inf
        solution = self._factor.solve(rhs, transposed=transposed, tolerance=tolerance)
        scale = self._size * np.linalg.norm(solution, axis=0) + 1e-300
        for _ in range(_REFINEMENTS):
            residual = rhs - matrix @ solution
            error = float((np.linalg.norm(residual, axis=0) / scale).max(initial=0))
            if not max(4 * EPS, RAISED * tolerance) < error < previous / 2:
                break
            step = self._factor.solve(residual, transposed=transposed, tolerance=tolerance)
            solution, previous = solution + step, error
        return solution
