"""Models that are wanted on a band of frequencies: a waveguide, a panel on a cavity, a rotor."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import along, kronecker_sum, tridiagonal
from sparsemor.system import System

_PERMITTIVITY, _PERMEABILITY = 8.8541878e-12, 4e-7 * np.pi
_GUIDE = (0.02286, 0.01016, 0.06)  # m: the width and the height of WR-90, and the length
_WAVE_IMPEDANCE = 499.0  # ohms, of its TE10 mode at 10 GHz
_AIR, _SOUND = 1.2, 343.0
_BOX = (0.6, 0.5, 0.4)  # m
_STEEL, _YOUNG = 7850.0, 2.1e11


def waveguide(cells: int) -> System:
    """A WR-90 guide with a dielectric post, on Yee's grid, for the band from 8 to 12 GHz.

    The unknowns are the time integrals of the electric field on the edges, so K is a curl–curl
    matrix with a large null space. Both ends are matched at 10 GHz. The inputs are the currents of
    the TE10 mode there, and the outputs its voltages.

    Parameters
    ----------
    cells
        Across the height. The guide has 2 × 1 × 6 times that many.

    Returns
    -------
    System
        The sparse second-order model.
    """
    k = whole_number("cells", cells, least=2)
    counts = (2 * k, k, 6 * k)
    steps = [side / count for side, count in zip(_GUIDE, counts, strict=True)]
    # The tangential field vanishes on the four walls, so the nodes on those are left out.
    nodes = [np.arange(1, counts[0]), np.arange(1, counts[1]), np.arange(counts[2] + 1)]
    slopes = [
        _difference(count)[:, kept] / h for count, kept, h in zip(counts, nodes, steps, strict=True)
    ]
    ends = np.where((nodes[2] == 0) | (nodes[2] == counts[2]), 1.0, 0.0)

    def sizes(*across: int) -> list[int]:
        """The grid of an edge or a face that spans these axes."""
        return [counts[axis] if axis in across else len(nodes[axis]) for axis in range(3)]

    def volumes(*across: int) -> Sparse:
        halved = np.ones(counts[2]) if 2 in across else 1 - ends / 2
        return np.prod(steps) * along(2, sp.diags_array(halved), sizes(*across))

    faces = [(0, 1), (1, 2), (2, 0)]
    blocks: list[list[Sparse]] = [[None] * 3 for _ in faces]
    for row, (i, j) in zip(blocks, faces, strict=True):
        row[j], row[i] = along(i, slopes[i], sizes(j)), -along(j, slopes[j], sizes(i))
    curl = sp.block_array(blocks, format="csr")
    K = curl.T @ sp.block_diag([volumes(*face) for face in faces]) @ curl / _PERMEABILITY
    masses, losses = [], []
    for axis in range(3):
        x, _, z = np.meshgrid(
            *(_places(counts[a], nodes[a], a == axis) for a in range(3)), indexing="ij"
        )
        is_post = (np.abs(x - 0.4) < 0.21) & (np.abs(z - 0.5) < 0.13)
        masses.append(_PERMITTIVITY * (1 + 5 * is_post.ravel()) * volumes(axis).diagonal())
        losses.append(((z == 0) | (z == 1)).ravel() * steps[0] * steps[1] / _WAVE_IMPEDANCE)
        if axis == 1:
            mode = np.sqrt(2 / _GUIDE[0] / _GUIDE[1]) * steps[0] * steps[1] * np.sin(np.pi * x)
            ports = np.column_stack([(mode * (z == end)).ravel() for end in (0, 1)])
    B = np.pad(ports, [(len(masses[0]), len(masses[2])), (0, 0)])
    M, D = (sp.diags_array(np.concatenate(parts)) for parts in (masses, losses))
    return System.second_order(M, D, (K + K.T) / 2, B, velocity_output=B.T)


def vibroacoustic_panel(cells: int) -> System:
    """A simply supported steel panel of 2 mm on an air cavity, for the band from 20 to 300 Hz.

    The unknowns are the deflections and then the pressures, so neither M nor K is symmetric. The
    floor of the cavity absorbs a little. The input is a force on the panel, and the outputs are the
    pressures at two microphones.

    Parameters
    ----------
    cells
        Along each side of the cavity.

    Returns
    -------
    System
        The sparse second-order model.
    """
    k, thickness = whole_number("cells", cells, least=3), 2e-3
    steps, first, last = np.array(_BOX) / k, np.eye(1, k)[0], np.eye(1, k, k - 1)[0]
    area, volume = steps[0] * steps[1], np.prod(steps)
    rigid_walls, supported = (tridiagonal(k, -1, 2 + sign * (first + last), -1) for sign in (-1, 1))
    fluid = volume * kronecker_sum([rigid_walls / h**2 for h in steps])
    curvature = kronecker_sum([supported / h**2 for h in steps[:2]])
    bending = area * _YOUNG * thickness**3 / (12 * (1 - 0.3**2)) * curvature @ curvature
    mass = area * _STEEL * thickness * sp.eye_array(k * k)
    top, floor = (sp.kron(sp.eye_array(k * k), layer[None]) for layer in (last, first))
    M = sp.block_array(
        [[mass, None], [_AIR * area * top.T, volume / _SOUND**2 * sp.eye_array(k**3)]]
    )
    K = sp.block_array([[bending, -area * top], [None, fluid]])
    D = sp.block_diag([6 * mass + 4e-6 * bending, area / (30 * _SOUND) * floor.T @ floor])
    picks = sp.eye_array(M.shape[0], format="csr")
    microphones = np.ravel_multi_index(
        (k * np.array([[0.9, 0.2], [0.8, 0.4], [0.1, 0.6]])).astype(int), (k,) * 3
    )
    return System.second_order(
        M, D, K, picks[[int(0.3 * k) * k + int(0.6 * k)]].T, picks[k * k + microphones]
    )


def rotor(elements: int, *, speed: float = 500.0) -> System:
    """A steel shaft of 1.2 m with a disk, on two journal bearings, for the band up to 5,000 rad/s.

    The gyroscopic moments make D unsymmetric, and the oil films make K so. The shaft itself has no
    damping. The inputs are two forces across the disk, and the outputs its two deflections.

    Parameters
    ----------
    elements
        The number of Euler–Bernoulli beam elements.
    speed
        Of rotation, in rad/s.

    Returns
    -------
    System
        The sparse second-order model.
    """
    count, radius = whole_number("elements", elements, least=3), 0.025
    h, inertia = 1.2 / count, np.pi * radius**4 / 4
    abscissae, weights = np.polynomial.legendre.leggauss(4)
    hermite = [
        np.polynomial.Polynomial(c)
        for c in ([1, 0, -3, 2], [0, h, -2 * h, h], [0, 0, 3, -2], [0, 0, -h, h])
    ]
    size, disk = 2 * count + 2, 2 * (count // 3)

    def integral(derivative: int) -> Sparse:
        values = (
            np.array([shape.deriv(derivative)((abscissae + 1) / 2) for shape in hermite])
            / h**derivative
        )
        element = h / 2 * (values * weights) @ values.T
        gather = sp.eye_array(size, format="csr")[
            (2 * np.arange(count)[:, None] + np.arange(4)).ravel()
        ]
        return gather.T @ sp.kron(sp.eye_array(count), (element + element.T) / 2) @ gather

    def at(*rows: int) -> Sparse:
        return sp.diags_array(1.0 * np.isin(np.arange(size), rows))

    polar = 2 * _STEEL * inertia * integral(1) + 0.3 * at(disk + 1)
    mass = _STEEL * np.pi * radius**2 * integral(0) + 25 * at(disk) + polar / 2
    planes, bearings = sp.eye_array(2), at(0, size - 2)
    K = sp.kron(planes, _YOUNG * inertia * integral(2)) + sp.kron(
        [[3e7, 4e6], [-6e6, 5e7]], bearings
    )
    D = sp.kron([[0, speed], [-speed, 0]], polar) + sp.kron([[4e4, -5e3], [-5e3, 6e4]], bearings)
    C = sp.eye_array(2 * size, format="csr")[[disk, size + disk]]
    return System.second_order(sp.kron(planes, mass), D, K, C.T, C)


def _difference(cells: int) -> Sparse:
    return sp.csr_array(sp.eye_array(cells, cells + 1, k=1) - sp.eye_array(cells, cells + 1))


def _places(cells: int, nodes: np.ndarray, is_along: bool) -> np.ndarray:
    """Where the edges lie on one axis, as fractions of its length."""
    return (np.arange(cells) + 0.5) / cells if is_along else nodes / cells
