"""Proofs that a symmetric sparse matrix is definite, by its diagonal or its Cholesky factor."""

from contextlib import nullcontext

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import EPS, Array, Matrix, Sparse, frobenius, random_block
from sparsemor.errors import NumericalError
from sparsemor.solvers import choice
from sparsemor.solvers.backends.pardiso import Pardiso
from sparsemor.solvers.backends.superlu import SuperLU
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import Role, SolverManager

# Tuned: an assembled row that sums to zero does so only to this fraction of its diagonal.
ASSEMBLY = 64 * EPS
# Tuned: a row is strictly dominant if its margin is above this fraction of its diagonal.
_STRICT = 1e-9
# Tuned: where multigrid serves, a factorisation is made only if it takes fewer operations than
# this.
_AFFORDABLE = 2e11


def margins(matrix: Sparse, weights: Array | None = None) -> Array:
    """Λ with matrix ⪰ diag(Λ), for any positive weights: Gershgorin's discs after scaling."""
    weights = np.ones(matrix.shape[0]) if weights is None else weights
    diagonal = matrix.diagonal()
    return np.asarray(diagonal + np.abs(diagonal) - abs(matrix) @ weights / weights)


def is_dominant(matrix: Sparse, strictly: bool, weights: Array | None = None) -> bool:
    """Semidefinite by its diagonal; `strictly` also needs a strict row in each connected part."""
    excess, diagonal = margins(matrix, weights), matrix.diagonal()
    if (excess < -ASSEMBLY * diagonal).any():
        return False
    strict = excess > _STRICT * diagonal
    if not strictly or strict.all():
        return True
    count, parts = connected_components(matrix, connection="strong")
    return len(np.unique(parts[strict])) == count


def cholesky(manager: SolverManager, matrix: Sparse, role: Role = "probe") -> Factor | None:
    """A factor whose pivots are all positive, or None."""
    family = MatrixFamily([matrix])
    if family.definite_sign(0.0) <= 0:
        return None
    solver = manager.prepare(family, role)
    if not solver.backend.direct:
        if role == "probe" and family.predicted_fill()[1] > _AFFORDABLE:
            return None
        solver.use(choice.best_direct(family), "only pivots show definiteness")
    try:
        with manager.first_attempts() if role == "main" else nullcontext():
            factor = solver.factor()
    except NumericalError:
        return None
    return factor if factor.definite else None


def is_definite(manager: SolverManager, matrix: Sparse) -> bool:
    return is_dominant(matrix, strictly=True) or cholesky(manager, matrix) is not None


def with_inertia(manager: SolverManager, matrix: Sparse) -> Factor:
    """A factor of a symmetric matrix. Its `negative_pivots` is None if they cannot be trusted."""
    family = MatrixFamily([matrix])
    solver = manager.prepare(family, "probe")
    if not solver.backend.direct and family.predicted_fill()[1] > _AFFORDABLE:
        raise NumericalError("A factorisation would take too long.")
    solver.use(SuperLU if Pardiso.missing() else Pardiso, "only its pivots give the inertia")
    with manager.first_attempts():
        factor = solver.factor()
        factor.solve(random_block(family.size, 1))  # fails unless the factorisation was stable
    if factor.definite:
        factor.negative_pivots = family.size * (family.definite_sign(0.0) < 0)
    return factor


def is_semidefinite(manager: SolverManager, matrix: Sparse) -> bool:
    """Whether raising its diagonal by rounding makes it definite, its empty rows aside."""
    if is_dominant(matrix, strictly=False):
        return True
    filled = np.flatnonzero(np.diff(matrix.indptr))
    core = matrix[filled][:, filled]
    return cholesky(manager, core + sp.diags_array(ASSEMBLY * core.diagonal())) is not None


def diagonal_lower_bound(manager: SolverManager, matrix: Sparse, factor: Factor) -> Array | None:
    """Positive Λ with matrix ⪰ diag(Λ). `factor` solves with the matrix, perhaps roughly."""
    diagonal = matrix.diagonal()
    if ((lower_bound := margins(matrix)) > 0.1 * diagonal).all():
        return lower_bound
    weights = np.abs(factor.solve(np.sqrt(diagonal)[:, None], tolerance=1e-5)[:, 0]) + 1e-300
    if ((lower_bound := margins(matrix, weights)) > 0).all():
        return lower_bound
    x = weights[:, None] * (1 + random_block(len(weights), 1))
    for _ in range(4):
        x = factor.solve(diagonal[:, None] * x / frobenius(x), tolerance=1e-3)
    lower_bound = 0.5 * float((x.T @ (matrix @ x)).item() / (diagonal @ x**2).item()) * diagonal
    return lower_bound if cholesky(manager, matrix - sp.diags_array(lower_bound)) else None


def weighted_norm(C: Matrix, weights: Array) -> float:
    """No less than ‖C diag(weights)‖₂, by Gershgorin's discs."""
    sizes = abs(C)
    return float(np.sqrt((sizes.T @ (sizes @ weights) * weights).max()))
