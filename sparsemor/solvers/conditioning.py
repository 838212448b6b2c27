"""Tests of whether a sparse matrix can be inverted in floating point."""

import numpy as np
from scipy.sparse.linalg import bicgstab

from sparsemor.arrays import Sparse, frobenius, random_block
from sparsemor.errors import SingularMatrixError
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import Role, SolverManager
from sparsemor.solvers.superlu import SuperLU

# A solve that gets fewer digits than this right, in its worst direction, is of a singular matrix.
_WORST_ERROR = 1e-4


def regular_factor(
    manager: SolverManager, matrix: Sparse, role: Role = "probe", surely: bool = False
) -> Factor | None:
    """A factor of the matrix, or None if it is singular to working precision."""
    if (
        not np.diff(matrix.indptr).all()
        or not np.bincount(matrix.indices, minlength=matrix.shape[0]).all()
    ):
        return None
    try:
        solver = manager.prepare(MatrixFamily([matrix]), role)
        if surely:
            solver.use(SuperLU, "its pivots are never perturbed")
        factor = solver.factor()
        # Two solves bring out the direction that the matrix shrinks most.
        worst = random_block(matrix.shape[0], 1)
        for transposed in (True, False):
            worst = factor.solve(worst, transposed=transposed)
            worst /= frobenius(worst)
        # The second term keeps the product from cancelling exactly, as it can with integer data.
        worst += 1e-3 * random_block(len(worst), 1, seed=1) * np.abs(worst)
        error = frobenius(factor.solve(matrix @ worst) - worst)
    except SingularMatrixError:
        return None
    return factor if error <= _WORST_ERROR else None


def is_regular(manager: SolverManager, matrix: Sparse) -> bool:
    """Whether the matrix is regular. A mass matrix shows it without a factorisation."""
    diagonal = np.abs(matrix.diagonal())
    if diagonal.all():
        if (abs(matrix).sum(axis=1) < 1.999 * diagonal).all():
            return True
        # A random right-hand side can be met to ten digits only if the range is the whole space.
        scaled = matrix.multiply(1 / matrix.diagonal()[:, None]).tocsr()
        rhs = random_block(len(diagonal), 1)[:, 0]
        with np.errstate(all="ignore"):
            x, _ = bicgstab(scaled, rhs, rtol=1e-11, maxiter=60)
            if frobenius(scaled @ x - rhs) < 1e-10 * frobenius(rhs) and frobenius(
                x
            ) < 1e4 * frobenius(rhs):
                return True
    return regular_factor(manager, matrix) is not None
