"""Tall matrices that grow by columns."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import SLICE, Array, Sparse, extended_triangle, qr_triangle
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.runtime.products import product

# Tuned: wide enough for matrix products to run at full speed. Unused columns are never touched, and
# so take no memory.
_PANEL = 64
_INDEPENDENT = 1e-8  # derived: the least eigenvalue of a Gram matrix that leaves half the digits


class TallMatrix:
    """An n×k matrix in column-major panels, so that growing it copies nothing."""

    def __init__(self, rows: int, panel: int = 0) -> None:
        self.rows, self.columns, self._width = rows, 0, max(panel, _PANEL)
        self._panels: list[Array] = []
        #: For a checkpoint: a name for these columns, and where each of its saves has ended.
        self.saved: tuple[str, list[int]] | None = None

    @classmethod
    def of(cls, matrix: Array) -> "TallMatrix":
        factor = cls(len(matrix))
        factor.append(matrix)
        return factor

    def append(self, block: Array, scale: float = 1.0) -> None:
        done = 0
        while done < block.shape[1]:
            if (start := self.columns % self._width) == 0:
                self._panels.append(np.empty((self.rows, self._width), order="F"))
            count = min(self._width - start, block.shape[1] - done)
            target = self._panels[-1][:, start : start + count]
            np.multiply(block[:, done : done + count], scale, out=target)
            done, self.columns = done + count, self.columns + count

    def append_product(self, block: Array, small: Array) -> None:
        """Append block @ small, with no array in between where it fits the last panel."""
        start, count = self.columns % self._width, small.shape[1]
        if not 0 < start <= self._width - count:
            self.append(product(block, small))
            return
        target = self._panels[-1][:, start : start + count]
        target[:] = 0
        product(block, small, onto=target)
        self.columns += count

    def blocks(self, start: int = 0, width: int | None = None) -> Iterator[tuple[slice, Array]]:
        """The columns from `start` on, as positions and views of at most this width."""
        while start < self.columns:
            panel, offset = divmod(start, self._width)
            count = min(width or self._width, self._width - offset, self.columns - start)
            yield slice(start, start + count), self._panels[panel][:, offset : offset + count]
            start += count

    def times(self, small: Array, onto: Array | None = None) -> Array:
        """Z @ small, column-major; or added to `onto`, which may be overwritten."""
        total = None if onto is None else np.asfortranarray(onto)
        for columns, block in self.blocks():
            total = product(block, small[columns], total)
        return np.zeros((self.rows, small.shape[1]), order="F") if total is None else total

    def inner(self, X: Array) -> Array:
        """Zᵀ @ X."""
        return np.vstack(
            [np.zeros((0, X.shape[1])), *(product(block.T, X) for _, block in self.blocks())]
        )

    def array(self, start: int = 0, stop: int | None = None) -> Array:
        """A copy of these columns."""
        whole = np.empty((self.rows, (self.columns if stop is None else stop) - start), order="F")
        for columns, block in self.blocks(start):
            target = whole[:, columns.start - start : columns.stop - start]
            target[:] = block[:, : target.shape[1]]
        return whole

    def view(self) -> Array:
        """All columns, not to be written to. They are copied only if they fill several panels."""
        return self._panels[0][:, : self.columns] if len(self._panels) == 1 else self.array()

    def drained(self, basis: Sparse | None) -> Array:
        """basis @ Z, or Z, in one array. Each panel is freed once it is copied, so Z ends empty."""
        rows = self.rows if basis is None else basis.shape[0]
        whole = np.empty((rows, self.columns), order="F")
        for start in range(0, self.columns, self._width):
            for k, column in enumerate(self._panels.pop(0).T[: self.columns - start], start):
                whole[:, k] = column if basis is None else basis @ column
        self.columns = 0
        return whole

    def rows_at(self, rows: Array) -> Array:
        return np.hstack([np.zeros((len(rows), 0)), *(block[rows] for _, block in self.blocks())])

    def triangle(self) -> Array:
        """R of Z = QR, from slices of rows, so that Z is not copied."""
        if self.rows < 4 * self.columns or not self.columns:
            return qr_triangle(self.array())
        R = np.zeros((self.columns, self.columns), order="F")
        for top in range(0, self.rows, SLICE):
            R = extended_triangle(R, np.hstack([X[top : top + SLICE] for _, X in self.blocks()]))
        return R

    def compressed(self, rtol: float) -> "TallMatrix":
        """A factor of the same Z Zᵀ, less the singular values of Z below rtol times the largest."""
        if not self.columns:
            return self
        _, values, Vt = la.svd(self.triangle(), full_matrices=False)
        kept, result = Vt[values > rtol * values[0]].T, TallMatrix(self.rows)
        for start in range(0, kept.shape[1], self._width):
            result.append(self.times(kept[:, start : start + self._width]))
        return result


def cholesky_triangle(gram: Array) -> Array | None:
    """R of X = QR from XᵀX. That is the fastest way, and serves while the columns are far apart."""
    norms = np.sqrt(gram.diagonal().real) + 1e-300
    if gram.size and la.eigvalsh(gram / norms / norms[:, None])[0] > _INDEPENDENT:
        return np.asarray(la.cholesky(gram))
    return None


def triangular_factor(X: Array) -> Array:
    """R of X = QR."""
    R = cholesky_triangle(product(X.conj().T if np.iscomplexobj(X) else X.T, X))
    return qr_triangle(X) if R is None else R


def orthonormalise(X: Array) -> Array:
    """Q of X = QR, so that leading columns span what they did. X is overwritten."""
    return np.asarray(la.qr(X, mode="economic", overwrite_a=True)[0]) if X.size else X


def extend_product(known: Array, pencil: Pencil, left: TallMatrix, right: TallMatrix) -> Array:
    """leftᵀ E right, of which the leading block is known."""
    whole = np.empty((left.columns, right.columns))
    rows, columns = known.shape
    whole[:rows, :columns] = known
    width = max(4, 2**23 // max(pencil.size, 1))
    for where, block in right.blocks(columns, width):
        whole[:, where] = left.inner(pencil.apply_E(block))
    for where, block in left.blocks(rows, width) if columns else ():
        whole[where, :columns] = right.inner(pencil.apply_E(block, True))[:columns].T
    return whole


def compress_pair(Z: TallMatrix, Y: TallMatrix, rtol: float) -> tuple[TallMatrix, TallMatrix]:
    """Fewer columns with the same Z Yᵀ, Z Zᵀ and Y Yᵀ, to a relative `rtol` in each factor."""
    if not Z.columns:
        return Z, Y
    triangles = [factor.triangle() for factor in (Z, Y)]
    stacked = np.vstack([R / (np.abs(R).max() or 1.0) for R in triangles])
    _, values, Vt = la.svd(stacked, full_matrices=False)
    kept = Vt[values > rtol * values[0]].T
    return TallMatrix.of(Z.times(kept)), TallMatrix.of(Y.times(kept))
