"""RLC networks in modified nodal analysis."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor._util.scalars import whole_number
from sparsemor.system import System


def rlc_network(nodes: int) -> System:
    """A power grid of nodes² nodes, driven by two voltage sources; index 2.

    It has about 2·nodes² states. Resistors join the nodes in one direction and lossy inductors in
    the other, and each node leaks to the ground. Of every four nodes, one has a capacitor to the
    ground, two share a floating capacitor, and one has none. The outputs are the sources'
    currents. Each source closes a loop with a capacitor, so the admittance grows like ω.

    Parameters
    ----------
    nodes
        On each side of the grid.

    Returns
    -------
    System
        The sparse model.
    """
    whole_number("nodes", nodes, least=3)
    count = nodes**2
    grid, every = np.arange(count).reshape(nodes, nodes), np.arange(count)
    variation = np.random.default_rng(0)

    def incidence(start: Array, end: Array | None = None) -> Sparse:
        identity = sp.eye_array(count, format="csc")
        return identity[:, start.ravel()] - (0 if end is None else identity[:, end.ravel()])

    def values(typical: float, size: int) -> Sparse:
        return sp.diags_array(typical * variation.uniform(0.5, 1.5, size))

    def stamp(branches: Sparse, typical: float) -> Sparse:
        return branches @ values(typical, branches.shape[1]) @ branches.T

    floating = every[1:-1:4]
    capacitance = stamp(incidence(every[::4]), 1e-12)
    capacitance += stamp(incidence(floating, floating + 1), 5e-13)
    conductance = stamp(incidence(grid[:, :-1], grid[:, 1:]), 0.5) + stamp(incidence(every), 1e-3)
    inductors = incidence(grid[:-1], grid[1:])
    sources = incidence(np.array([0, 4 * max(1, (count // 2 + nodes // 2) // 4)]))
    coils = inductors.shape[1]
    A = sp.block_array(
        [
            [-conductance, -inductors, sources],
            [inductors.T, -values(2.0, coils), None],
            [-sources.T, None, None],
        ]
    )
    E = sp.block_diag([capacitance, values(1e-11, coils), sp.csr_array((2, 2))])
    B = np.eye(2, count + coils + 2, k=count + coils).T
    return System(A, B, B.T, E=E)


def power_grid(nodes: int) -> System:
    """A chip's supply and ground meshes of nodes² nodes each, in modified nodal analysis.

    Capacitors join the two meshes and none goes to the reference, and the package's inductors are
    the only way out, so the index is 2. The inputs are two load currents (A), and the outputs the
    droops that they cause (V).

    Parameters
    ----------
    nodes
        On each side of a mesh.

    Returns
    -------
    System
        The sparse model.
    """
    k, variation = whole_number("nodes", nodes, least=3), np.random.default_rng(0)
    meshes = np.arange(2 * k * k).reshape(2, k, k)
    identity = sp.eye_array(meshes.size, format="csc")

    def stamp(start: Array, end: Array, typical: float) -> Sparse:
        branches = identity[:, start.ravel()] - identity[:, end.ravel()]
        values = sp.diags_array(typical * variation.uniform(0.3, 3, start.size))
        return branches @ values @ branches.T

    wires = stamp(meshes[:, 1:], meshes[:, :-1], 5) + stamp(meshes[..., 1:], meshes[..., :-1], 5)
    places = [k // 6, k // 2, 5 * k // 6]
    pads = identity[:, meshes[:, places][..., places].ravel()]
    package = sp.eye_array(pads.shape[1])
    A = sp.block_array([[-wires, -pads], [pads.T, -0.01 * package]])
    E = sp.block_diag([stamp(meshes[0], meshes[1], 2e-9 / k**2), 1e-9 * package])
    B = np.zeros((A.shape[0], 2))
    for j, (row, column) in enumerate([(k // 4, k // 3), (2 * k // 3, 3 * k // 4)]):
        B[meshes[:, row, column], j] = 1, -1
    return System(A, B, B.T, E=E)
