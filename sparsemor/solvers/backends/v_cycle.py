"""One multigrid V-cycle, as a preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.solvers.backends.row_blocks import RowBlocks

_FLOOR = 1e-25  # keeps single precision clear of subnormal numbers, which are slow (tuned)


@dataclass(frozen=True)
class Grid:
    """Smoothing is Jacobi's with these `weights`, which threads can share, or else Gauss–Seidel."""

    matrix: RowBlocks
    weights: Array | None
    #: To the next grid and back.
    moves: tuple[RowBlocks, RowBlocks] | None

    def residual(self, x: Array, rhs: Array) -> Array:
        return self.matrix.times(x, lambda rows, y: np.subtract(rhs[rows], y, out=y))

    def smoothed(self, x: Array | None, rhs: Array) -> Array:
        """With no x, the sweep from zero; with one, the adjoint sweep from there."""
        from pyamg.relaxation.relaxation import gauss_seidel

        if (weights := self.weights) is None:
            x, sweep = (np.zeros_like(rhs), "forward") if x is None else (x, "backward")
            gauss_seidel(self.matrix.matrix, x, rhs, sweep=sweep)
            return x
        if x is None:
            return np.asarray(weights * rhs)

        def update(rows: slice, y: Array) -> Array:
            np.multiply(np.subtract(rhs[rows], y, out=y), weights[rows], out=y)
            return np.asarray(np.add(y, x[rows], out=y))

        return self.matrix.times(x, update)


@dataclass(frozen=True)
class VCycle:
    """`inverse` is that of the last grid's matrix, if that is small."""

    grids: list[Grid]
    inverse: Array | None

    @property
    def is_single(self) -> bool:
        return bool(self.grids[0].matrix.matrix.dtype == np.float32)

    def __call__(self, rhs: Array) -> Array:
        if self.is_single:
            return self._from(0, np.add(rhs, _FLOOR, dtype=np.float32)).astype(float)
        return self._from(0, rhs)

    def transposed(self, split: Callable[[Sparse], RowBlocks]) -> "VCycle":
        grids = [replace(g, matrix=split(sp.csr_array(g.matrix.matrix.T))) for g in self.grids]
        return VCycle(grids, None if self.inverse is None else self.inverse.T)

    def _from(self, depth: int, rhs: Array) -> Array:
        grid = self.grids[depth]
        if grid.moves is None and self.inverse is not None:
            return np.asarray(self.inverse @ rhs, dtype=rhs.dtype)
        x = first = grid.smoothed(None, rhs)
        if grid.moves is not None:
            down, up = grid.moves
            coarse = self._from(depth + 1, down.times(grid.residual(x, rhs)))
            x = up.times(coarse, lambda rows, y: np.add(y, first[rows], out=y))
        return grid.smoothed(x, rhs)
