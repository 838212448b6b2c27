"""Three-dimensional models whose sparse factors grow much faster than they do."""

from functools import partial, reduce

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import along, kronecker_sum, patch, tridiagonal
from sparsemor.gallery.solids import brick_mesh
from sparsemor.system import System

_BLOCK = (0.5, 0.4, 0.3)  # m
# From the bottom up: copper, grease, ceramic, solder and silicon. Each has its thickness in m, its
# conductivity in W/(m K) and its heat capacity in J/(m³ K).
_LAYERS = np.array(
    [(3e-3, 390, 3.4e6), (1e-4, 3, 2e6), (6e-4, 170, 2.4e6), (1e-4, 50, 1.7e6), (3e-4, 130, 1.6e6)]
)
_FILM = 5e3  # W/(m² K), under the copper
_CHIPS = ((-5e-3, -1e-3), (1e-3, 4e-3))  # their ends along x, in m


def steel_block(cells: int) -> System:
    """A steel block of 0.5 × 0.4 × 0.3 m that is clamped on one face, in trilinear bricks.

    It has 3·cells·(cells + 1)² degrees of freedom, and the damping 100 M + 1e-6 K. The three inputs
    are forces on a corner patch of the free face, and the outputs are its mean displacements.

    Parameters
    ----------
    cells
        Along each edge; 68 give a million degrees of freedom.

    Returns
    -------
    System
        The sparse second-order model, with the coordinates of its nodes.
    """
    k = whole_number("cells", cells, least=1)
    M, K = brick_mesh((k, k, k), _BLOCK, free=False)
    nodes = (np.indices((k, k + 1, k + 1)).reshape(3, -1).T + np.array([1, 0, 0])) / k
    is_loaded = (nodes > [1 - 0.5 / k, 0.7, 0.6]).all(axis=1)
    B = sp.kron(sp.csr_array(is_loaded[:, None] / is_loaded.sum()), sp.eye_array(3))
    return System.second_order(M, 100 * M + 1e-6 * K, K, B, B.T, coordinates=nodes * _BLOCK)


def power_module(cells: int) -> System:
    """Heat in a stack of five materials, 20 mm square, in graded triquadratic bricks.

    It has about (2·cells + 1)³ states. The inputs are the powers of two chips on the top, and the
    outputs their mean temperatures. The bottom is cooled through a film.

    Parameters
    ----------
    cells
        Along each edge; through the stack, the nearest multiple of 5. 50 give a million states.

    Returns
    -------
    System
        The sparse model.
    """
    each = max(round(whole_number("cells", cells, least=3) / len(_LAYERS)), 1)
    thickness, conductivity, capacity = np.repeat(_LAYERS, each, axis=0).T
    t = np.linspace(-1, 1, cells + 1)
    edges = 5e-3 * (t + t**3)
    widths, heights = np.diff(edges), thickness / each
    mass, stiffness, size = _mass(widths), _stiffness(1 / widths), 2 * len(heights) + 1
    vertical = _stiffness(conductivity / heights) + _FILM * sp.eye_array(size, 1) @ sp.eye_array(
        1, size
    )
    kron = partial(sp.kron, format="csr")
    in_plane = kron(stiffness, mass) + kron(mass, stiffness)
    K = kron(in_plane, _mass(conductivity * heights)) + kron(kron(mass, mass), vertical)

    def mean_over(low: float, high: float) -> Array:
        weights = _mass(np.diff(edges.clip(low, high))).sum(axis=1)
        return np.asarray(weights / weights.sum())

    top = np.eye(size)[-1]
    B = np.transpose(
        [reduce(np.kron, (mean_over(*x), mean_over(-2e-3, 2e-3), top)) for x in _CHIPS]
    )
    return System(-K, B, B.T, E=kron(kron(mass, mass), _mass(capacity * heights)))


def _assembled(factors: Array, element: Array) -> Sparse:
    """On a line of quadratic elements, each with its own factor on this matrix."""
    nodes = (2 * np.arange(len(factors))[:, None] + np.arange(3)).ravel()
    gather = sp.eye_array(nodes[-1] + 1, format="csr")[nodes]
    return sp.csr_array(gather.T @ sp.kron(sp.diags_array(factors), element) @ gather)


_mass = partial(_assembled, element=np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30)
_stiffness = partial(_assembled, element=np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3)


def stokes_box(cells: int) -> System:
    """``v' = Δv − ∇p + b u, div v = 0`` in the unit cube with no-slip walls; index 2.

    It has about 4·cells³ states: the velocities, then the pressures but the last. The input is a
    force along x, and the output a mean velocity along x, each in a box.

    Parameters
    ----------
    cells
        Along each edge of the staggered grid; 63 give a million states.

    Returns
    -------
    System
        The sparse model.
    """
    h = 1 / (k := whole_number("cells", cells, least=3))
    wall = np.where(np.isin(np.arange(k), (0, k - 1)), -3.0, -2.0)  # it lies half a cell away
    lines = tridiagonal(k, 1, wall, 1) / h**2, tridiagonal(k - 1, 1, -2, 1) / h**2
    laplacian = sp.block_diag([kronecker_sum([lines[a == b] for b in range(3)]) for a in range(3)])
    difference = sp.diags_array([-1 / h, 1 / h], offsets=[0, 1], shape=(k - 1, k))
    gradient = sp.vstack([along(axis, difference, [k] * 3) for axis in range(3)], format="csr")[
        :, :-1
    ]
    axes, size = [h * np.arange(1, k), *[h * (np.arange(k) + 0.5)] * 2], sum(gradient.shape)
    force = patch(axes, h, [(0.1, 0.9), (0.1, 0.3), (0.2, 0.8)])
    sensor = patch(axes, h, [(0.4, 0.6), (0.4, 0.9), (0.2, 0.6)])
    B, C = (np.pad(X, (0, size - len(X))) for X in (force, sensor / sensor.sum()))
    A = sp.block_array([[laplacian, -gradient], [-gradient.T, None]])
    return System(A, B, C, E=sp.diags_array(np.repeat([1.0, 0.0], gradient.shape)))
