"""Reading only this rank's rows of each large matrix, for the PETSc back end.

The arrays that these functions take are read only where they are sliced.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor._util.distributed import DistributedMatrix
from sparsemor._util.rows import Rows
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.errors import InputError
from sparsemor.io import limits
from sparsemor.io.contents import from_triplets, whole_numbers

_ENTRIES_AT_A_TIME = 2**20  # tuned: a few tens of megabytes
_communicator: ContextVar[Any] = ContextVar("communicator", default=None)


@contextmanager
def reading_on(comm: Any) -> Iterator[None]:
    """All ranks of this communicator must read the same files in this block."""
    token = _communicator.set(comm)
    try:
        yield
    finally:
        _communicator.reset(token)


def is_active() -> bool:
    return _communicator.get() is not None


def applies(shape: Any, values: Any) -> bool:
    """Whether a matrix with these values is to be distributed."""
    is_large = 0 < len(shape) <= 2 and max(shape) > FEW_TERMINALS and min(shape) > 0
    return is_active() and is_large and values.dtype.kind == "f"


def from_dense(values: Any) -> DistributedMatrix:
    """A dense array as a distributed matrix, whose longer axis is divided among the ranks."""
    is_wide = values.shape[-1] > values.shape[0]
    rows = Rows.evenly(max(values.shape), _communicator.get())
    with rows.shared_errors():
        limits.check_shape((rows.count, values.size // rows.size), sparse=False)
        block = np.asarray(values[:, rows.own].T if is_wide else values[rows.own], dtype=float)
        block = sp.csr_array(block.reshape(rows.count, values.size // rows.size))
    matrix = DistributedMatrix.from_own_rows(block, rows)
    return replace(matrix.T if is_wide else matrix, ndim=len(values.shape))


def from_compressed(
    pointers: Any, indices: Any, values: Any, shape: tuple[int, int], by_rows: bool
) -> DistributedMatrix:
    """From compressed rows or columns. The longer axis is divided."""
    major, minor = shape if by_rows else shape[::-1]
    rows = Rows.evenly(max(shape), _communicator.get())
    with rows.shared_errors():
        part = slice(rows.own.start, rows.own.stop + 1) if major >= minor else slice(None)
        own = whole_numbers(pointers[part], "pointers")
        if (
            len(pointers) != major + 1
            or pointers[0]
            or (np.diff(own, prepend=0) < 0).any()
            or own[-1] > min(len(indices), len(values))
        ):
            raise InputError("its row or column pointers do not match its shape and its entries.")
        if major >= minor:
            block = _own_entries(own, indices, values, minor)
        else:
            block = _scanned(own, indices, values, rows)
        block.sum_duplicates()
    matrix = DistributedMatrix.from_own_rows(block, rows)
    if by_rows == (major >= minor):
        return matrix
    return DistributedMatrix.of(matrix.T.copy()) if major == minor else matrix.T


def _own_entries(pointers: Any, indices: Any, values: Any, width: int) -> Sparse:
    limits.check_bytes(24 * int(pointers[-1] - pointers[0]), "this rank's rows")
    columns, entries = (X[pointers[0] : pointers[-1]] for X in (indices, values))
    if columns.dtype.kind not in "iu" or ((columns < 0) | (columns >= width)).any():
        raise InputError(f"an index is not a whole number in the range 0…{width - 1}.")
    kind = np.int32 if max(width, len(columns)) < 2**31 else np.int64
    parts = np.array(entries, float), columns.astype(kind), (pointers - pointers[0]).astype(kind)
    return sp.csr_array(parts, shape=(len(pointers) - 1, width))


def _scanned(pointers: Any, indices: Any, values: Any, rows: Rows) -> Sparse:
    """This rank's rows of a few long compressed columns, all of which it must look through."""
    total = sp.csr_array((rows.count, len(pointers) - 1))
    for start in range(0, pointers[-1], _ENTRIES_AT_A_TIME):
        stop = min(start + _ENTRIES_AT_A_TIME, pointers[-1])
        columns = pointers.searchsorted(np.arange(start, stop), "right") - 1
        shape = rows.size, total.shape[1]
        piece = from_triplets(indices[start:stop], columns, values[start:stop], shape, 0)
        is_own = (piece.row >= rows.own.start) & (piece.row < rows.own.stop)
        places = piece.row[is_own] - rows.own.start, piece.col[is_own]
        total += sp.csr_array((piece.data[is_own], places), shape=total.shape)
    return total
