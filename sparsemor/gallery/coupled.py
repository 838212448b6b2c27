"""Quasi-static fields on staggered grids, in SI units: poroelasticity and eddy currents."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import along, kronecker_sum, patch, tridiagonal
from sparsemor.system import System


def _difference(cells: int) -> Sparse:
    """From the inner nodes of a line to its cells."""
    return sp.csr_array(sp.eye_array(cells, cells - 1) - sp.eye_array(cells, cells - 1, k=-1))


def poroelasticity(cells: int) -> System:
    """Biot's equations for a square of sandstone, 100 m wide, clamped and drained; index 1.

    It has about 3·cells² states, and the momentum equations have no time derivative. A well
    injects fluid (m²/s), and the outputs are a pressure (MPa) and an uplift (mm).

    Parameters
    ----------
    cells
        On each side of the grid.

    Returns
    -------
    System
        The sparse model.
    """
    k, h = whole_number("cells", cells, least=3), 100.0 / cells
    centres, faces = h * (np.arange(k) + 0.5), h * np.arange(1, k)
    divergence = sp.hstack([along(axis, _difference(k), [k, k]) for axis in (0, 1)], format="csr")

    def laplacian(*sizes: int) -> Sparse:
        return kronecker_sum([tridiagonal(size, -1, 2, -1) for size in sizes])

    K = 4e9 * sp.block_diag([laplacian(k - 1, k), laplacian(k, k - 1)])
    K, G = K + 8e9 * divergence.T @ divergence, 0.8 * h * divergence
    E = sp.block_array([[sp.csr_array(K.shape), None], [G, 1e-10 * h**2 * sp.eye_array(k * k)]])
    A = sp.block_array([[-K, G.T], [None, -1e-10 * laplacian(k, k)]])
    well, gauge = (patch([centres] * 2, h, [(x, x + 15), (25, 40)]) for x in (45, 15))
    uplift, none = patch([centres, faces], h, [(30, 70), (55, 80)]), np.zeros(k * (k - 1))
    B = np.concatenate([none, none, well / well.sum()])
    C = [
        np.concatenate([none, none, 1e-6 * gauge / gauge.sum()]),
        np.concatenate([none, 1e3 * uplift / uplift.sum(), 0 * well]),
    ]
    return System(A, B, C, E=E)


def eddy_currents(cells: int) -> System:
    """A coil over a copper block in a 10 cm box, by the vector potential with no gauge.

    It has about 3·cells³ states, on the edges of the grid. E and A share the gradients in the air,
    and those in the copper are poles at the origin. The input is the coil's current (A), and the
    output its flux linkage (Wb).

    Parameters
    ----------
    cells
        On each side of the grid.

    Returns
    -------
    System
        The sparse model.
    """
    k, h = whole_number("cells", cells, least=3), 0.1 / cells
    centres, nodes = h * (np.arange(k) + 0.5), h * np.arange(1, k)

    def derivative(component: int, axis: int) -> Sparse:
        return along(axis, _difference(k), [k - (other != component) for other in range(3)])

    curl = sp.block_array([
        [None, -derivative(1, 2), derivative(2, 1)],
        [derivative(0, 2), None, -derivative(2, 0)],
        [-derivative(0, 1), derivative(1, 0), None],
    ], format="csr")  # fmt: skip
    copper = [(0.025, 0.075), (0.025, 0.075), (0.025, 0.05)]
    grids = [[centres if axis == edge else nodes for axis in range(3)] for edge in range(3)]
    fractions = np.concatenate([patch(axes, h, copper) for axes in grids])
    core = patch([centres, centres, nodes], h, [(0.03, 0.07), (0.03, 0.07), (0.06, 0.08)])
    coil = curl.T @ np.concatenate([np.zeros(2 * len(core)), 100 / 0.02 * h * core])
    E = sp.diags_array(5.8e7 * h * fractions * (fractions > 1e-6))
    return System(-(curl.T @ curl) / (4e-7 * np.pi * h), coil, coil, E=E)
