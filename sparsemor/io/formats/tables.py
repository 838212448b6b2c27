"""Plain tables of numbers: CSV, and the bare triplets that Abaqus writes."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import reading
from sparsemor.io.contents import from_triplets, mirrored, whole_numbers
from sparsemor.io.formats.text import not_a_number, number
from sparsemor.io.numbering import Labelled, all_dofs

# What a spreadsheet or a script writes for a value that it lacks. Such a cell begins a row of data,
# though it looks like a comment or a header.
_MISSING = r"(?i:#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|n/?a|null|none)"
_COMMENT = re.compile(rf"\s*(?!{_MISSING})(?:[#%*]|//|$)|sep=.\s*$")
_DECIMAL_COMMA = re.compile(r"[+\-\u2212]?\d+(?:,\d+)?(?:[eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_ROW_LABEL = re.compile(
    r"(?i)#|unnamed: 0|(?:node|row|index|idx|id|no|nr|number|dof|eqn?|equation|state|i|n)"
    r"(?:[ _.]?(?:id|no|nr|number|index|label|#))?\.?"
)
_COLUMN_LABEL = re.compile(r"(?i)(?:col(?:umn)?|j|dof|degree)(?:[ _.]?(?:id|no|nr|index))?")
_SYMMETRIC = ("M", "K", "D", "KLOSS", "Kloss", "the matrix")
_SAMPLE_ROWS = 20
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Numbers whose meaning depends on which matrix they stand for."""

    values: Array
    label: str
    #: The cells of the last header row, and the comments.
    header: tuple[str, ...] = ()
    comments: str = ""

    @property
    def is_triplets(self) -> bool:
        """Whether each row reads "row, column, value" or "node, dof, node, dof, value"."""
        rows, columns = self.values.shape
        if columns not in (3, 5) or not rows:
            return False
        indices = self.values[:, :-1]
        # Abaqus numbers its internal nodes below zero.
        counts = indices[:, 1::2] if columns == 5 and (indices[:, 1::2] > 0).all() else indices
        return bool(
            np.isfinite(indices).all()
            and (indices == np.floor(indices)).all()
            and counts.min() >= 0
            and counts.max() >= 1
        )

    @property
    def lists_entries(self) -> bool:
        """Whether the rows are triplets, and could not also be a full square matrix."""
        rows, columns = self.values.shape
        is_full = self.has_row_labels and columns == rows + 1
        return self.is_triplets and not is_full and (rows != columns or self._is_abaqus)

    @property
    def _is_abaqus(self) -> bool:
        return bool(re.search(r"_(STIF|MASS|DMPV)\d+\.mtx", self.label, re.I))

    @property
    def has_row_labels(self) -> bool:
        """Whether the header says that the first column alone numbers the rows."""
        first, second = (*self.header, "", "")[:2]
        if not _ROW_LABEL.fullmatch(first) or _COLUMN_LABEL.fullmatch(second) or first == second:
            return False
        labels = self.values[:, 0]
        # N and I are also the names of quantities, and N that of a unit.
        counts = labels[0] in (0, 1) and (np.diff(labels) == 1).all()
        fits = counts if first.isalpha() and len(first) == 1 else not (labels % 1).any()
        return bool(fits) and len(self.header) == self.values.shape[1] > 1

    def by_node(self, dofs: Array) -> Labelled | None:
        """If a first column of nodes is not the model's own list: the entries at those nodes."""
        if not (self.has_row_labels and self.header[0].lower().startswith("node")):
            return None
        nodes, (rows, columns) = self.values[:, 0].astype(np.int64), self.values[:, 1:].shape
        if np.array_equal(nodes, dofs[:, 0]):
            pairs = dofs
        elif len(np.unique(dofs[:, 0])) == len(dofs):
            degrees = dict(dofs.tolist())
            pairs = np.array([(node, degrees.get(node, dofs[0, 1])) for node in nodes.tolist()])
        else:
            raise InputError(
                f"{self.label} names nodes, but they have several DOFs. Give it the columns "
                "node, dof and value."
            )
        places = np.repeat(pairs, columns, axis=0), np.tile(np.arange(columns), rows)
        return Labelled(*places, self.values[:, 1:].ravel())

    def full(self, name: str) -> Array:
        """As a full matrix, without a column that numbers its rows."""
        first, (rows, columns) = self.values[:, 0], self.values.shape
        if self.has_row_labels:
            if (np.diff(first) <= 0).any():
                raise InputError(
                    f"its column {self.header[0]!r} does not rise. Sort the rows by it."
                )
            return self.values[:, 1:]
        for title, column in zip(self.header[1:], self.values.T[1:], strict=False):
            is_label = len(title) > 1 and _ROW_LABEL.fullmatch(title) and not (column % 1).any()
            if is_label and rows > 1 and (np.diff(column) > 0).all():
                raise InputError(f"its column {title!r} seems to number the rows. Put it first.")
        if columns > 1 and rows > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all():
            raise InputError(
                "its first column counts the rows, so it could be their numbers or a part of "
                f"{name}. "
                "Remove it, or give it the header 'row'. If it is data, use Matrix Market."
            )
        return self.values

    def labelled(self) -> Labelled:
        pairs = whole_numbers(self.values[:, :4], "indices").reshape(-1, 2, 2)
        return Labelled(pairs[:, 0], pairs[:, 1], self.values[:, 4])

    def loads(self, size: int, by_node: bool) -> Labelled | None:
        """As Abaqus lists a load: "node, dof, value", or "row, value"; None if it is not one."""
        rows, columns = self.values.shape
        marked = bool(
            re.search(r"(?i)\*\s*CLOAD|nodal loads", self.comments)
            or re.search(r"(?i)_LOAD\d+\.mtx", self.label)
            or (by_node and _COLUMN_LABEL.fullmatch("".join(self.header[1:2])))
        )
        fits = by_node and columns == 3 and size not in (rows, columns)
        if columns not in (2, 3) or not (marked or fits):
            return None
        if len(re.findall(r"(?i)\*\s*CLOAD", self.comments)) > 1 or "imag" in self.comments.lower():
            raise InputError(
                f"{self.label} holds several loads, or a complex one. Export one real load."
            )
        with reading(self.label):
            pairs = whole_numbers(self.values[:, :-1], "indices").reshape(rows, -1)
        pairs = np.pad(pairs, [(0, 0), (0, 3 - columns)])
        return Labelled(pairs, np.zeros(rows, int), self.values[:, -1])

    def square(self, name: str, size: int = 0, dofs: Array | None = None) -> Matrix:
        """As the square matrix of this name; with at least this size, or on these `dofs`."""
        rows, columns = self.values.shape
        if not self.lists_entries:
            if self.is_triplets and rows == columns and self.values[:, :-1].all():
                raise InputError(
                    f"it could be a dense {rows}×{rows} matrix or {rows} triplets. Use Matrix "
                    "Market."
                )
            return self.values if rows == columns and not self.has_row_labels else self.full(name)
        if columns == 5:
            entries = self.labelled()
            matrix = entries.on(all_dofs([entries]) if dofs is None else dofs, name)
        else:
            size = max(size, int(self.values[:, :2].max()))
            matrix = from_triplets(
                self.values[:, 0], self.values[:, 1], self.values[:, 2], (size, size), 1
            )
        if name in _SYMMETRIC and (bare := _rows_without_diagonal(matrix)).size:
            warn(
                f"{self.label} couples row {bare[0] + 1} of {name}, but gives it no diagonal "
                "entry. The file may be truncated."
            )
        if (matrix.row > matrix.col).any() == (matrix.row < matrix.col).any():
            return matrix
        if columns == 5 or self._is_abaqus:  # it writes one triangle of what is symmetric
            return mirrored(matrix)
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
    comments = re.findall(r"^[ \t]*[*#%].*", text, re.M)
    if not lines or re.search(r"[\x00-\x08]", text):
        raise InputError(
            "it holds no numbers." if not lines else "its format is not one that is known."
        )
    rows, decimal_comma = _split(lines)
    while all(len(cells) > 1 and not cells[-1] for _, cells in rows):  # a separator ends each line
        rows = [(k, cells[:-1]) for k, cells in rows]
    if decimal_comma:
        _refuse_mixed_marks(rows, ";" in text)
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
    if skip and None not in parsed[start - 1][1:]:  # or else a row of data lacks its first number
        labels = [row[0] for row in parsed[start:] if row[0] is not None]
        if any(x % 1 for x in labels) or (np.diff(labels) <= 0).any():
            raise not_a_number(rows[start - 1][0], "")
    for (line_number, cells), row in zip(rows[start:], parsed[start:], strict=True):
        if None in row[skip:]:
            raise not_a_number(line_number, cells[row.index(None, skip)])
        if len(row) != len(parsed[start]):
            whole = map(",".join, (rows[start][1], cells))
            grouped = any(re.search(r"\d,\d{3}(?!\d)", line) for line in whole) and "," in text
            hint = " If a comma separates thousands, remove it." if grouped else ""
            raise InputError(
                f"line {line_number} has {len(row)} numbers, but the first row has "
                f"{len(parsed[start])}.{hint}"
            )
    _refuse_cut_number(text, rows[start:])
    values = np.array([row[skip:] for row in parsed[start:]], dtype=float)
    counting = values.shape[1] > 5 and len(values) > 1 and (np.diff(values[0]) == 1).all()
    if not start and counting and values[0, 0] in (0, 1):
        raise InputError(
            "its first row counts the columns, so it could be a header or data. Remove it if it "
            "is a header, or put a header of words above it."
        )
    numbered = rows[0][1] == [str(k) for k in range(max(values.shape[1], 3))]
    if numbered and len(rows) > 1 and all("." in cell for _, cells in rows[1:] for cell in cells):
        warn(f"The first row of {label} is read as data, though it looks like pandas's header.")
    header = rows[start - 1][1][skip:] if start else _commented_header(comments, values.shape[1])
    return Table(values, label, tuple(header), "\n".join(comments))


def _commented_header(comments: list[str], columns: int) -> list[str]:
    """NumPy puts a # before its header, and people head a column of numbers with one."""
    line = comments[-1].strip() if comments else ""
    for text in (line, line.lstrip("#% ")):
        if len(cells := re.split(r"\s*[,;]\s*|\s+", text)) == columns:
            return cells
    return []


def _rows_without_diagonal(matrix: Matrix) -> Array:
    """The rows of a COO matrix that are coupled to others, and have no diagonal entry."""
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


def _refuse_mixed_marks(rows: list[Row], has_semicolons: bool) -> None:
    numeric = [
        (k, cell) for k, cells in rows for cell in cells if re.fullmatch(r"[\d.,eEdD+-]+", cell)
    ]
    commas = [(k, cell) for k, cell in numeric if "," in cell]
    if commas and not has_semicolons and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"line {commas[0][0]} holds {commas[0][1]!r}, whose comma could separate thousands. "
            "Write the numbers with decimal points and no separators."
        )
    if commas:
        for line_number, cell in numeric:
            if "." in cell:
                raise InputError(
                    f"line {line_number} holds {cell!r} in a file with decimal commas. Remove "
                    "thousands separators, and use one decimal mark throughout."
                )
