"""What a reader returns: named values that are read only when they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import InputError
from sparsemor.io import limits

#: The name of the matrix in a format that has no names.
UNNAMED = ""


@dataclass(frozen=True)
class Entry:
    """`load` gives a matrix, text, a list (a cell array) or, for a group, further `Contents`."""

    load: Callable[[], Any]
    is_group: bool = False
    #: Whether the group is known to be a model before it is read.
    is_model: bool = False
    #: What another program called a matrix that has been given one of our names.
    origin: str = ""


Contents = dict[str, Entry]


def loaded(value: Any) -> Entry:
    return Entry(lambda: value, isinstance(value, dict))


def whole_numbers(values: Array, what: str) -> Array:
    values = np.asarray(values).ravel()
    if (
        values.dtype.kind not in "iuf"
        or not ((np.abs(values) < 2**62) & (values == np.floor(values))).all()
    ):
        raise InputError(f"its {what} are not all whole numbers.")
    return values.astype(np.int64)


def from_triplets(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int], base: int
) -> Sparse:
    """A COO array from indices that start at `base`."""
    limits.check_shape(shape, sparse=True)
    indices = [whole_numbers(rows, "row indices"), whole_numbers(columns, "column indices")]
    for name, index, size in zip(("row", "column"), indices, shape, strict=True):
        if (outside := np.flatnonzero((index < base) | (index >= size + base))).size:
            raise InputError(
                f"entry {outside[0] + 1} has the {name} index {index[outside[0]]}, which is out of "
                f"the range {base}…{size + base - 1}."
            )
    values = np.asarray(values).ravel()
    values = values if values.dtype.kind == "c" else values.astype(float)
    return sp.coo_array((values, (indices[0] - base, indices[1] - base)), shape=shape)


def from_compressed(
    pointers: Array, indices: Array, values: Array, shape: tuple[int, int], base: int, by_rows: bool
) -> Sparse:
    """A COO array from compressed rows or columns."""
    limits.check_shape(shape, sparse=True)
    pointers = whole_numbers(pointers, "pointers") - base
    counts = np.diff(pointers)
    if (
        len(counts) != shape[not by_rows]
        or pointers[0]
        or (counts < 0).any()
        or pointers[-1] > min(len(indices), len(values))
    ):
        raise InputError("its row or column pointers do not match its shape and its entries.")
    major, minor = np.repeat(np.arange(len(counts)), counts) + base, indices[: pointers[-1]]
    rows, columns = (major, minor) if by_rows else (minor, major)
    return from_triplets(rows, columns, values[: pointers[-1]], shape, base)


def from_parts(parts: Contents, shape: Any = None, layout: Any = None) -> Sparse | None:
    """A sparse matrix from SciPy's arrays: data with indices and indptr, or with row and col."""
    compressed = {"data", "indices", "indptr"} <= parts.keys()
    if (
        not compressed
        and not {"data", "row", "col"} <= parts.keys()
        and not {"data", "coords"} <= parts.keys()
    ):
        return None
    shape, data = stated_shape(parts, shape), parts["data"].load()
    if not compressed:
        coords = (
            parts["coords"].load()
            if "coords" in parts
            else (parts["row"].load(), parts["col"].load())
        )
        return from_triplets(coords[0], coords[1], data, shape, 0)
    pointers = parts["indptr"].load()
    by_rows = is_compressed_by_rows(parts, layout, shape, len(pointers))
    return from_compressed(pointers, parts["indices"].load(), data, shape, 0, by_rows)


def stated_shape(parts: Contents, shape: Any) -> tuple[int, int]:
    shape = parts["shape"].load() if "shape" in parts else shape
    if shape is None:
        raise InputError("a sparse matrix in it has no 'shape'.")
    rows, columns = map(int, whole_numbers(shape, "dimensions"))
    return rows, columns


def is_compressed_by_rows(
    parts: Contents, layout: Any, shape: tuple[int, int], pointers: int
) -> bool:
    layout = parts["format"].load() if "format" in parts else layout
    if layout is None and shape[0] == shape[1]:
        raise InputError("a square sparse matrix in it has no 'format', so it could be csr or csc.")
    if layout is None:
        return pointers == shape[0] + 1
    if (layout := as_text(layout)[0][:3]) not in ("csr", "csc"):
        raise InputError(f"it holds a sparse matrix of format {layout}. Convert that to csr.")
    return bool(layout == "csr")


def mirrored(triangle: Sparse, sign: int = 1, is_hermitian: bool = False) -> Sparse:
    """The whole of a symmetric, Hermitian or (with sign −1) skew COO matrix, from one half."""
    if triangle.shape[0] != triangle.shape[1]:
        raise InputError(f"it is marked as symmetric, but its shape is {triangle.shape}.")
    off = triangle.row != triangle.col
    values = triangle.data[off].conj() if is_hermitian else triangle.data[off]
    mirror = sp.coo_array((sign * values, (triangle.col[off], triangle.row[off])), triangle.shape)
    if (
        (mirror.row < mirror.col).any()
        and (mirror.row > mirror.col).any()
        and abs(mirror).multiply(abs(triangle)).count_nonzero()
    ):
        raise InputError(
            "it is marked as symmetric, but stores entries in both triangles. Mark it as general, "
            "or keep one triangle."
        )
    return sp.coo_array(triangle + mirror)


def as_text(value: Any) -> list[str]:
    """The strings in a value, however its format stores them."""
    items = value if isinstance(value, list) else np.asarray(value).ravel().tolist()
    return [
        item.decode()
        if isinstance(item, bytes)
        else item
        if isinstance(item, str)
        else "".join(as_text(item) if np.ndim(item) else [str(item)])
        for item in items
    ]
