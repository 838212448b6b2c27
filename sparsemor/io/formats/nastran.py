"""Nastran's OUTPUT4 files, through pyYeti, and DMIG cards; and the roles of their matrices."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import Contents, Entry, loaded
from sparsemor.io.formats import dmig
from sparsemor.io.formats.extras import as_file, library

DMIG = re.compile(r"^DMIG[ *,\t]", re.I | re.M)
_OP4_TEXT = re.compile(rb"(?:[ \d-]{8}|[ \d-]{16}){2}[ \d-]{7}\d {7}[1-4][A-Za-z]")

# Nastran names a matrix by its kind and by the set of DOFs that it is on: KAA is the stiffness
# on the a-set, and PA the load. An X is added in a punch file. The words belong to no set.
_SET = "(?P<set>[GJNFALDHX])"
_SQUARE = f"(?:{_SET}(?P=set)X?|2GG|2PP|MAT)"
_ROLES = {
    "K": re.compile(f"K{_SQUARE}|STIFF?|STIFFNES"),
    "M": re.compile(f"M{_SQUARE}|MASS"),
    "D": re.compile(f"B{_SQUARE}|DAMP|DAMPING"),
    "Kloss": re.compile(f"K4{_SQUARE}"),
    "B": re.compile(f"P{_SET}X?|P2G"),
}
# Other programs add any letters, as in KRED or MCB. Such a name counts if it has no rival.
_LOOSE_ROLES = {
    "K": re.compile(r"K(?!4)\w+|STIF\w*"),
    "M": re.compile(r"M(?!APPING)\w+"),
    "D": re.compile(r"B[A-Z2]{2}\w*|DAMP\w*"),
    "B": re.compile(r"P(?!HI|SI)[A-Z]\w*"),
}
_DAMPING = re.compile(r"B(?:([A-Z])\1|2GG|VIS|DAM|DMP|RED|CB)\w*|DAMP\w*")
# The names under which sparsemor writes the parts that Nastran has no name for.
_OURS = {"FEEDTHRU": "feedthrough", "CPT": "C", "CVT": "Cv"}
_LIKE_A_ROLE = re.compile(r"(?:[KMB]|STIF|DAMP)\w+")
# EXTSEOUT writes these too. They recover results or serve the assembly, and are no part of a model.
_AUXILIARY = re.compile(r"M(?:UG|ES|EF|EE|QG|QMG|GPF|KQG)\w*|[KM]ASMX")


def is_op4(head: bytes) -> bool:
    """A binary file starts with a Fortran record of four integers and a name."""
    markers = (size.to_bytes(4, order) for size in (24, 48) for order in ("little", "big"))
    return bool(_OP4_TEXT.match(head)) or any(
        head[:4] == m == head[4 + max(m) : 8 + max(m)] for m in markers
    )


def read_op4(blob: Blob) -> Contents:
    op4 = library("pyyeti.nastran.op4", "a Nastran OP4 file", "nastran")
    with as_file(blob, ".op4") as path:
        names, values, *_ = op4.load(path, into="list", sparse=True)
    pairs = list(zip(map(str.upper, names), values, strict=True))
    matrices = dict(pairs)
    contents = {name: loaded(matrix) for name, matrix in pairs}
    for name in {name for name, matrix in pairs if matrices[name] is not matrix}:
        contents[name] = Entry(partial(_refuse, f"it holds several matrices {name}. Write one."))
    # EXTSEOUT writes a 1×1 matrix in the place of one that the model does not have.
    largest = max((matrix.shape[0] for matrix in values), default=0)
    present = [name for name, matrix in pairs if matrix.shape != (1, 1) or largest == 1]
    present += _OURS.keys() & matrices.keys()
    roles = _by_name(dict.fromkeys(present), {})
    size = matrices[roles["K"]].shape if "K" in roles else None
    others = [name for name in present if matrices[name].shape == size and matrices[name].nnz]
    entries = {role: replace(contents[name], origin=name) for role, name in roles.items()}
    return _with_roles(contents, entries, partial(_warn_of, others, roles.values()))


def read_dmig(text: str) -> Contents:
    deck = dmig.Deck.of(text)
    contents = {name: Entry(partial(dmig.matrix, name, c)) for name, c in deck.cards.items()}
    terms = {role: [(1.0, name)] for role, name in _by_name(contents, deck.selected).items()}
    terms |= deck.selected

    def combined(scaled: list[tuple[float, str]]) -> Any:
        if deck.objections:
            _refuse(f"{deck.objections[0]} Remove it, or name each matrix as FILE:NAME.")
        if missing := [name for _, name in scaled if name not in contents]:
            _refuse(f"its case control selects {missing[0]}, but no DMIG card has that name.")
        return dmig.combination([(factor, contents[name].load()) for factor, name in scaled])

    entries = {}
    for role, listed in terms.items():
        scaled = [(factor * deck.factors.get(role, 1.0), name) for factor, name in listed]
        origin = " + ".join(name if k == 1 else f"{k:g} {name}" for k, name in scaled)
        entries[role] = Entry(partial(combined, scaled), origin=origin or "the case control")
    used = [name for listed in terms.values() for _, name in listed]
    return _with_roles(contents, entries, partial(_warn_of, contents, used))


def _by_name(
    names: Collection[str], selected: dict[str, list[tuple[float, str]]]
) -> dict[str, str]:
    """Nastran's own names come first. Beside those, damping needs a name that says so."""
    roles = _by_set(names, selected)
    is_complete = {"K", "M"} <= {*roles, *selected}
    used = {*roles.values(), *(name for terms in selected.values() for _, name in terms)}
    free = [name for name in names if name not in used and not _AUXILIARY.fullmatch(name)]
    for role, rule in _LOOSE_ROLES.items():
        found = list(filter((_DAMPING if role == "D" and is_complete else rule).fullmatch, free))
        is_open = role not in {*roles, *selected}
        if is_open and len(found) == 1 and not _ROLES[role].fullmatch(found[0]):
            roles[role] = found[0]
    return roles | {role: name for name, role in _OURS.items() if name in names}


