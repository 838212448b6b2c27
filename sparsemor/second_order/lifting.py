"""From the coordinates of a Lanczos basis to the states and equations of the system."""

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator

from sparsemor._util.arrays import Array
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.second_order.lanczos_basis import LanczosBasis
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager


def lifting(basis: LanczosBasis, manager: SolverManager) -> Coordinates:
    """A vector holds the coordinates of q, those of q′, and the input. No factor is kept."""
    parts, Z, KZ, static = basis.mechanical, basis.Z, basis.KZ, basis.static
    where, k = parts.embedding, Z.columns
    reactions = np.zeros((0, parts.size))  # the multipliers that a force calls up
    if parts.G.shape[0]:
        normals, mass = parts.G.T.toarray(), parts.M.diagonal()[:, None]
        lumped = parts.M.nnz == parts.size
        moved = (
            normals / mass
            if lumped
            else manager.prepare(MatrixFamily([parts.M])).factor().solve(normals)
        )
        reactions = la.pinv(parts.G @ moved) @ moved.T
    pushed = [
        Z.inner(X @ reactions.T).T if reactions.size else np.zeros((0, k))
        for X in (parts.K, parts.D)
    ]
    multipliers = np.hstack([-pushed[0], -pushed[1], reactions @ parts.B])

    def right(X: Array) -> Array:
        q, v = Z.times(X[:k]) + static @ X[2 * k :], Z.times(X[k : 2 * k])
        return np.asarray(
            where.positions @ q + where.velocities @ v + where.multipliers @ (multipliers @ X)
        )

    def left(X: Array) -> Array:
        return np.asarray(where.kinematics @ KZ.times(X[:k]) + where.forces @ Z.times(X[k : 2 * k]))

    shape = (where.positions.shape[0], 2 * k + static.shape[1])
    return Coordinates(*(LinearOperator(shape, f, matmat=f, dtype=float) for f in (left, right)))
