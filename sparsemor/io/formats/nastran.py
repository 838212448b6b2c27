"""Nastran's OUTPUT4 files and DMIG cards, through pyYeti."""

import re
from typing import Any

import numpy as np

from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import Contents, loaded
from sparsemor.io.formats.extras import as_file, library
from sparsemor.io.numbering import Labelled

DMIG = re.compile(r"^DMIG[ *,\t]", re.I | re.M)
_OP4_TEXT = re.compile(rb"(?:[ \d-]{8}|[ \d-]{16}){2}[ \d-]{7}\d {7}[1-4][A-Za-z]")
# Nastran's KAA, MAAX and BGG are stiffness, mass and damping, and PAX is a load. K4AA is not K.
_ROLES = {
    "K": r"K(?!4)\w+|STIF\w*",
    "M": r"M(?!UG)\w+",
    "D": r"B(?:[A-Z2]){2}\w*|DAMP\w*",
    "B": r"P[A-Z]\w*",
}
_SYMMETRIC, _SQUARE = 6, 1


def is_op4(head: bytes) -> bool:
    """A binary file starts with a Fortran record of four integers and a name."""
    markers = (size.to_bytes(4, order) for size in (24, 48) for order in ("little", "big"))
    return bool(_OP4_TEXT.match(head)) or any(
        head[:4] == m == head[4 + max(m) : 8 + max(m)] for m in markers
    )


def read_op4(blob: Blob) -> Contents:
    op4 = library("pyyeti.nastran.op4", "a Nastran OP4 file", "nastran")
    with as_file(blob, ".op4") as path:
        names, matrices, *_ = op4.load(path, into="list", sparse=True)
    if len(set(names)) < len(names):
        raise InputError("it holds several matrices of one name. Write one of each.")
    return _with_roles(dict(zip(map(str.upper, names), matrices, strict=True)))


def read_dmig(text: str) -> Contents:
    bulk = library("pyyeti.nastran.bulk", "a Nastran file of DMIG cards", "nastran")
    forms: dict[str, int] = {}
    entries: dict[str, list[list[Any]]] = {}
    for fields in _dmig_cards(text):
        name = fields[0].upper()
        card: list[Any] = [name, *(bulk.nas_sscanf(field or "0") for field in fields[1:])]
        if None in card:
            raise InputError(f"DMIG {name} holds {fields[card.index(None)]!r}, which is no number.")
        if name not in forms:
            if card[1] or card[3] > 2:
                raise InputError(f"DMIG {name} is complex, or lacks its header card.")
            forms[name], entries[name] = card[2], []
            continue
        rest = [*card[4:], 0, 0, 0]
        terms = (rest[k : k + 3] for k in range(0, len(card) - 4, 4))
        entries[name] += [[*term, card[1], card[2]] for term in terms if term[0]]
    return _with_roles({name: _labelled(name, rows, forms[name]) for name, rows in entries.items()})


def _dmig_cards(text: str) -> list[list[str]]:
    """The data fields of each. pyYeti's reader ends a card at a comment or a change of format."""
    cards: list[list[str]] = []
    fields: list[str] = []
    for line in text.split("\n"):
        if not (line := line.partition("$")[0].rstrip()):
            continue
        if re.match(r"(?i)\s*include\b", line):
            raise InputError("it includes another file. Join their DMIG cards in one file.")
        free, line = line.split(","), line.expandtabs(8)
        head = (free[0] if len(free) > 1 else line[:8]).strip()
        count = 4 if "*" in head else 8
        row = [line[k : k + 64 // count] for k in range(8, 72, 64 // count)]
        if len(free) > 1:  # its last field may mark a continuation
            row = free[1 : count + 1] if len(free) <= count + 2 else free[1:]
        if head.upper() == "ENDDATA":
            break
        if head[:1] not in ("", "+", "*"):
            fields = []
            cards += [fields] * (head.upper().rstrip("* ") == "DMIG")
        fields += [""] * (-len(fields) % count) + [field.strip() for field in row]
        fields += [""] * (-len(fields) % count)
    return cards


def _labelled(name: str, rows: list[list[Any]], form: int) -> Labelled:
    table = np.array(rows, dtype=float).reshape(-1, 5)
    left, values, right = table[:, :2].astype(int), table[:, 2], table[:, 3:].astype(int)
    if form == _SQUARE:
        return Labelled(left, right, values)
    if form != _SYMMETRIC:
        return Labelled(left, np.unique(right, axis=0, return_inverse=True)[1].ravel(), values)
    off = (left != right).any(axis=1)
    both = np.vstack([np.hstack([left, right]), np.hstack([right, left])[off]])
    if len(np.unique(both, axis=0)) < len(both):
        raise InputError(
            f"DMIG {name} is symmetric, but gives an entry twice, or in both triangles."
        )
    return Labelled(both[:, :2], both[:, 2:], np.append(values, values[off]))


def _with_roles(matrices: dict[str, Any]) -> Contents:
    """Each under its own name; and if the file holds a structure, under ours too."""
    found = {
        role: [name for name in matrices if re.fullmatch(rule, name)]
        for role, rule in _ROLES.items()
    }
    contents = {name: loaded(matrix) for name, matrix in matrices.items()}
    if len(found["M"]) != 1 or len(found["K"]) != 1:
        return contents
    if structural := [name for name in matrices if name.startswith("K4")]:
        warn(f"{structural[0]} is structural damping, which has no form in time, and is left out.")
    if len(found["D"]) > 1:
        warn(
            f"{' and '.join(found['D'])} could each be the damping. Name one, as --matrix "
            "D=FILE:NAME."
        )
    return {role: contents[names[0]] for role, names in found.items() if len(names) == 1} | contents
