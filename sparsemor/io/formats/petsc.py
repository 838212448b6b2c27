"""PETSc's binary format: real double-precision matrices and vectors, with either index size."""

import math

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor.errors import InputError
from sparsemor.io import by_rows, limits
from sparsemor.io.contents import UNNAMED, Contents, from_compressed, loaded

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1
MAGIC = tuple(class_id.to_bytes(size, "big") for class_id in (_MATRIX, _VECTOR) for size in (4, 8))


def read(data: bytes) -> Contents:
    """The one object, or several under the names "1", "2", …"""
    stream, objects = _Stream(data), []
    while stream.position < len(data):
        objects.append(stream.next_object())
    if len(objects) == 1:
        return {UNNAMED: loaded(objects[0])}
    return {str(k): loaded(value) for k, value in enumerate(objects, 1)}


class _Stream:
    def __init__(self, data: bytes) -> None:
        self._data, self.position = data, 0
        self._integer = ">i8" if data[:4] == bytes(4) else ">i4"

    def _take(self, dtype: str, count: int) -> Array:
        end = self.position + np.dtype(dtype).itemsize * count
        if count < 0 or end > len(self._data):
            raise InputError(
                f"its header promises more data than its {len(self._data):,} bytes hold. It is "
                "truncated, or not in real double precision."
            )
        values = np.frombuffer(self._data, dtype, count, self.position)
        self.position = end
        return values

    def _dense(self, *shape: int) -> Matrix:
        values = self._take(">f8", math.prod(shape)).reshape(shape)
        return (
            by_rows.from_dense(values) if by_rows.applies(shape, values) else values.astype(float)
        )

    def next_object(self) -> Matrix:
        class_id, rows = self._take(self._integer, 2).tolist()
        if class_id == _VECTOR:
            return self._dense(rows)
        if class_id != _MATRIX:
            raise InputError(
                "what follows its first object is no PETSc matrix or vector. Was it written with "
                "complex scalars? Only real data is supported."
            )
        columns, entries = self._take(self._integer, 2).tolist()
        limits.check_shape((rows, columns), sparse=entries != _DENSE)
        if entries == _DENSE:
            return self._dense(rows, columns)
        pointers = np.concatenate([[0], np.cumsum(self._take(self._integer, rows))])
        if pointers[-1] != entries:
            raise InputError("its row lengths do not add up to its number of entries.")
        parts = pointers, self._take(self._integer, entries), self._take(">f8", entries)
        if by_rows.applies((rows, columns), parts[2]):
            return by_rows.from_compressed(*parts, (rows, columns), True)
        return from_compressed(*parts, (rows, columns), 0, True)
