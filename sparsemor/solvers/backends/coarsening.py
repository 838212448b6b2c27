"""Which coarse grids PyAMG builds for a stiffness matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse

#: Tuned: the size of the coarsest grid, which is solved directly.
COARSEST = 300
# Tuned on the hollow cylinder and the power module: the sum of the positive entries off the
# diagonal, over that of the diagonal. Below the first a matrix is nearly an M-matrix, and above the
# second it is of high order. Aggregation is faster between them.
_SOME_POSITIVE, _MANY_POSITIVE = 0.1, 0.6
_THETA, _HIGH_ORDER_THETA = 0.25, 0.7  # tuned likewise: the strength thresholds of the two ends
_SAMPLED_ROWS = 2000  # tuned: enough to show the kind of a matrix
_STRAIN_FREE = 1e-6  # derived: a translation leaves this much of a row's terms at seven digits


def hierarchy(stiffness: Sparse, coordinates: Array | None) -> Any:
    """Classical coarsening for most scalar fields, and aggregation of the nodes for a solid.

    `coordinates` has one row for each node, whose degrees of freedom are adjacent.
    """
    import pyamg

    rows = stiffness[:: max(1, stiffness.shape[0] // _SAMPLED_ROWS) | 1]
    modes = rigid_body_modes(stiffness.shape[0], _field_width(rows, coordinates), coordinates)
    matrix = sp.csr_matrix(stiffness)  # PyAMG 5.2 warns of a sparse array
    if modes is not None:
        width = len(modes) // len(coordinates) if coordinates is not None else modes.shape[1]
        return pyamg.smoothed_aggregation_solver(
            matrix.tobsr((width, width)), B=modes, max_coarse=COARSEST // modes.shape[1],
            smooth=("jacobi", {"omega": 4 / 3}), improve_candidates=None,
            presmoother=None, postsmoother=None,
        )  # fmt: skip
    positive = rows.data[rows.data > 0].sum() / rows.max(axis=1).sum() - 1
    if _SOME_POSITIVE <= positive < _MANY_POSITIVE:
        smooth = ("jacobi", {"weighting": "local"})
        return pyamg.smoothed_aggregation_solver(matrix, max_coarse=COARSEST, smooth=smooth)
    strength = {"theta": _THETA if positive < _SOME_POSITIVE else _HIGH_ORDER_THETA, "norm": "min"}
    # On graded meshes, PyAMG's default interpolation divides by zero.
    return pyamg.ruge_stuben_solver(
        matrix, strength=("classical", strength), interpolation="direct", max_coarse=COARSEST
    )


def _field_width(rows: Sparse, coordinates: Array | None) -> int:
    """The degrees of freedom of a node. Without coordinates, translations must show them."""
    size = rows.shape[1]
    if coordinates is not None:
        return int(size // len(coordinates))
    for width in (width for width in (3, 2) if size % width == 0):
        translations = rigid_body_modes(size, width, None)
        forces, terms = np.abs(rows @ translations), abs(rows) @ translations
        if np.mean((forces <= _STRAIN_FREE * terms).all(axis=1)) > 0.5:
            return width
    return 1


def rigid_body_modes(size: int, width: int, coordinates: Array | None) -> Array | None:
    """The translations, and the rotations if there are coordinates; None for a scalar field."""
    if width == 1:
        return None
    modes = [np.tile(np.eye(width), (size // width, 1))]
    if coordinates is not None and coordinates.shape[1] == width:
        arms = (coordinates - coordinates.mean(axis=0)) / (np.ptp(coordinates) or 1.0)
        for first, second in zip(*np.triu_indices(width, 1), strict=True):
            rotation = np.zeros(arms.shape)
            rotation[:, first], rotation[:, second] = -arms[:, second], arms[:, first]
            modes.append(rotation.reshape(-1, 1))
    return np.hstack(modes)
