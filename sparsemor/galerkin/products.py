"""Products of a real or complex sparse matrix with a block, with or without cancellation."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, row_maxima
from sparsemor.linalg.compensated import SplitProduct
from sparsemor.solvers.runtime.products import sparse_product


class Term:
    """One coefficient of a matrix polynomial.

    A stiffness matrix times a smooth displacement loses many digits to cancellation, and the
    height of a narrow resonance rests on those digits. So the products of an `accurate` term are
    formed with about six more digits. Its `rows` are scaled after that, which rounds no entry.
    """

    def __init__(
        self,
        matrix: Sparse,
        accurate: bool = False,
        rows: Array | None = None,
        symmetric: bool | None = None,
    ) -> None:
        if symmetric is not None:  # the caller has tested that
            self.is_symmetric = symmetric
        self.matrix, self._accurate = matrix, accurate
        self._rows = None if rows is None else rows[:, None]

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose in every bit."""
        return self._rows is None and not (self.matrix != self.matrix.T).nnz

    def times(self, X: Array, transposed: bool = False) -> Array:
        if self._rows is None:
            return self._unscaled(X, transposed)
        if transposed:
            return self._unscaled(self._rows * X, True)
        return np.asarray(self._rows * self._unscaled(X, False))

    def _unscaled(self, X: Array, transposed: bool) -> Array:
        matrix = self.matrix.T if transposed else self.matrix
        if not self._accurate and matrix.dtype.kind == "c":
            return np.asarray(matrix @ X)
        if not self._accurate:
            return _real_product(matrix, X)
        rows, parts = self._transposed if transposed and not self.is_symmetric else self._plain
        product = _real_product(parts[0], X)
        return rows * (product if len(parts) == 1 else product + 1j * _real_product(parts[1], X))

    @cached_property
    def _plain(self) -> tuple[Array, list[SplitProduct]]:
        return _split(self.matrix)

    @cached_property
    def _transposed(self) -> tuple[Array, list[SplitProduct]]:
        return _split(sp.csr_array(self.matrix.T))


def _split(matrix: Sparse) -> tuple[Array, list[SplitProduct]]:
    """The sizes of the rows, and the real and imaginary part of the matrix in those units."""
    rows = np.ldexp(1.0, np.frexp(row_maxima(matrix))[1])
    data = matrix.data / np.repeat(rows, np.diff(matrix.indptr))
    parts = [data.real, data.imag] if data.dtype.kind == "c" else [data]
    shared = matrix.indices, matrix.indptr
    return rows[:, None], [
        SplitProduct(sp.csr_array((X, *shared), matrix.shape), sparse_product) for X in parts
    ]


def _real_product(matrix: Sparse | SplitProduct, X: Array) -> Array:
    """SciPy would copy a real matrix to a complex one for a complex X."""
    X = np.ascontiguousarray(X)
    if X.dtype.kind != "c":
        return np.asarray(matrix @ X)
    return np.ascontiguousarray(matrix @ X.view(float)).view(complex)
