"""What CalculiX writes in a step with SOLVER=MATRIXSTORAGE, and what its deck says of that.

*FREQUENCY gives job.sti and job.mas, and *HEAT TRANSFER gives job.con and job.sph; both give
job.dof. The matrices look like any other triplets, so these files are known by their endings.
"""

import posixpath
import re
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.contents import Contents, Entry, from_triplets, mirrored
from sparsemor.io.formats.calculix_deck import TEMPERATURE, Deck
from sparsemor.io.formats.calculix_nodes import nodal_dofs
from sparsemor.io.formats.text import decode, number_rows
from sparsemor.io.numbering import NODAL_DOFS

MEMBER = re.compile(
    r"(?P<stem>(?:.*/)?(?!\._)[^/]+)\.(?P<ending>sti|mas|con|sph|dof)(?:\.(?:gz|bz2|xz))?"
)
ROLES = {"sti": "K", "mas": "M", "con": "A", "sph": "E", "dof": "mapping"}
_NOT_A_DEGREE = re.compile(r"^(?![ \t]*(?:\d{1,12}\.\d{1,2}[ \t]*)?$).*", re.M)
_SECTORS = 180  # an axisymmetric model is exported as a sector of 2°
# Derived: 14 digits are printed, so beyond this ratio the conductances keep fewer than eight.
_MOST_CANCELLATION = 1e6


