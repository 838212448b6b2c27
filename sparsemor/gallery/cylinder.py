"""Heat in a hollow cylinder, with the whole field as output."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor._util.scalars import whole_number
from sparsemor.system import System

_INNER, _OUTER, _LENGTH = 0.01, 0.03, 0.06  # metres
_CONDUCTIVITY, _CAPACITY, _TRANSFER = 45.0, 3.6e6, 500.0  # steel, in a coolant; SI units


def hollow_cylinder(layers: int) -> System:
    """A drilled steel tube in trilinear finite elements, with about 8·layers³ states and C = I.

    It has layers + 1 nodes across the wall, 4·layers around and 2·layers − 2 along; 21 layers give
    73,920 states. The input is a heat flux into one side of the bore, and the outer wall is
    cooled. On this tensor mesh each matrix is a Kronecker product of one-dimensional ones.

    Parameters
    ----------
    layers
        Elements across the wall.

    Returns
    -------
    System
        The sparse model.
    """
    whole_number("layers", layers, least=3)
    radii = np.linspace(_INNER, _OUTER, layers + 1)
    angles = np.linspace(0, 2 * np.pi, 4 * layers + 1)
    heights = np.linspace(0, _LENGTH, 2 * layers - 2)
    radial_mass, radial_stiffness = _elements(radii, power=1)
    turning_mass = _elements(radii, power=-1)[0]
    closing = sp.vstack([sp.eye_array(4 * layers), sp.eye_array(1, 4 * layers)])  # 2π is 0
    ring_mass, ring_stiffness = (closing.T @ M @ closing for M in _elements(angles))
    axial_mass, axial_stiffness = _elements(heights)

    def product(radial: Sparse, ring: Sparse, axial: Sparse) -> Sparse:
        return sp.kron(sp.kron(radial, ring, format="csr"), axial, format="csr")

    conduction = (
        product(radial_stiffness, ring_mass, axial_mass)
        + product(turning_mass, ring_stiffness, axial_mass)
        + product(radial_mass, ring_mass, axial_stiffness)
    )
    bore, wall = (sp.diags_array(radii * (radii == r)) for r in (radii[0], radii[-1]))
    A = -_CONDUCTIVITY * conduction - _TRANSFER * product(wall, ring_mass, axial_mass)
    flux = np.kron(1 + np.cos(angles[:-1]), np.exp(-((6 * heights / _LENGTH - 2) ** 2)))
    B = 1e4 * product(bore, ring_mass, axial_mass) @ np.tile(flux, len(radii))
    return System(
        A, B, sp.eye_array(len(B)), E=_CAPACITY * product(radial_mass, ring_mass, axial_mass)
    )


def _elements(nodes: Array, power: int = 0) -> tuple[Sparse, Sparse]:
    """The mass and stiffness matrices of linear elements with the weight x^power."""
    lengths = np.diff(nodes)
    start, end = sp.eye_array(len(lengths), len(nodes)), sp.eye_array(len(lengths), len(nodes), k=1)
    slope = sp.diags_array(1 / lengths) @ (end - start)
    mass = stiffness = sp.csr_array((len(nodes), len(nodes)))
    for fraction in (0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)):  # Gauss points
        weight = sp.diags_array(lengths / 2 * (nodes[:-1] + fraction * lengths) ** power)
        value = (1 - fraction) * start + fraction * end
        mass, stiffness = mass + value.T @ weight @ value, stiffness + slope.T @ weight @ slope
    return mass, stiffness
