"""The matrices on Nastran's DMIG cards, and what the rest of the deck says about them."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.io.formats.extras import library
from sparsemor.io.numbering import Labelled

_SQUARE, _RECTANGULAR, _SYMMETRIC = 1, (2, 9), 6
#: The commands of the case control that select matrices, and the parameters that scale them.
_SELECTING = {"K2GG": "K", "M2GG": "M", "B2GG": "D", "P2G": "B"}
_SCALING = {"CK2": "K", "CM2": "M", "CB2": "D", "CP2": "B"}
#: Further parameters that change the model, with the values at which they do not.
_NEUTRAL = {"CK3": 1, "CM3": 1, "WTMASS": 1, "G": 0, "ALPHA1": 0, "ALPHA2": 0}
_CHANGING_COMMAND = re.compile(r"(?:[KMB]2PP|K42GG|A2GG|TFL|SPC|MPC|SDAMP\w*|STATSUB)\s*[=(]")
#: Cards that add nothing to the matrices: geometry, sets, tables, loads and settings. A material
#: or a property acts only through an element, which is refused.
_IDLE_CARD = re.compile(
    r"BEGIN.*|[SE]POINT|CORD\w+|(?:SE)?[ABCQU]SET1?|BND(?:FIX|FREE?)1?|EXTRN|DTI|DMI|"
    r"SE(?:BULK|CONCT|LABEL|LOC)|SET[13]|EIG\w+|FREQ\d?|TSTEP|TABLE\w+|MDLPRM|"
    r"[RT]LOAD[12]|[DS]?LOAD|DAREA|(?:R?FORCE|MOMENT)[12]?|GRAV|ACCEL1?|LSEQ|DELAY|DPHASE|TEMPD?|"
    r"RANDPS|TAB(?:RND1|DMP1)|TSTEPNL|NLPARM|ECHOO(?:N|FF)|USET1?|SUPORT1?|MAT\w+|"
    r"P\w+|TIC|SESET1?|DESVAR|DCON\w+|DRESP\d|DV[CGMP]REL\d|DOPTPRM|DEQATN|DTABLE"
)
#: Cards that act only if the case control selects them, which is refused.
_SELECTED_CARD = re.compile(r"SPC[1D]?|MPC|[SM]PCADD|TF")
_PUNCHED_END = re.compile(r"\.\d+[ED][-+]\d\d$")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:(?:[ED][-+]?|[-+])\d+)?", re.A)
_TERM = re.compile(r"(?:([^*]+)\*)?([A-Z]\w*)")


@dataclass
class Deck:
    #: For each matrix, the data fields of its cards after the name.
    cards: dict[str, list[list[str]]] = field(default_factory=lambda: defaultdict(list))
    #: For a role that the case control fills, its matrices and their factors.
    selected: dict[str, list[tuple[float, str]]] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)
    #: What would change the model and is not applied. Single matrices can be read in spite of it.
    objections: list[str] = field(default_factory=list)
    _number: Callable[[str], float | None] = field(default_factory=lambda: _number_reader())

    @classmethod
    def of(cls, text: str) -> "Deck":
        _require_whole_last_number(text)
        deck, text = cls(), re.sub(r"\$.*", "", text).upper()
        if re.search(r"^\s*INCLUDE\b", text, re.M):
            raise InputError("it includes another file. Join their DMIG cards in one file.")
        start = re.search(r"^[ \t]*BEGIN[ \t]+BULK.*", text, re.M)
        for line in re.sub(r",[ \t]*\n", ",", text[: start.start() if start else 0]).split("\n"):
            deck._command(line.strip())
        is_whole = re.search(r"^[ \t]*CEND\b", text, re.M)
        for name, fields in _cards(text[start.end() if start else 0 :]):
            if name == "DMIG":
                deck.cards[fields[0]].append(fields[1:])
            elif name == "PARAM":
                deck._parameter(fields)
            elif name in ("GRID", "GRDSET"):
                if "".join(fields[6:7]):
                    deck._object(f"{name} {fields[0]} has a permanent constraint, which")
            elif not (_IDLE_CARD.fullmatch(name) or (is_whole and _SELECTED_CARD.fullmatch(name))):
                deck._object(f"its card {name!r}")
        return deck

    def _object(self, what: str) -> None:
        self.objections.append(f"{what} could change the model, and is not applied.")

    def _command(self, line: str) -> None:
        command, _, value = "".join(line.split()).partition("=")
        if command in _SELECTING:
            terms = [_TERM.fullmatch(term) for term in re.split(r",|(?<![\d.][ED])\+", value)]
            found = [(self._number(term[1] or "1"), term[2]) for term in terms if term]
            known = [(factor, name) for factor, name in found if factor is not None]
            is_same = self.selected.setdefault(_SELECTING[command], known) == known
            # A matrix that is called B would also be taken for the inputs.
            clashes = any(len(name) == 1 and name != _SELECTING[command] for _, name in known)
            if len(known) < len(terms) or not is_same or clashes:
                self._object(f"its command {line!r}")
        elif re.match(r"PARAM\b", line):
            self._parameter(re.split(r"\s*[\s,=]\s*", line)[1:])
        elif _CHANGING_COMMAND.match(line):
            self._object(f"its command {line!r}")

    def _parameter(self, fields: list[str]) -> None:
        name, real, imaginary = (*fields, "", "", "")[:3]
        value = self._number(real) if real and self._number(imaginary) == 0 else None
        if name in _SCALING:
            if value is None or self.factors.setdefault(_SCALING[name], value) != value:
                self._object(f"PARAM {name} is complex or given twice, and so")
        elif name in _NEUTRAL and value != _NEUTRAL[name]:
            self._object(f"PARAM {name}")


def _require_whole_last_number(text: str) -> None:
    """In a punch file each line of terms ends in a full exponent, and so must an unended last."""
    *lines, last = text[-2000:].upper().split("\n")
    terms = [line.rstrip() for line in lines[1:] if line.startswith("*")]
    is_cut = last.startswith("*") and "$" not in last and not _PUNCHED_END.search(last.rstrip())
    if is_cut and terms and all(map(_PUNCHED_END.search, terms)):
        raise InputError("its last line is cut short, so it is truncated.")


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """The name and the data fields of each card, in small, large or free format."""
    name, fields = "", list[str]()
    for line in text.split("\n"):
        if not (line := line.rstrip()):
            continue
        free, line = line.split(","), line.expandtabs(8)
        head = (free[0] if len(free) > 1 else line[:8]).strip()
        count = 4 if "*" in head else 8
        row = [line[k : k + 64 // count] for k in range(8, 72, 64 // count)]
        if len(free) > 1:  # its last field may mark a continuation
            row = free[1 : count + 1] if len(free) <= count + 2 else free[1:]
        if head == "ENDDATA":
            break
        if head[:1] not in ("", "+", "*"):
            if name:
                yield name, fields
            name, fields = head.rstrip("* "), []
        elif not name:
            raise InputError(f"its first card, {line[:30]!r}, continues none.")
        fields += [""] * (-len(fields) % count) + [field.strip() for field in row]
        fields += [""] * (-len(fields) % count)
    if name:
        yield name, fields


def matrix(name: str, cards: list[list[str]]) -> Labelled:
    """From its header card and its column cards, in any order."""
    number = _number_reader()

    def checked(field: str) -> float:
        if (value := number(field)) is None:
            raise InputError(f"DMIG {name} holds {field!r}, which is no number.")
        return value

    numeric = [[*map(checked, fields), *[0.0] * 7] for fields in cards]
    headers, columns = [c for c in numeric if not c[0]], [c for c in numeric if c[0]]
    if len(headers) != 1:
        raise InputError(f"DMIG {name} must have one header card, but has {len(headers)}.")
    _, form, kind, _, is_polar, _, width = headers[0][:7]
    # Each term is a node, a DOF, a real part and an imaginary part.
    terms = [[*c[k : k + 4], *c[:2]] for c in columns for k in range(3, len(c) - 7, 4)]
    table = np.array(terms, dtype=float).reshape(-1, 6)
    table = table[table[:, :4].any(axis=1)]
    if kind <= 2 and (is_polar or table[:, 3].any()):
        raise InputError(f"DMIG {name} has imaginary parts or phases, but its type is real.")
    labels, values = table[:, [0, 1, 4, 5]], table[:, 2]
    if is_polar:  # an amplitude, and a phase in degrees
        values = values * np.exp(1j * np.radians(table[:, 3]))
    elif kind > 2:
        values = values + 1j * table[:, 3]
    if (labels % 1).any() or (labels[:, 0] < 1).any() or any(c[2] for c in columns):
        raise InputError(f"DMIG {name} has a value in the wrong field.")
    labels = labels.clip(-1, 2**62).astype(np.int64)
    if form == _SYMMETRIC:
        off = (labels[:, :2] != labels[:, 2:]).any(axis=1)
        labels = np.vstack([labels, np.roll(labels[off], 2, axis=1)])
        values = np.append(values, values[off])
    if len(np.unique(labels, axis=0)) < len(labels):
        both = ", or in both triangles though it is symmetric" if form == _SYMMETRIC else ""
        raise InputError(f"DMIG {name} gives an entry twice{both}.")
    if form in (_SQUARE, _SYMMETRIC):
        return Labelled(labels[:, :2], labels[:, 2:], values)
    if form not in _RECTANGULAR:
        raise InputError(f"DMIG {name} has the form {form:g}, but only 1, 2, 6 and 9 exist.")
    given = sorted({(int(c[0]), int(c[1])) for c in columns})
    places = _column_numbers(name, given, int(width))
    at = np.array([places[node, degree] for node, degree in labels[:, 2:].tolist()], np.int64)
    return Labelled(labels[:, :2], at, values, int(width) or len(given))


def _column_numbers(
    name: str, given: list[tuple[int, int]], width: int
) -> dict[tuple[int, int], int]:
    """With NCOL, GJ is the column's number if it can be. Otherwise the columns are only sorted."""
    numbers = [node for node, _ in given]
    if width and len(given) > width:
        raise InputError(f"DMIG {name} has {len(given)} columns, but its header says {width}.")
    if len(set(numbers)) == len(numbers) and all(1 <= k <= width for k in numbers):
        return {column: column[0] - 1 for column in given}
    return {column: k for k, column in enumerate(given)}


def _number_reader() -> Callable[[str], float | None]:
    """Nastran may leave out the letter of an exponent, as in 1.5-3. A blank field is zero."""
    scan = library("pyyeti.nastran.bulk", "a Nastran file of DMIG cards", "nastran").nas_sscanf

    def number(field: str) -> float | None:
        if not _NUMBER.fullmatch(field):
            return None if field else 0.0
        value = scan(field)
        return float(value) if value is not None and math.isfinite(value) else None

    return number


def combination(terms: list[tuple[float, Labelled]]) -> Labelled:
    matrices = [matrix for _, matrix in terms]
    if len({matrix.is_square for matrix in matrices}) > 1:
        raise InputError("its case control adds a square matrix to a rectangular one.")
    values: Array = np.concatenate([factor * matrix.values for factor, matrix in terms])
    return Labelled(
        np.concatenate([matrix.rows for matrix in matrices]),
        np.concatenate([matrix.columns for matrix in matrices]),
        values,
        max(matrix.width for matrix in matrices),
    )
