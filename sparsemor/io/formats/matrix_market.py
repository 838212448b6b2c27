"""Matrix Market, coordinate and array.

SciPy writes it. It is read here, because SciPy's reader stops silently at a Fortran exponent.
"""

import re
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from sparsemor.arrays import Array, Matrix
from sparsemor.errors import InputError
from sparsemor.io import limits
from sparsemor.io.contents import from_triplets, mirrored
from sparsemor.io.formats.text import number_rows

BANNER = re.compile(r"\s*%+[ \t]*MatrixMarket\b(.*)", re.I)
_SIZE_LINE = re.compile(r"^[ \t]*([^%\s].*)$", re.M)
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read(text: str) -> Matrix:
    banner = BANNER.match(text)
    assert banner is not None
    words = banner[1].lower().split()
    if (
        len(words) != 4
        or words[0] != "matrix"
        or words[1] not in ("coordinate", "array")
        or words[2] not in _VALUES
        or words[3] not in _SIGNS
    ):
        raise InputError(f"its banner {banner[0].strip()[:80]!r} is not one of Matrix Market's.")
    coordinate, width, sign = words[1] == "coordinate", _VALUES[words[2]], _SIGNS[words[3]]
    size_line = _SIZE_LINE.search(text, banner.end())
    sizes = size_line[1].split() if size_line else []
    if (
        size_line is None
        or len(sizes) != 2 + coordinate
        or not all(re.fullmatch(r"\d{1,30}", s, re.A) for s in sizes)
    ):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(f"the line after its comments must give the numbers of {wanted}.")
    shape = (int(sizes[0]), int(sizes[1]))
    limits.check_shape(shape, sparse=coordinate)
    count = (
        int(sizes[2])
        if coordinate
        else shape[0] * (shape[0] + sign) // 2
        if sign
        else shape[0] * shape[1]
    )
    table = number_rows(text[size_line.end() :], text.count("\n", 0, size_line.end()) + 1)
    if len(table) != count:
        hint = " The file is truncated." if len(table) < count else ""
        raise InputError(
            f"its header promises {count:,} entries, but it holds {len(table):,}.{hint}"
        )
    columns = width + 2 * coordinate
    if count and table.shape[1] != columns:
        raise InputError(f"its entries have {table.shape[1]} numbers each, but need {columns}.")
    table = table.reshape(count, columns)
    values = _values(table[:, 2 * coordinate :])
    if coordinate:
        matrix = from_triplets(table[:, 0], table[:, 1], values, shape, 1)
        return mirrored(matrix, sign) if sign else matrix
    if not sign:
        return values.reshape(shape, order="F")
    across, down = np.triu_indices(shape[0], k=int(sign < 0))
    return mirrored(from_triplets(down, across, values, shape, 0), sign).toarray()


def _values(table: Array) -> Array:
    if table.shape[1] == 0:
        return np.ones(len(table))
    return table[:, 0] if table.shape[1] == 1 else table[:, 0] + 1j * table[:, 1]


def write(file: BinaryIO, matrix: Matrix) -> None:
    if not sp.issparse(matrix):
        matrix = np.asarray(matrix, dtype=float)
        matrix = matrix if matrix.ndim == 2 else matrix.reshape(-1, 1)
    if 0 in matrix.shape:  # SciPy's writer cannot take an empty array
        file.write(b"%%%%MatrixMarket matrix array real general\n%d %d\n" % matrix.shape)
    else:
        scipy.io.mmwrite(file, matrix, symmetry="general")
