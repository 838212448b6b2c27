"""A sparse matrix cut into blocks of rows, with one thread for each.

SciPy's products and NumPy's arithmetic release the interpreter's lock, so this needs no compiler.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse

_LEAST_ENTRIES = 150_000  # of a block, to be worth waking a thread (tuned)


class RowBlocks:
    def __init__(self, matrix: Sparse, pool: Executor, threads: int) -> None:
        self.matrix, self._pool = matrix, pool
        count = int(np.clip(matrix.nnz // _LEAST_ENTRIES, 1, threads))
        inner = matrix.indptr.searchsorted(matrix.nnz * np.arange(1, count) // count)
        cuts = [0, *inner.tolist(), matrix.shape[0]]
        self._blocks = [(slice(a, b), _view(matrix, a, b)) for a, b in pairwise(cuts)]

    def times(self, x: Array, finish: Callable[[slice, Array], Array] | None = None) -> Array:
        """matrix @ x, each block of which `finish` may change. It is given the block's rows."""
        result = np.empty(self.matrix.shape[0], dtype=np.result_type(self.matrix.dtype, x))

        def work(rows: slice, block: Sparse) -> None:
            with np.errstate(all="ignore"):
                result[rows] = finish(rows, block @ x) if finish else block @ x

        others = [self._pool.submit(work, *block) for block in self._blocks[1:]]
        work(*self._blocks[0])
        for other in others:
            other.result()
        return result


def _view(matrix: Sparse, top: int, bottom: int) -> Sparse:
    """SciPy's own slices and its constructor would copy the entries."""
    block = sp.csr_array((bottom - top, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(matrix.indptr[top], matrix.indptr[bottom])
    block.indptr = matrix.indptr[top : bottom + 1] - entries.start
    block.indices, block.data = matrix.indices[entries], matrix.data[entries]
    return block
