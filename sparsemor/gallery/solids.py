"""A steel bar in trilinear finite elements."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor._util.scalars import whole_number
from sparsemor.system import System

_STEEL = 2.1e11, 0.3, 7850.0  # Young's modulus, Poisson's ratio and the density
_SIDES = (0.5, 0.1, 0.06)  # m


def cantilever(
    cells: int,
    *,
    rayleigh: tuple[float, float] = (1.0, 1e-6),
    free: bool = False,
    start: float = 0.0,
) -> System:
    """A steel bar of 0.5 × 0.1 × 0.06 m in SI units, with 5·cells³ hexahedra.

    The inputs are two forces across the bar, and the outputs three displacements.

    Parameters
    ----------
    cells
        Across the bar.
    rayleigh
        α and β of the damping αM + βK.
    free
        Whether the bar floats, or is clamped at one end.
    start
        The first coordinate of that end.

    Returns
    -------
    System
        The sparse second-order model.
    """
    k = whole_number("cells", cells, least=1)
    M, K = brick_mesh((5 * k, k, k), _SIDES, free)
    node = 3 * (
        np.arange((5 * k + 1) * (k + 1) ** 2).reshape(-1, k + 1, k + 1) - (not free) * (k + 1) ** 2
    )
    picks = sp.eye_array(M.shape[0], format="csr")
    B = picks[[node[-1, 0, 0] + 2, node[3 * k, k, k] + 1]].T
    C = picks[[node[-1, k, k] + 2, node[-1, k, 0] + 1, node[2 * k, 0, k]]]
    places = np.indices(node.shape).reshape(3, -1).T * np.divide(_SIDES, (5 * k, k, k))
    places = np.add(places, [start, 0, 0])
    D = rayleigh[0] * M + rayleigh[1] * K
    return System.second_order(M, D, K, B, C, coordinates=places[node.ravel() >= 0])


def brick_mesh(
    counts: Sequence[int], sides: Sequence[float], free: bool, material: Sequence[float] = _STEEL
) -> tuple[Sparse, Sparse]:
    """M and K of a box. Unless it is free, the nodes of its first face are left out."""
    young, poisson, density = material
    lines = [_line(count, side) for count, side in zip(counts, sides, strict=True)]
    if not free:
        lines[0] = {key: matrix[1:, 1:] for key, matrix in lines[0].items()}

    def integral(test: int | None, trial: int | None) -> Sparse:
        """The integral of the derivatives of two shape functions along these axes."""
        factors = (line[axis == test, axis == trial] for axis, line in enumerate(lines))
        return functools.reduce(functools.partial(sp.kron, format="csr"), factors)

    shear = young / (2 + 2 * poisson)
    lame = 2 * shear * poisson / (1 - 2 * poisson)
    K = sp.kron(shear * sum(integral(i, i) for i in range(3)), sp.eye_array(3), format="csr")
    for i, j in np.ndindex(3, 3):
        block = lame * integral(i, j) + shear * integral(j, i)
        K = K + sp.kron(block, sp.csr_array(([1.0], ([i], [j])), shape=(3, 3)), format="csr")
    M = sp.kron(density * integral(None, None), sp.eye_array(3), format="csr")
    return M, K


def _line(cells: int, length: float) -> dict[tuple[bool, bool], Sparse]:
    """The integrals of two hat functions, by whether each is differentiated."""
    h, ones = length / cells, np.ones(cells)
    means, slopes = (
        sp.diags_array([a * ones, b * ones], offsets=[0, 1], shape=(cells, cells + 1), format="csr")
        for a, b in ((0.5, 0.5), (-1 / h, 1 / h))
    )
    return {
        (False, False): sp.csr_array(h * means.T @ means + h**3 / 12 * slopes.T @ slopes),
        (True, False): sp.csr_array(h * slopes.T @ means),
        (False, True): sp.csr_array(h * means.T @ slopes),
        (True, True): sp.csr_array(h * slopes.T @ slopes),
    }
