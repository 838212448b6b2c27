"""A circuit board with many heat sources."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.scalars import whole_number
from sparsemor.gallery.grids import kronecker_sum, tridiagonal
from sparsemor.system import System

_SIDE, _THICKNESS = 0.2, 1.6e-3  # m
_ALONG, _ACROSS = 25.0, 0.35  # W/(m K): copper makes the board conduct far better in its plane
_FILM, _CAPACITY = 10.0, 1.8e6  # W/(m² K) on both faces, and J/(m³ K)
_PART_CAPACITY, _PART_FILL = 0.08, 0.45  # J/K, and the side of a part over the pitch


def circuit_board(cells: int, *, parts: int = 10) -> System:
    """A board of 0.2 × 0.2 m in two layers of finite volumes, with a square array of parts on top.

    Each part is a port: its power in W is an input, and its mean temperature rise in K an output.

    Parameters
    ----------
    cells
        Along each side.
    parts
        Along each side, and at most one for each cell.

    Returns
    -------
    System
        The sparse model, with symmetric E and A and with C = Bᵀ.
    """
    k = whole_number("cells", cells, least=2)
    count, h, depth = min(whole_number("parts", parts, least=1), k), _SIDE / k, _THICKNESS / 2

    def insulated(size: int) -> sp.csr_array:
        return tridiagonal(size, -1, 2 - np.isin(np.arange(size), (0, size - 1)), -1)

    lines = [_ALONG * depth * insulated(k)] * 2 + [_ACROSS * h * h / depth * insulated(2)]
    K = kronecker_sum(lines) + _FILM * h * h * sp.eye_array(2 * k * k)
    width = max(1, round(_PART_FILL * k / count))
    starts = np.floor((np.arange(count) + 0.5) * k / count - width / 2 + 0.25).astype(int)
    offsets = np.arange(k)[:, None] - starts
    covered = sp.csr_array(((offsets >= 0) & (offsets < width)) / width)
    B = sp.kron(sp.kron(covered, covered), [[0.0], [1.0]], format="csr")
    E = sp.diags_array(_CAPACITY * h * h * depth + _PART_CAPACITY * B.sum(axis=1))
    return System(-K, B, B.T, E=E)
