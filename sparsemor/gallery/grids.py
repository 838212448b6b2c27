"""Difference operators on tensor grids."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse


def tridiagonal(size: int, below: float, middle: float | Array, above: float) -> Sparse:
    bands = [np.full(size - 1, below), np.full(size, middle), np.full(size - 1, above)]
    return sp.diags_array(bands, offsets=[-1, 0, 1], dtype=float, format="csr")


def along(axis: int, operator: Sparse, sizes: Sequence[int]) -> Sparse:
    """A one-dimensional operator, applied along one axis of a grid."""
    factors = [operator if k == axis else sp.eye_array(n) for k, n in enumerate(sizes)]
    return reduce(lambda a, b: sp.kron(a, b, format="csr"), factors)


def kronecker_sum(operators: Sequence[Sparse]) -> Sparse:
    sizes = [operator.shape[0] for operator in operators]
    return sum(along(axis, operator, sizes) for axis, operator in enumerate(operators))


def patch(axes: Sequence[Array], spacing: float, box: Sequence[tuple[float, float]]) -> Array:
    """The fraction of each grid cell that lies in a box."""
    fractions = [
        np.clip(np.minimum(x + spacing / 2, high) - np.maximum(x - spacing / 2, low), 0, None)
        / spacing
        for x, (low, high) in zip(axes, box, strict=True)
    ]
    return np.asarray(reduce(np.kron, fractions))
