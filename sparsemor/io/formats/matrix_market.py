"""Matrix Market, coordinate and array.

SciPy writes it. It is read here, because SciPy's reader stops silently at a Fortran exponent.
"""

import re
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix
from sparsemor.errors import InputError
from sparsemor.io import limits
from sparsemor.io.contents import from_triplets, mirrored
from sparsemor.io.formats.tables import Table
from sparsemor.io.formats.text import number_rows

# Comments or a title may stand above it. Any spelling counts if the kind of file follows.
BANNER = re.compile(
    r"(?:[ \t]*(?:[^\s\d][^\n]*)?\n){0,200}?[ \t]*(?:%[ \t%]*)?"
    r"Matrix[ \t_-]*Market(?=[ \t]+matrix[ \t]+(?:coordinate|array))(.*)"
    r"|\s*%+[ \t]*MatrixMarket\b(.*)",
    re.I,
)
_SIZE_LINE = re.compile(r"^[ \t]*([^%\s].*)$", re.M)
_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read(text: str) -> Matrix:
    banner = BANNER.match(text)
    assert banner is not None
    words = (banner[1] or banner[2]).lower().split()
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
    columns = width + 2 * coordinate
    if count and len(table) and table.shape[1] != columns:
        raise InputError(f"its entries have {table.shape[1]} numbers each, but need {columns}.")
    if len(table) != count:
        hint = " The file is truncated." if len(table) < count else ""
        raise InputError(
            f"its header promises {count:,} entries, but it holds {len(table):,}.{hint}"
        )
    table = table.reshape(count, columns)
    values = _values(table[:, 2 * coordinate :])
    if coordinate:
        matrix = from_triplets(table[:, 0], table[:, 1], values, shape, 1)
        return mirrored(matrix, sign, words[3] == "hermitian") if sign else matrix
    if not sign:
        return values.reshape(shape, order="F")
    across, down = np.triu_indices(shape[0], k=int(sign < 0))
    return mirrored(
        from_triplets(down, across, values, shape, 0), sign, words[3] == "hermitian"
    ).toarray()


def without_banner(table: Table) -> Matrix | None:
    """The matrix, if the first row of these triplets is the size line of a coordinate file."""
    values = table.values
    if not table.is_triplets or values.shape[1] != 3 or len(values) in (1, 3):
        return None
    (rows, columns, count), entries = values[0], values[1:]
    inside = (entries[:, :2] >= 1).all() and (entries[:, :2] <= (rows, columns)).all()
    if not inside or count < 1 or count % 1:
        return None
    if count != len(entries):
        repeated = (entries[:, :2] == (rows, columns)).all(axis=1).any()
        if repeated or (count > len(entries) and (entries[:, 2] % 1).all() and len(entries) > 3):
            raise InputError(
                f"its first line looks like the size line of Matrix Market, which promises "
                f"{count:,.0f} entries, but it holds {len(entries):,}. Give it its banner."
            )
        return None
    matrix = from_triplets(
        entries[:, 0], entries[:, 1], entries[:, 2], (int(rows), int(columns)), 1
    )
    if rows == columns and (matrix.row > matrix.col).any() != (matrix.row < matrix.col).any():
        raise InputError(
            "it is Matrix Market without its banner, and fills one triangle, so it could be "
            "triangular or symmetric. Start it with %%MatrixMarket matrix coordinate real "
            "symmetric, or general."
        )
    return matrix


def _values(table: Array) -> Array:
    if table.shape[1] == 0:
        return np.ones(len(table))
    return table[:, 0] if table.shape[1] == 1 else table[:, 0] + 1j * table[:, 1]


def write(file: BinaryIO, matrix: Matrix) -> None:
    if not sp.issparse(matrix):
        matrix = np.asarray(matrix, dtype=complex if np.iscomplexobj(matrix) else float)
        matrix = matrix if matrix.ndim == 2 else matrix.reshape(-1, 1)
    if 0 in matrix.shape:  # SciPy's writer cannot take an empty array
        file.write(b"%%%%MatrixMarket matrix array real general\n%d %d\n" % matrix.shape)
    else:
        scipy.io.mmwrite(file, matrix, symmetry="general")
