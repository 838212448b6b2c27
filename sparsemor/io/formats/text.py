"""Text as people's tools write it, and the numbers in it."""

import codecs
import io
import re

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORTRAN = str.maketrans({"D": "e", "d": "e", "\u2212": "-", "\xa0": " "})
# Fortran drops the letter of an exponent with three digits: 0.5-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:e([+-]?\d+)|(?<=\d)([+-]\d{3}))?|[+-]?(?:nan|inf|infinity)",
    re.I | re.A,
)


def decode(data: bytes) -> str:
    """Text with plain newlines. Bytes that are not UTF-8 are read as Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and len(data) > 3 and b"\0\0" in (data[0:4:2], data[1:4:2]):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def number(token: str) -> float | None:
    """The value of a number in C or Fortran notation; None if it is not one."""
    match = _NUMBER.fullmatch(token.translate(_FORTRAN).strip())
    if match is None:
        return None
    return float(f"{match[1]}e{match[3]}" if match[3] else match[0])


def number_rows(text: str, first_line: int = 1) -> Array:
    """A table of numbers separated by white space. Blank lines and comments are passed over."""
    if not re.search(r"^[ \t]*[^%#\s]", text, re.M):
        return np.zeros((0, 0))
    try:
        return np.loadtxt(io.StringIO(text.translate(_FORTRAN)), comments="%", ndmin=2)
    except ValueError:
        pass
    rows: list[list[float | None]] = []  # the slow way, which can name the line at fault
    for line_number, line in enumerate(text.split("\n"), first_line):
        if tokens := re.split("[%#]", line)[0].split():
            rows.append([number(token) for token in tokens])
            if None in rows[-1]:
                raise not_a_number(line_number, tokens[rows[-1].index(None)])
            if len(tokens) != len(rows[0]):
                raise InputError(
                    f"line {line_number} has {len(tokens)} numbers, but the lines before it have "
                    f"{len(rows[0])}. The file may be truncated."
                )
    return np.array(rows, dtype=float).reshape(len(rows), -1)


def not_a_number(line_number: int, token: str) -> InputError:
    if not token.strip():
        return InputError(
            f"line {line_number} has an empty cell where a number should be. Write 0 for zero."
        )
    grouped = re.fullmatch(r"[+-]?\d{1,3}(?:[,.'’_ \xa0\u202f]\d{3})+(?:[.,]\d+)?", token.strip())
    hint = " Remove the separators of thousands." if grouped else ""
    return InputError(f"line {line_number} holds {token[:40]!r} where a number should be.{hint}")
