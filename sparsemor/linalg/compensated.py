"""Sparse products and residuals in twice the working precision, from doubles alone.

A value is a pair (high, low) whose sum is exact to about eps² times the size of its terms. The
splitting is Dekker's, and the sums are those of Rump, Ogita and Oishi.
"""

from collections.abc import Callable
from operator import matmul

import numpy as np

from sparsemor._util.arrays import Array, Sparse

Pair = tuple[Array, Array]
# Derived (Dekker): it splits a double into two halves whose products are exact.
_SPLITTER = 2.0**27 + 1
_CHUNK = 2**16  # terms at a time, which stay in the cache (tuned)


def _two_product(a: Array, b: Array) -> Pair:
    a_high, b_high = ((scaled := _SPLITTER * x) - (scaled - x) for x in (a, b))
    a_low, b_low, high = a - a_high, b - b_high, a * b
    return high, ((a_high * b_high - high) + a_high * b_low + a_low * b_high) + a_low * b_low


def _sum(*pairs: Pair) -> Array:
    high, low = pairs[0]
    for term, rest in pairs[1:]:
        total = high + term
        taken = total - high
        high, low = total, low + rest + ((high - (total - taken)) + (term - taken))
    return np.asarray(high + low)


def _times(factor: Array, pair: Pair) -> Pair:
    high, low = _two_product(factor, pair[0])
    return high, low + factor * pair[1]


def _real_product(matrix: Sparse, X: Array) -> Pair:
    high, low = np.zeros((2, matrix.shape[0], X.shape[1]))
    lengths = np.diff(matrix.indptr)
    filled = np.flatnonzero(lengths)
    height = max(1, _CHUNK * len(filled) // max(matrix.nnz * X.shape[1], 1))
    for top in range(0, len(filled), height):
        rows = filled[top : top + height]
        entries = slice(matrix.indptr[rows[0]], matrix.indptr[rows[-1] + 1])
        starts = matrix.indptr[rows] - entries.start
        terms, errors = _two_product(matrix.data[entries, None], X[matrix.indices[entries]])
        # Rounded to multiples of one power of two, the terms of a row add up exactly.
        reach = np.maximum.reduceat(np.abs(terms), starts) * (lengths[rows, None] + 2)
        grid = np.repeat(np.ldexp(1.0, np.frexp(reach)[1]), lengths[rows], axis=0)
        leading = (grid + terms) - grid
        high[rows] = np.add.reduceat(leading, starts)
        low[rows] = np.add.reduceat((terms - leading) + errors, starts)
    return high, low


def product(matrix: Sparse, X: Array) -> Array:
    """matrix @ X for a CSR matrix, rounded only once."""
    if not (np.iscomplexobj(X) or matrix.dtype.kind == "c"):
        return _sum(_real_product(matrix, X))
    real, imaginary = _complex_product(matrix, X)
    return np.asarray(_sum(*real) + 1j * _sum(*imaginary))


def _complex_product(matrix: Sparse, X: Array) -> tuple[list[Pair], list[Pair]]:
    """The terms of the real part of matrix @ X, and those of its imaginary part."""
    if matrix.dtype.kind != "c":
        (high, low), k = _real_product(matrix, np.hstack([X.real, X.imag])), X.shape[1]
        return [(high[:, :k], low[:, :k])], [(high[:, k:], low[:, k:])]
    real, imaginary = _complex_product(matrix.real, X)
    further = _complex_product(matrix.imag, 1j * X)
    return real + further[0], imaginary + further[1]


def residual(E: Sparse, A: Sparse, points: Array | complex, X: Array, B: Array) -> Array:
    """B − (sE − A) X, rounded only once, with one s for all columns or one for each."""
    s, zero = np.asarray(points), np.zeros(X.shape)
    (E_real, E_imag), (A_real, A_imag) = _complex_product(E, X), _complex_product(A, X)

    def scaled(factor: Array, pairs: list[Pair]) -> list[Pair]:
        return [_times(factor, pair) for pair in pairs]

    real = _sum((B.real, zero), *A_real, *scaled(-s.real, E_real), *scaled(s.imag, E_imag))
    imaginary = _sum((B.imag, zero), *A_imag, *scaled(-s.real, E_imag), *scaled(-s.imag, E_real))
    return np.asarray(real + 1j * imaginary)


class SplitProduct:
    """Products with a matrix whose entries are of order one, to about 1e-6·eps of their terms.

    The leading 20 bits of both factors multiply and add up exactly (Ozaki, Ogita, Oishi and Rump).
    That takes three plain products, where `product` takes the time of thirty.
    """

    def __init__(self, matrix: Sparse, times: Callable[[Sparse, Array], Array] = matmul) -> None:
        self._times = times
        self._leading, self._rest = (
            type(matrix)((part, matrix.indices, matrix.indptr), shape=matrix.shape)
            for part in _split(matrix.data)
        )

    def __matmul__(self, X: Array) -> Array:
        leading, rest = _split(X)
        both, small = (
            self._times(self._leading, np.hstack([leading, rest])),
            self._times(self._rest, X),
        )
        return np.asarray(both[:, : X.shape[1]] + (both[:, X.shape[1] :] + small))


def _split(X: Array) -> Pair:
    grid = np.ldexp(1.0, np.frexp(np.abs(X).max(axis=0, initial=0))[1] + 33)
    leading = (X + grid) - grid
    return leading, X - leading
