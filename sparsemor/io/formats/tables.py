"""Plain tables of numbers: CSV, and the bare triplets that Abaqus writes."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from sparsemor.arrays import Array, Matrix
from sparsemor.errors import InputError, warn
from sparsemor.io.contents import from_triplets, mirrored, whole_numbers
from sparsemor.io.formats.text import not_a_number, number

# What a spreadsheet or a script writes for a value that it lacks. Such a cell begins a row of data,
# though it looks like a comment or a header.
_MISSING = r"(?i:#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|n/?a|null|none)"
_COMMENT = re.compile(rf"\s*(?!{_MISSING})(?:[#%*]|//|$)|sep=.\s*$")
_DECIMAL_COMMA = re.compile(r"[+\-\u2212]?\d+(?:,\d+)?(?:[eEdD][+-]?\d+)?")
_SYMMETRIC = ("M", "K", "D")
_SAMPLE_ROWS = 20
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Numbers whose meaning depends on which matrix they stand for."""

    values: Array
    label: str

    @property
    def is_triplets(self) -> bool:
        """Whether each row reads "row, column, value" or "node, dof, node, dof, value"."""
        rows, columns = self.values.shape
        if columns not in (3, 5) or not rows:
            return False
        indices = self.values[:, :-1]
        return bool(
            np.isfinite(indices).all()
            and (indices == np.floor(indices)).all()
            and indices.min() >= 0
            and indices.max() >= 1
        )

    def square(self, name: str) -> Matrix:
        """As the square matrix of this name."""
        rows, columns = self.values.shape
        if not self.is_triplets or (rows == columns and not self.values[:, :-1].all()):
            return self.values
        if rows == columns:
            raise InputError(
                f"it could be a dense {rows}×{rows} matrix or {rows} triplets. Use Matrix Market."
            )
        if columns == 5:  # number the (node, dof) pairs that occur, in their natural order
            pairs = whole_numbers(self.values[:, :4], "indices").reshape(-1, 2)
            indices = np.unique(pairs, axis=0, return_inverse=True)[1].reshape(-1, 2) + 1
        else:
            indices = self.values[:, :2]
        size = int(indices.max())
        matrix = from_triplets(indices[:, 0], indices[:, 1], self.values[:, -1], (size, size), 1)
        if name in _SYMMETRIC and (bare := _rows_without_diagonal(matrix)).size:
            warn(
                f"{self.label} couples row {bare[0] + 1} of {name}, but gives it no diagonal "
                "entry. The file may be truncated."
            )
        if (matrix.row > matrix.col).any() == (matrix.row < matrix.col).any():
            return matrix
        if name not in _SYMMETRIC:
            raise InputError(
                f"its triplets fill one triangle, so {name} could be triangular or symmetric. Use "
                "Matrix Market, whose header says which."
            )
        warn(f"{self.label} holds one triangle; {name} is taken as symmetric.")
        return mirrored(matrix)


def read(text: str, label: str) -> Table:
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if not _COMMENT.match(line)]
    lines = [(k, line) for k, line in lines if line.strip(' \t;,"')]
    if not lines or re.search(r"[\x00-\x08]", text):
        raise InputError(
            "it holds no numbers." if not lines else "its format is not one that is known."
        )
    rows, decimal_comma = _split(lines)
    while all(len(cells) > 1 and not cells[-1] for _, cells in rows):  # a separator ends each line
        rows = [(k, cells[:-1]) for k, cells in rows]
    if decimal_comma:
        _refuse_mixed_marks(rows)
    parsed = [
        [number(cell.replace(",", ".") if decimal_comma else cell) for cell in cells]
        for _, cells in rows
    ]
    start = next((k for k, row in enumerate(parsed) if not _is_header(row, rows[k][1])), len(rows))
    if start == len(rows):
        raise InputError("it is not in a known format, and holds no table of numbers.")
    # A header whose first cell is empty stands above a column of row labels.
    skip = int(
        start > 0 and not rows[start - 1][1][0] and len(rows[start - 1][1]) == len(parsed[start])
    )
    for (line_number, cells), row in zip(rows[start:], parsed[start:], strict=True):
        if None in row[skip:]:
            raise not_a_number(line_number, cells[row.index(None, skip)])
        if len(row) != len(parsed[start]):
            raise InputError(
                f"line {line_number} has {len(row)} numbers, but the first row has "
                f"{len(parsed[start])}."
            )
    _refuse_cut_number(text, rows[start:])
    values = np.array([row[skip:] for row in parsed[start:]], dtype=float)
    counting = values.shape[1] > 5 and len(values) > 1 and (np.diff(values[0]) == 1).all()
    if not start and counting and values[0, 0] in (0, 1):
        raise InputError(
            "its first row counts the columns, so it could be a header or data. Remove it if it "
            "is a header, or put a header of words above it."
        )
    return Table(values, label)


