"""MAT files of versions 4 to 7, through SciPy. Version 7.3 is HDF5."""

import io
import struct
import warnings
import zlib
from collections.abc import Mapping
from functools import partial
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from sparsemor.errors import InputError
from sparsemor.io import limits
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import Contents, Entry, from_compressed, loaded
from sparsemor.io.formats import matlab_objects

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15
_OPAQUE = 17
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MAX_DEPTH = 16
_MAX_VARIABLE = 2**31  # bytes, which is what MATLAB reads from this version


def is_version_5(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_version_4(head: bytes) -> bool:
    for order, machine in (("<", 0), (">", 1000)):
        if len(head) > 20:
            kind, rows, columns, imaginary, name = struct.unpack(order + "5i", head[:20])
            if (
                0 <= kind - machine <= 52
                and min(rows, columns) >= 0
                and imaginary in (0, 1)
                and 1 < name < 128
            ):
                return True
    return False


def read_version_4(blob: Blob) -> Contents:
    data = blob.read()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return {
            name: loaded(_plain(value))
            for name, value in scipy.io.loadmat(io.BytesIO(data), spmatrix=False).items()
        }


def read_version_5(blob: Blob) -> Contents:
    """List the variables by their tags, so that SciPy sees only those that are needed."""
    contents = {}
    with blob.open() as file:
        header, end = file.read(_HEADER), file.seek(0, io.SEEK_END)
        order, position = "<" if header[126:] == b"IM" else ">", _HEADER
        while position < end:
            file.seek(position)
            tag = file.read(8)
            size = struct.unpack(order + "2I", tag)[1] if len(tag) == 8 else end
            if position + 8 + size > end:
                raise InputError("a variable runs past the end of the file, which is truncated.")
            start = _element(file, position, order, 1024)
            parts = _subelements(memoryview(start)[8:], order, 3)
            kind = struct.unpack(order + "I", parts[0][1][:4])[0] & 0xFF if parts else 0
            if _CELL <= kind <= _LAST_NUMERIC and len(parts) == 3:
                name = bytes(parts[2][1]).decode("latin-1")
                load = partial(_variable, blob, header, position, order, name)
                contents[name] = Entry(load, kind in (_STRUCT, _OBJECT))
            elif kind == _OPAQUE:
                name, _, made_of = (
                    bytes(part).decode("latin-1")
                    for _, part in _subelements(memoryview(start)[8:], order, 4)[1:]
                )
                if made_of in matlab_objects.CLASSES:
                    contents[name] = Entry(
                        partial(matlab_objects.read, blob, name, made_of), True, True
                    )
            position += 8 + size
    contents.pop("", None)  # MATLAB's own store of objects
    return contents


def _element(file: IO[bytes], position: int, order: str, limit: int | None = None) -> bytes:
    """A variable with its tag, decompressed; only its first bytes if there is a limit."""
    file.seek(position)
    tag = file.read(8)
    kind, size = struct.unpack(order + "2I", tag)
    data = file.read(size if limit is None else min(size, 4 * limit))
    if kind != _COMPRESSED:
        return tag + data
    inflater = zlib.decompressobj()
    start = inflater.decompress(data, limit or 8)
    if limit:
        return start
    expanded = struct.unpack(order + "2I", start)[1]
    limits.check_expansion(expanded, size)
    rest = inflater.decompress(inflater.unconsumed_tail, expanded + 8)
    if not inflater.eof:  # only the end of the stream checks its checksum
        raise InputError("a compressed variable is truncated, or longer than it claims.")
    return start + rest


def _subelements(
    data: memoryview, order: str, most: int | None = None
) -> list[tuple[int, memoryview]]:
    parts: list[tuple[int, memoryview]] = []
    position = 0
    while position + 8 <= len(data) and len(parts) != most:
        kind, size = struct.unpack_from(order + "2I", data, position)
        if kind >> 16:  # a small element shares eight bytes with its tag
            parts.append((kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]))
            size = 0
        elif most is None and position + 8 + size > len(data):
            raise InputError("a variable claims more data than it holds.")
        else:
            parts.append((kind, data[position + 8 : position + 8 + size]))
        position += 8 + size + -size % 8
    return parts


def _check(data: memoryview, order: str, depth: int = 0) -> None:
    """SciPy's reader trusts type codes and sizes, and can crash on damaged ones."""
    parts = _subelements(data, order)
    if not parts:
        return
    flags = struct.unpack(order + "I", parts[0][1][:4])[0]
    kind, is_complex = flags & 0xFF, bool(flags & 0x800)
    nested = [content for code, content in parts if code == _MATRIX]
    if depth > _MAX_DEPTH or any(code not in _DATA_TYPES and code != _MATRIX for code, _ in parts):
        raise InputError("a variable is damaged: it holds data of no known type.")
    if kind <= _LAST_NUMERIC:
        shape = np.frombuffer(parts[1][1], order + "i4").tolist()
        limits.check_shape(shape, sparse=kind == _SPARSE)
        if kind > _OBJECT and (nested or len(parts) < 4 + is_complex + 2 * (kind == _SPARSE)):
            raise InputError("a variable is damaged: part of its data is missing.")
        if kind <= _OBJECT and np.prod(shape, dtype=float) > max(len(nested), 1):
            raise InputError("a cell array or struct claims more entries than it holds.")
    for content in nested:
        _check(content, order, depth + 1)


def _variable(blob: Blob, header: bytes, position: int, order: str, name: str) -> Any:
    with blob.open() as file:
        element = _element(file, position, order)
    _check(memoryview(element)[8:], order)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # With spmatrix, SciPy before 1.17 converts a sparse matrix before we have checked it.
        return _plain(scipy.io.loadmat(io.BytesIO(header + element), spmatrix=False)[name])


def _plain(value: Any) -> Any:
    """A struct as contents, a cell array as a list, and a sparse matrix with checked indices."""
    if sp.issparse(value):
        limits.check_shape(value.shape, sparse=True)
        if value.format == "csc":
            return from_compressed(value.indptr, value.indices, value.data, value.shape, 0, False)
        return value
    if not isinstance(value, np.ndarray):
        return value
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        raise InputError("it holds a MATLAB object within a struct or cell. Save that by itself.")
    if value.dtype.names and value.size == 1:
        fields = {name: value[name].item() for name in value.dtype.names}
        return {
            name: Entry(partial(_plain, field), _is_struct(field)) for name, field in fields.items()
        }
    if value.dtype.names:
        raise InputError(f"it holds an array of {value.size} structs. Save one of them.")
    return [_plain(cell) for cell in value.ravel(order="F")] if value.dtype == object else value


def _is_struct(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names) and value.size == 1


def write(file: BinaryIO, variables: Mapping[str, Any]) -> None:
    stored = {name: _storable(name, value) for name, value in variables.items()}
    scipy.io.savemat(file, stored, oned_as="column")


def _storable(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        cells = np.empty((1, len(value)), dtype=object)
        for k, item in enumerate(value):
            cells[0, k] = _storable(name, item)
        return cells
    if (12 * value.nnz if sp.issparse(value) else np.asarray(value).nbytes) >= _MAX_VARIABLE:
        raise InputError(f"{name} is over the 2 GB limit of a MAT file. Save as .h5 or .npz.")
    return float(value) if isinstance(value, int) else value
