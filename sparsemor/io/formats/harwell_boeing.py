"""Harwell-Boeing, as Ansys writes it: one triangle, a fifth header line and a right-hand side."""

import re

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.io.contents import UNNAMED, Contents, from_compressed, loaded, mirrored
from sparsemor.io.formats.text import not_a_number, number, number_rows

HEADER = re.compile(
    r"[^\n]*\n[ \t]*((?:\d+[ \t]+){3,4}\d+)[ \t]*\n"
    r"[ \t]*([RCPI][SUHZR][AE])((?:[ \t]+\d+){3,4})[ \t]*\n([^\n]*\([^\n]*)\n",
    re.I | re.A,
)


def read(text: str) -> Contents:
    """The matrix, and "rhs" if the file has a full right-hand side."""
    header = HEADER.match(text)
    assert header is not None
    kind = header[2].upper()
    if kind[0] not in "RI" or kind[2] != "A":
        raise InputError(f"it is Harwell-Boeing of type {kind}; only real assembled ones are read.")
    cards = [*map(int, header[1].split()), 0][1:5]
    rows, columns, entries = map(int, header[3].split()[:3])
    widths = [int(width) for width in re.findall(r"[IEDFG](\d+)", header[4], re.I)]
    if len(widths) < 3 or 0 in widths:
        raise InputError("its fourth line does not give the formats of the three sections.")
    lines = [line for line in text[header.end() :].split("\n") if line.strip()]
    rhs_header = lines.pop(0).split() if cards[3] and lines else []
    if len(lines) < sum(cards):
        raise InputError(
            f"its header promises {sum(cards):,} lines of data, but it holds {len(lines):,}. The "
            "file is truncated."
        )
    starts, first = np.cumsum([0, *cards]), 5 + bool(rhs_header)
    sections = [
        _section(lines[starts[k] : starts[k + 1]], widths[k], count, first + starts[k])
        for k, count in enumerate((columns + 1, entries, entries))
    ]
    if sections[0][-1] != entries + 1:
        raise InputError("its last column pointer does not match its number of entries.")
    matrix = from_compressed(sections[0], sections[1], sections[2], (rows, columns), 1, False)
    sign = {"S": 1, "H": 1, "Z": -1}.get(kind[1], 0)
    contents = {UNNAMED: loaded(mirrored(matrix, sign) if sign else matrix)}
    if len(rhs_header) > 1 and rhs_header[0].upper() == "F" and rhs_header[1].isdigit():
        count = rows * int(rhs_header[1])
        rhs = _section(
            lines[starts[3] : starts[4]], widths[min(3, len(widths) - 1)], count, first + starts[3]
        )
        contents["rhs"] = loaded(rhs.reshape((rows, -1), order="F"))
    return contents


def _section(lines: list[str], width: int, count: int, first_line: int) -> Array:
    """Numbers apart by white space or, where they touch, in fields of fixed width."""
    tokens = " ".join(lines).split()
    if len(tokens) == count:
        return number_rows("\n".join(tokens), first_line).ravel()
    values = []
    for line_number, line in enumerate(lines, first_line):
        for start in range(0, len(line.rstrip()), width):
            values.append(number(line[start : start + width]))
            if values[-1] is None:
                raise not_a_number(line_number, line[start : start + width])
    if len(values) != count:
        raise InputError(
            f"the section from line {first_line} holds {len(values):,} numbers, not {count:,}."
        )
    return np.array(values, dtype=float)