def _rows_without_diagonal(matrix: Matrix) -> Array:
    """Those that are coupled to others, in a COO matrix."""
    coupled = np.union1d(matrix.row, matrix.col)
    return np.setdiff1d(coupled, matrix.row[matrix.row == matrix.col])


def _refuse_cut_number(text: str, rows: list[Row]) -> None:
    """A table has no count of its entries, but a cut can show in its last number."""
    ends = [cells[-1] for _, cells in rows[-_SAMPLE_ROWS:]]
    whole = [bool(re.search(r"[eEdD][+-]\d\d", cell)) for cell in ends]
    if len(ends) == _SAMPLE_ROWS and all(whole[:-1]) and not whole[-1] and text.endswith(ends[-1]):
        raise InputError(
            f"it ends in {ends[-1]!r}, without the exponent that the lines before it have. It is "
            "probably truncated; if not, end its last line."
        )


def _is_header(row: list[float | None], cells: list[str]) -> bool:
    counts = ([str(first + k) for k in range(len(cells) - 1)] for first in (0, 1))
    if not cells[0] and cells[1:] in counts:  # numbered columns, beside a column of row labels
        return True
    words = sum(
        value is None and bool(re.match(r"\W*[^\W\d]", cell)) and not re.fullmatch(_MISSING, cell)
        for value, cell in zip(row, cells, strict=True)
    )
    return row[0] is None and 2 * words > sum(map(bool, cells))


def _split(lines: list[tuple[int, str]]) -> tuple[list[Row], bool]:
    """The cells of each line, and whether a comma in a cell is a decimal mark."""

    def cells(delimiter: str | None) -> list[Row]:
        if delimiter is None:
            return [(k, [cell.strip('"') for cell in line.split()]) for k, line in lines]
        reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
        return [
            (k, [cell.strip() for cell in row]) for (k, _), row in zip(lines, reader, strict=True)
        ]

    data = [line.strip() for _, line in lines if not re.match(r"\W*[^\W\d]", line)] or [
        lines[-1][1]
    ]
    if any(";" in line for line in data):
        return cells(";"), True
    if not any("," in line for line in data):
        return cells(None), False
    if not all(_DECIMAL_COMMA.fullmatch(token) for line in data for token in line.split()):
        return cells(","), any('"' in line for line in data)
    # Every line reads as numbers with decimal commas. With one comma on each, it also reads as two
    # columns of whole numbers; a header or a leading zero can still tell.
    if all(line.count(",") == 1 and len(line.split()) == 1 for line in data):
        if len(data) < len(lines) and "," in lines[len(lines) - len(data) - 1][1]:
            return cells(","), False
        if len(data) == len(lines) and not any(
            re.search(r",(0\d|\d+[eEdD])", line) for line in data
        ):
            raise InputError(
                f"{data[0]!r} could be two columns, or one number with a decimal comma. Add a "
                "header row, or write the numbers with decimal points."
            )
    return cells(None), True


def _refuse_mixed_marks(rows: list[Row]) -> None:
    numeric = [
        (k, cell) for k, cells in rows for cell in cells if re.fullmatch(r"[\d.,eEdD+-]+", cell)
    ]
    if any("," in cell for _, cell in numeric):
        for line_number, cell in numeric:
            if "." in cell:
                raise InputError(
                    f"line {line_number} holds {cell!r} in a file with decimal commas. Remove "
                    "thousands separators, and use one decimal mark throughout."
                )