def _by_set(names: Collection[str], filled: Collection[str]) -> dict[str, str]:
    """For each role, the one matrix that has a name for it, on the set of the stiffness."""
    found = {
        role: [match for match in map(rule.fullmatch, names) if match]
        for role, rule in _ROLES.items()
        if role not in filled
    }
    sets = {match["set"] for match in found.get("K", [])}
    if len(sets) > 1:  # the set that has a mass too
        sets &= {match["set"] for match in found.get("M", [])}
    fitting = {
        role: [m[0] for m in matches if not sets or None in sets or m["set"] in (*sets, None)]
        for role, matches in found.items()
    }
    return {role: names[0] for role, names in fitting.items() if len(names) == 1}


def _with_roles(contents: Contents, roles: Contents, warn_of_rest: Callable[[], None]) -> Contents:
    """Each matrix under its own name; and if the file holds a structure, under ours too."""
    if not {"K", "M"} <= roles.keys():
        return contents

    def stiffness() -> Any:
        value = roles["K"].load()
        warn_of_rest()
        return value

    # A matrix that has one of our names keeps it, but the deck may have scaled a K or an M.
    return roles | contents | {"M": roles["M"], "K": replace(roles["K"], load=stiffness)}


def _warn_of(names: Iterable[str], used: Iterable[str]) -> None:
    for name in names:
        if name.startswith("K4") and name not in used:
            warn(
                f"{name} is structural damping on another set than K, and is left out. If it "
                f"belongs to K, say so with --matrix Kloss=FILE:{name}."
            )
        elif name not in used and _LIKE_A_ROLE.fullmatch(name) and not _AUXILIARY.fullmatch(name):
            warn(
                f"The matrix {name} is left out, since its name gives it no role of its own. If it "
                f"is the damping, say so with --matrix D=FILE:{name}."
            )


def _refuse(cause: str) -> None:
    raise InputError(cause)
