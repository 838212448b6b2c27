"""Which coarse grids PyAMG builds for a stiffness matrix."""

from typing import Any

import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor.solvers.rigid_modes import RigidModes

#: Tuned: the size of the coarsest grid, which is solved directly.
COARSEST = 300
# Tuned on the hollow cylinder and the power module: the sum of the positive entries off the
# diagonal, over that of the diagonal. Below the first a matrix is nearly an M-matrix, and above the
# second it is of high order. Aggregation is faster between them.
_SOME_POSITIVE, _MANY_POSITIVE = 0.1, 0.6
_THETA, _HIGH_ORDER_THETA = 0.25, 0.7  # tuned likewise: the strength thresholds of the two ends
_SAMPLED_ROWS = 2000  # tuned: enough to show the kind of a matrix


def hierarchy(stiffness: Sparse, modes: RigidModes | None) -> Any:
    """Classical coarsening for most scalar fields, and aggregation of the nodes for a solid."""
    import pyamg

    matrix = sp.csr_matrix(stiffness)  # PyAMG 5.2 warns of a sparse array
    if modes := modes or RigidModes.of(stiffness, None):
        return pyamg.smoothed_aggregation_solver(
            matrix.tobsr((modes.width, modes.width)), B=modes.vectors,
            max_coarse=COARSEST // modes.vectors.shape[1], smooth=("jacobi", {"omega": 4 / 3}),
            improve_candidates=None, presmoother=None, postsmoother=None,
        )  # fmt: skip
    rows = stiffness[:: max(1, stiffness.shape[0] // _SAMPLED_ROWS) | 1]
    positive = rows.data[rows.data > 0].sum() / rows.max(axis=1).sum() - 1
    if _SOME_POSITIVE <= positive < _MANY_POSITIVE:
        smooth = ("jacobi", {"weighting": "local"})
        return pyamg.smoothed_aggregation_solver(matrix, max_coarse=COARSEST, smooth=smooth)
    # A matrix of high order has few strong entries, so its first coarse grid leaves gaps.
    is_high_order = bool(positive >= _MANY_POSITIVE)
    strength = {"theta": _HIGH_ORDER_THETA if is_high_order else _THETA, "norm": "min"}
    # On graded meshes, PyAMG's default interpolation divides by zero.
    return pyamg.ruge_stuben_solver(
        matrix, strength=("classical", strength), CF=("RS", {"second_pass": is_high_order}),
        interpolation="direct", max_coarse=COARSEST,
    )  # fmt: skip