class Job:
    """`files` has the exports by their role, and `folder` all that lies beside them, by name."""

    def __init__(self, stem: str, files: Mapping[str, Blob], folder: Mapping[str, Blob]) -> None:
        self._stem, self._files, self._folder = stem, files, folder
        self._read = cache(self._exported)

    def contents(self) -> Contents:
        loads = {"M": self._mass, "K": self._stiffness, "A": self._conduction, "E": self._capacity}
        contents = {
            role: Entry(cache(load), origin=self._files[role].name)
            for role, load in (loads | {"mapping": lambda: self._read("mapping")}).items()
            if role in self._files
        }
        if "mapping" in contents:
            contents[NODAL_DOFS] = Entry(
                cache(lambda: self._deck and nodal_dofs(self._read("mapping"), self._deck))
            )
        if {"mapping", "K"} <= contents.keys():
            contents["coordinates"] = Entry(self._coordinates)
        return contents

    def _coordinates(self) -> Array | None:
        """The coordinates of each node; or of each row, if a node has lost a DOF to a support."""
        nodes, dofs = self._read("mapping").T
        places = self._deck.places() if self._deck and not self._deck.expanded else {}
        if not places.keys() >= set(nodes.tolist()):
            return None
        is_whole = np.array_equal(dofs, np.tile([1, 2, 3], len(dofs) // 3))
        return np.array([places[node] for node in nodes[:: 3 if is_whole else 1].tolist()])

    @cached_property
    def _deck(self) -> Deck | None:
        label = next(iter(self._files.values())).label
        cause = f"There is no deck {posixpath.basename(self._stem)}.inp beside {label}."
        if (blob := self._beside(f"{self._stem}.inp")) is not None:
            try:
                with reading(blob.label):
                    return Deck.of(decode(blob.read()), lambda name: self._included(blob, name))
            except InputError as error:
                cause = str(error)
        warn(
            f"{cause} The model is assumed to be made of solid elements, with no *TRANSFORM. An "
            "axisymmetric one would respond 180 times too much."
        )
        return None

    def _beside(self, name: str) -> Blob | None:
        found = (self._folder.get(name + ending) for ending in ("", ".gz", ".bz2", ".xz"))
        return next(filter(None, found), None)

    def _included(self, deck: Blob, name: str) -> str:
        member = posixpath.normpath(posixpath.join(posixpath.dirname(self._stem), name))
        blob = self._beside(member) or Blob.of(Path(deck.label).parent / name)
        with reading(blob.label):
            return decode(blob.read())

    def _exported(self, role: str) -> Array | Sparse:
        blob = self._files[role]
        with reading(blob.label):
            text = decode(blob.read())
            _require_whole_last_line(text)
            return _mapping(text) if role == "mapping" else _matrix(text)

    def _whole_ring(self, matrix: Sparse) -> Sparse:
        return _SECTORS * matrix if self._deck and self._deck.is_axisymmetric else matrix

    def _stiffness(self) -> Sparse:
        return self._whole_ring(self._read("K"))

    def _mass(self) -> Sparse:
        return self._whole_ring(self._read("M"))

    def _capacity(self) -> Sparse:
        if "E" not in self._files or not self._read("E").size:
            raise InputError(
                f"{self._files['A'].label} comes with no heat capacities. Export a transient step: "
                "*HEAT TRANSFER, SOLVER=MATRIXSTORAGE, without STEADY STATE."
            )
        return self._whole_ring(self._read("E"))

    def _conduction(self) -> Sparse:
        """The file holds the conductances plus the capacities over the first time increment."""
        capacity, exported = self._capacity().tocsr(), self._whole_ring(self._read("A")).tocsr()
        label = self._files["A"].label
        if capacity.shape != exported.shape:
            raise InputError(f"{label} and {self._files['E'].label} differ in size.")
        increment = self._deck.increment if self._deck else _increment(exported, capacity, label)
        A = capacity / increment - exported
        if (A.diagonal() >= 0).any():
            raise InputError(f"{label} was not made with the time increment {increment:g}.")
        if (exported.diagonal() > -_MOST_CANCELLATION * A.diagonal()).any():
            warn(
                f"The time increment {increment:g} leaves few digits of the conductances in "
                f"{label}. Export with a larger one."
            )
        return A


def _increment(exported: Sparse, capacity: Sparse, label: str) -> float:
    """The rows of the conductances sum to zero, except beside a support or a film."""
    with np.errstate(all="ignore"):
        ratios = capacity.sum(axis=1) / exported.sum(axis=1)
    values, counts = np.unique(np.char.mod("%.7e", ratios), return_counts=True)
    if not (2 * counts.max() > len(ratios) and (common := float(values[counts.argmax()])) > 0):
        raise InputError(f"{label} depends on the time increment. Put the deck beside it.")
    return common


def _require_whole_last_line(text: str) -> None:
    """A last line with no end is whole if its last number is as long as the one before it."""
    if not text.strip():
        raise InputError("it is empty.")
    if not text.endswith("\n"):
        words = [line.split()[-1].lstrip("-") for line in text[-200:].split("\n") if line.strip()]
        decimals = [word.partition(".")[2] for word in words[-2:]]
        if not decimals[-1] or len(decimals[-1]) < len(decimals[0]):
            raise InputError("its last line is cut short, so it is truncated.")


def _mapping(text: str) -> Array:
    """Each line reads node.direction, which is two whole numbers and no fraction."""
    if wrong := _NOT_A_DEGREE.search(text):
        line = text.count("\n", 0, wrong.start()) + 1
        raise InputError(f"line {line} ({wrong[0][:30]!r}) does not read node.direction.")
    pairs = np.array(text.replace(".", " ").split(), dtype=np.int64).reshape(-1, 2)
    pairs[pairs[:, 1] == 0, 1] = TEMPERATURE
    return pairs


def _matrix(text: str) -> Sparse:
    """The upper triangle, with every diagonal entry, even a zero."""
    table = number_rows(text)
    if table.ndim != 2 or table.shape[1] != 3 or not np.isfinite(table).all():
        raise InputError("its lines do not read 'row column value'.")
    size = int(table[:, :2].max())
    upper = from_triplets(table[:, 0], table[:, 1], table[:, 2], (size, size), 1)
    if len(np.unique(upper.row[upper.row == upper.col])) < size:
        raise InputError("it lacks a diagonal entry, so it is truncated or not from CalculiX.")
    entries = upper.nnz
    upper.sum_duplicates()
    if upper.nnz < entries:
        raise InputError("it gives an entry twice.")
    upper.eliminate_zeros()
    return mirrored(upper)
