"""Tests of whether a sparse matrix can be inverted in floating point."""

import hashlib
from collections.abc import Hashable

import numpy as np
from scipy.sparse.linalg import bicgstab

from sparsemor._util.arrays import Array, Sparse, frobenius, random_block
from sparsemor.errors import SingularMatrixError
from sparsemor.solvers.backends.superlu import SuperLU
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily, MatrixSequence
from sparsemor.solvers.manager import ManagedSolver, Role, SolverManager

# Tuned: a solve that gets fewer digits than this right, in its worst direction, is of a singular
# matrix.
_WORST_ERROR = 1e-4


def regular_factor(
    manager: SolverManager, matrix: Sparse, role: Role = "probe", surely: bool = False
) -> Factor | None:
    """A factor of the matrix, or None if it is singular to working precision."""
    if _has_empty_line(matrix):
        return None
    solver = manager.prepare(MatrixFamily([matrix]), role)
    if surely:
        solver.use(SuperLU, "its pivots are never perturbed")
    return _tested_factor(solver, 0, matrix)


def regular_factors(
    manager: SolverManager, matrices: list[Sparse], role: Role
) -> list[Factor] | None:
    """A factor of each matrix that is regular. Equal patterns share an analysis."""
    groups: dict[Hashable, dict[bytes, list[int]]] = {}
    for k, matrix in enumerate(matrices):
        matrix.sum_duplicates()
        pattern, values = (_digest(matrix.indptr), _digest(matrix.indices)), _digest(matrix.data)
        groups.setdefault(pattern, {}).setdefault(values, []).append(k)
    factors: dict[int, Factor] = {}
    for group in groups.values():
        distinct = [matrices[places[0]] for places in group.values()]
        if _has_empty_line(distinct[0]):
            return None
        solver = manager.prepare(MatrixSequence(distinct), role)
        for number, places in enumerate(group.values()):
            if (factor := _tested_factor(solver, number, distinct[number])) is None:
                return None
            factors |= dict.fromkeys(places, factor)
    return [factors[k] for k in range(len(matrices))]


def _digest(array: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


def _has_empty_line(matrix: Sparse) -> bool:
    columns = np.bincount(matrix.indices, minlength=matrix.shape[0])
    return not (np.diff(matrix.indptr).all() and columns.all())


def _tested_factor(solver: ManagedSolver, member: int, matrix: Sparse) -> Factor | None:
    try:
        factor = solver.factor(member)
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
    return is_plainly_regular(matrix) or regular_factor(manager, matrix) is not None


def is_plainly_regular(matrix: Sparse) -> bool:
    """Whether that shows without a factorisation, as it does for a mass matrix."""
    diagonal = np.abs(matrix.diagonal())
    if not diagonal.all():
        return False
    if (abs(matrix).sum(axis=1) < 1.999 * diagonal).all():
        return True
    # A random right-hand side can be met to ten digits only if the range is the whole space.
    scaled = matrix.multiply(1 / matrix.diagonal()[:, None]).tocsr()
    rhs = random_block(len(diagonal), 1)[:, 0]
    with np.errstate(all="ignore"):
        x, _ = bicgstab(scaled, rhs, rtol=1e-11, maxiter=60)
        size = frobenius(rhs)
        return bool(frobenius(scaled @ x - rhs) < 1e-10 * size and frobenius(x) < 1e4 * size)
