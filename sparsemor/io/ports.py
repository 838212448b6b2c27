"""Inputs and outputs that are picked by name."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor._util.dofs import fitting, named_rows
from sparsemor.errors import InputError
from sparsemor.io.contents import Contents, loaded
from sparsemor.io.numbering import SUPPORTED, NodalDofs
from sparsemor.system import System

_SCANS = 30  # tuned: an index of pieces of the names costs about as much as so many scans of all


@dataclass(frozen=True)
class Ports:
    """Each is None where the file's own stand. `ports` are inputs and outputs at once."""

    inputs: list[str] | None = None
    outputs: list[str] | None = None
    ports: list[str] | None = None

    @classmethod
    def checked(cls, inputs: Any, outputs: Any, ports: Any) -> "Ports":
        if ports is not None and (inputs is not None or outputs is not None):
            raise InputError("Give ports, or inputs and outputs, but not both.")
        given = {"inputs": inputs, "outputs": outputs, "ports": ports}
        return cls(**{key: _names(key, value) for key, value in given.items() if value is not None})

    def __bool__(self) -> bool:
        return bool(self.inputs or self.outputs or self.ports)


def _names(key: str, value: Any) -> list[str]:
    items = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
    if not items:
        raise InputError(f"{key} is empty. Name at least one.")
    return [",".join(map(str, x)) if np.ndim(x) else str(x).strip() for x in items]


class NameIndex:
    """Finds names by patterns, in which * and ? stand for any letters. Case does not count."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self._names, self._kind = names, kind
        self._exact = {name.lower(): k for k, name in enumerate(names)}
        self._pieces: dict[int, dict[str, list[int]]] = {}
        self._scanned = 0

    @cached_property
    def _sorted(self) -> list[tuple[str, int]]:
        return sorted((name.lower(), k) for k, name in enumerate(self._names))

    def _containing(self, piece: str) -> list[int]:
        """The positions of the names that hold this piece, from an index for its length."""
        if (length := len(piece)) not in self._pieces:
            index = self._pieces[length] = defaultdict(list)
            for name, k in self._sorted:
                for own in {name[j : j + length] for j in range(len(name) - length + 1)}:
                    index[own].append(k)
        return self._pieces[length].get(piece, [])

    def _candidates(self, pattern: str) -> list[int]:
        """The names that start as the pattern does; or, for many patterns, that hold its text."""
        start, *rest = re.split(r"[*?]", pattern)
        first, last = (bisect_left(self._sorted, (start + end,)) for end in ("", "\U0010ffff"))
        self._scanned += last - first
        if any(rest) and self._scanned > _SCANS * len(self._names):
            return min(map(self._containing, filter(None, [start, *rest])), key=len)
        return [k for _, k in self._sorted[first:last]]

    def find(self, pattern: str) -> list[int]:
        """The positions of the names that fit, in rising order."""
        if (pattern := pattern.lower()) in self._exact:
            return [self._exact[pattern]]
        wild = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."))
        if found := [
            k for k in self._candidates(pattern) if wild.fullmatch(self._names[k].lower())
        ]:
            return sorted(found)
        some = ", ".join([*self._names[:8], *["…"] * (len(self._names) > 8)]) or "none"
        raise InputError(f"The model has no {self._kind} {pattern!r}. It has {some}.")


def matching(patterns: Sequence[str], names: Sequence[str], kind: str) -> list[int]:
    """The positions of the names, in the order of the patterns."""
    index = NameIndex(names, kind)
    return list(dict.fromkeys(k for pattern in patterns for k in index.find(pattern)))


def at_dofs(contents: Contents, dofs: Array, ports: Ports) -> Contents:
    """The contents with a B of unit loads, and a C and Cv that read single degrees of freedom."""

    def without(*names: str) -> Contents:
        return {key: entry for key, entry in contents.items() if key.lower() not in names}

    nodal = NodalDofs.of(contents, dofs)
    if patterns := ports.inputs or ports.ports:
        chosen, names, derivatives = _selected(patterns, nodal)
        if derivatives.any() and not ports.ports:
            raise InputError(
                "An input is a load. Only an output can be a velocity or acceleration."
            )
        names = [re.sub(r"[va]\((.*)\)", r"\1", name) for name in names]
        contents = without("b") | {"B": loaded(nodal.loads[chosen].T), "input_names": loaded(names)}
    if patterns := ports.outputs or ports.ports:
        chosen, names, derivatives = _selected(patterns, nodal)
        rows = nodal.readings[chosen]
        if derivatives.any() and "m" not in map(str.lower, contents):
            raise InputError("Only a second-order model has velocities as outputs.")
        contents = without("c", "cp", "cv", "ca") | {"output_names": loaded(names)}
        for order, name in enumerate(("C", "Cv", "Ca")):
            if not order or (derivatives == order).any():
                contents[name] = loaded(sp.diags_array(1.0 * (derivatives == order)) @ rows)
    return contents


def _selected(patterns: list[str], nodal: NodalDofs) -> tuple[list[int], list[str], Array]:
    """The places of the DOFs that these name, their names, and the order of each derivative."""
    rows, derivatives, dofs = [], [], nodal.dofs
    obstacles = np.reshape(list(nodal.obstacles), (-1, 2))
    for pattern in patterns:
        # A pattern with a * passes over the supports, which have no row in a solid model either.
        for node, dof in obstacles[fitting(pattern, obstacles)[0]].tolist():
            if "*" not in pattern or nodal.obstacles[node, dof] != SUPPORTED:
                nodal.require_usable(node, dof)
        found, derivative = named_rows(pattern, dofs)
        rows += found.tolist()
        derivatives += [derivative] * len(found)
    names = [
        ("{}:{}", "v({}:{})", "a({}:{})")[order].format(*dofs[row])
        for row, order in zip(rows, derivatives, strict=True)
    ]
    return rows, names, np.array(derivatives)


def among_named(system: System, ports: Ports) -> System:
    """Some of the terminals that the system has names for."""
    chosen: list[Any] = []
    for kind, patterns, names in (
        ("input", ports.inputs or ports.ports, system.input_names),
        ("output", ports.outputs or ports.ports, system.output_names),
    ):
        if patterns and not names:
            raise InputError(
                f"This model has no names for its {kind}s, nor the node and DOF of its rows. "
                "Abaqus gives those with FORMAT=MATRIX INPUT, and Ansys in a mapping file "
                "(--matrix mapping=FILE)."
            )
        chosen.append(matching(patterns, names, kind) if patterns and names else slice(None))
    return system[chosen[1], chosen[0]]
