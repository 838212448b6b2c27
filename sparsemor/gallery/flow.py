"""Stokes flow on a staggered grid."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import along, kronecker_sum, patch, tridiagonal
from sparsemor.system import System

# Each terminal is a box: (low, high) in x, then in y.
_FORCES = [[(0.1, 0.5), (0.1, 0.3)], [(0.6, 0.9), (0.2, 0.7)]]
_SENSORS = [[(0.3, 0.7), (0.25, 0.6)], [(0.15, 0.4), (0.4, 0.9)]]


def stokes(cells: int, *, terminals: int = 1) -> System:
    """``v' = Δv − ∇p + b u, div v = 0`` in the unit square with no-slip walls; index 2.

    It has 3·cells² − 2·cells − 1 states: the velocities, then the pressures but the last. The
    first input is a horizontal force and the first output a mean horizontal velocity, each in a
    box. With `terminals` = 2 the second of each is vertical.

    Parameters
    ----------
    cells
        On each side of the staggered grid.
    terminals
        The number of inputs, and of outputs.

    Returns
    -------
    System
        The sparse model.
    """
    whole_number("cells", cells, least=3)
    whole_number("terminals", terminals, least=1)
    h = 1 / cells
    faces, centres = h * np.arange(1, cells), h * (np.arange(cells) + 0.5)
    wall = np.full(cells, -2.0)
    wall[[0, -1]] = -3.0  # the wall lies half a cell away
    normal, tangential = (
        tridiagonal(cells - 1, 1, -2, 1) / h**2,
        tridiagonal(cells, 1, wall, 1) / h**2,
    )
    laplacian = sp.block_diag(
        [kronecker_sum([normal, tangential]), kronecker_sum([tangential, normal])]
    )
    difference = sp.diags_array([-1 / h, 1 / h], offsets=[0, 1], shape=(cells - 1, cells))
    gradient = sp.vstack([along(axis, difference, [cells, cells]) for axis in (0, 1)], format="csr")
    gradient = gradient[:, :-1]
    velocities, pressures = gradient.shape
    B, C = np.zeros((2, terminals, velocities + pressures))
    for k in range(terminals):
        axes = [faces, centres][:: -1 if k % 2 else 1]
        part = slice(k % 2 * velocities // 2, (k % 2 + 1) * velocities // 2)
        shrink = 1 / (1 + k // 2)
        force, sensor = (
            patch(axes, h, shrink * np.array(boxes[k % 2])) for boxes in (_FORCES, _SENSORS)
        )
        B[k, part], C[k, part] = force / (force.mean() or 1), sensor / (sensor.sum() or 1)
    A = sp.block_array([[laplacian, -gradient], [-gradient.T, None]])
    E = sp.diags_array(np.repeat([1.0, 0.0], [velocities, pressures]))
    return System(A, B.T, C, E=E)
