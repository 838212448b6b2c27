"""Solves with a pencil whose E and A share a null space, such as an ungauged vector potential.

The equations are consistent, so a factor of a slightly raised diagonal converges under refinement.
What a solution holds of the null space is seen by no equation and no output.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, is_symmetric
from sparsemor.linalg.refinement import refine
from sparsemor.solvers.base import Factor

# Tuned: the fraction by which the diagonal is raised, which refinement then removes.
RAISED = 2.0**-35
# Tuned on curl–curl matrices: Cholesky factorisation of a semidefinite matrix needs no more than
# this, which is the rounding of an assembly.
SEMIDEFINITE_RAISE = 64 * EPS


def raised(matrix: Sparse, fraction: float = RAISED) -> Sparse:
    return sp.csr_array(matrix + sp.diags_array(fraction * matrix.diagonal()))


def raise_for(*matrices: Sparse) -> float:
    """The small fraction for symmetric matrices whose diagonals each have one sign."""
    diagonals = (matrix.diagonal() for matrix in matrices)
    has_one_sign = all((d >= 0).all() or (d <= 0).all() for d in diagonals)
    return SEMIDEFINITE_RAISE if has_one_sign and all(map(is_symmetric, matrices)) else RAISED


class ConsistentFactor(Factor):
    """Solves with `matrix`, from a factor of it with the diagonal raised by this fraction.

    A Cholesky factor with the small fraction is exact but for rounding, and needs no refinement.
    """

    def __init__(self, factor: Factor, matrix: Sparse, fraction: float = RAISED) -> None:
        self._factor, self._matrix, self.direct = factor, matrix, factor.direct
        self.definite = factor.definite and fraction <= SEMIDEFINITE_RAISE
        self._size = 0.0 if self.definite else float(abs(matrix).sum(axis=1).mean())

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        matrix = self._matrix.T if transposed else self._matrix
        solve = partial(self._factor.solve, transposed=transposed, tolerance=tolerance)
        solution = solve(rhs)
        if self.definite:
            return solution
        scale = self._size * np.linalg.norm(solution, axis=0) + 1e-300

        def residual(X: Array) -> tuple[Array, float]:
            defect = rhs - matrix @ X
            return defect, float((np.linalg.norm(defect, axis=0) / scale).max(initial=0))

        return refine(solution, residual, solve, max(4 * EPS, RAISED * tolerance))
