"""Degrees of freedom that are picked by their node, as in 17:3, 17:UZ or 17:*."""

import numbers
import re
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError

#: The numbers of Abaqus and Nastran for the names of Ansys.
DOF_NUMBERS = {
    "ux": 1, "uy": 2, "uz": 3, "rotx": 4, "roty": 5, "rotz": 6, "pres": 8, "volt": 9, "temp": 11,
    "nt": 11,
}  # fmt: skip
_PATTERN = re.compile(
    r"(?:(v|velocity|a|acceleration)\()?\s*(-?\d+|\*)\s*[:.,/ ]\s*(\w+|\*)\s*\)?", re.I
)


def scalar_points(size: int) -> Array:
    """The labels of rows that have no nodes: row k is the scalar point k + 1, with the DOF 0."""
    return np.column_stack([np.arange(1, size + 1), np.zeros(size, int)])


def checked_dofs(dofs: Any, size: int) -> Array | None:
    pairs = None if dofs is None else np.array(dofs)
    if pairs is not None and (pairs.shape != (size, 2) or pairs.dtype.kind not in "iu"):
        raise InputError(
            f"dofs needs a node and a DOF, as whole numbers, for each of {size:,} rows."
        )
    return pairs if pairs is None else pairs.astype(np.int64)


def fitting(pattern: str, dofs: Array) -> tuple[Array, Array, int]:
    """Masks of the pairs that a pattern names and of those at its node, and its time derivative."""
    match = _PATTERN.fullmatch(pattern)
    number = (DOF_NUMBERS.get(match[3].lower()) or match[3]) if match else ""
    if not match or not re.fullmatch(r"\d{1,9}|\*", str(number)) or len(match[2]) > 15:
        raise InputError(
            f"{pattern!r} is not NODE:DOF, such as 17:3, 17:UZ or 17:*, nor v(17:3) for a "
            "velocity or a(17:3) for an acceleration."
        )
    fits = [
        np.full(len(dofs), True) if x == "*" else column == int(x)
        for x, column in zip((match[2], str(number)), dofs.T, strict=True)
    ]
    if number == "0" and not fits[1].any():  # CalculiX has both numbers for a temperature
        fits[1] = dofs[:, 1] == DOF_NUMBERS["temp"]
    return fits[0] & fits[1], fits[0], " va".index((match[1] or " ")[0].lower())


def named_rows(pattern: str, dofs: Array) -> tuple[Array, int]:
    """The rows that a pattern names, and the order of the time derivative that it asks for."""
    fits, at_node, derivative = fitting(pattern, dofs)
    if not (found := np.flatnonzero(fits)).size:
        has = ", ".join(map(str, dofs[at_node, 1][:12])) or "none; it may be a support"
        raise InputError(f"The model has no row for {pattern}. The DOFs of that node: {has}.")
    if len(np.unique(dofs[found], axis=0)) < len(found):
        raise InputError(
            f"Several rows stand for {pattern}, as where CalculiX expands a beam or a shell "
            "into solids. Such a node can be a port if the deck lies beside the matrices, but it "
            "cannot be kept."
        )
    return found, derivative


def kept_rows(keep: Any, size: int, dofs: Array | None) -> tuple[int, ...]:
    """The rows of `keep`, in its order: indices from 0, patterns, or pairs of node and DOF."""
    items = [keep] if isinstance(keep, str | numbers.Integral) else keep
    if not hasattr(items, "__iter__") or isinstance(items, set | frozenset):
        raise InputError(f"keep must be a list of rows or of NODE:DOF, but it is {keep!r}.")
    rows: list[int] = []
    for item in items:
        if isinstance(item, numbers.Integral) and not isinstance(item, bool):
            if not 0 <= int(item) < size:
                raise InputError(f"keep names row {item}, but M has the rows 0 to {size - 1}.")
            rows.append(int(item))
            continue
        pattern = "{}:{}".format(*item) if np.shape(item) == (2,) else item
        if not isinstance(pattern, str):
            raise InputError(f"keep holds {item!r}, which is neither a row nor NODE:DOF.")
        if dofs is None:
            raise InputError(
                f"keep names {pattern}, but the rows have no nodes. Give them by index."
            )
        found, derivative = named_rows(pattern, dofs)
        if derivative:
            raise InputError(f"keep names {pattern}, but only displacements can be kept.")
        rows += found.tolist()
    values, counts = np.unique(rows, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"keep names row {values[counts > 1][0]} twice.")
    return tuple(rows)
