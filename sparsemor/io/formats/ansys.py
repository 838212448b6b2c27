"""Ansys: the mapping file of HBMAT, and .full files through ansys-mapdl-reader."""

import re
import struct

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor._util.dofs import DOF_NUMBERS
from sparsemor.errors import InputError, warn
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import Contents, loaded, mirrored
from sparsemor.io.formats.extras import as_file, library

MAPPING = re.compile(r"(?:[^\n]*\n){0,5}?[ \t]*Matrix[ \t]+Eqn[ \t]+Node[ \t]+DOF[ \t]*\n", re.I)
_FULL_FILE = 4
_NAMES = {19: "pres", 20: "temp", 21: "volt"}  # by Ansys's own numbers, which are ours up to 6
_OTHER = 100  # is added to the number of any other DOF


def is_full(head: bytes) -> bool:
    return len(head) > 12 and struct.unpack("<3i", head[:12])[::2] == (100, _FULL_FILE)


def read_mapping(text: str) -> Array:
    """The node and the DOF of each row."""
    header = MAPPING.match(text)
    assert header is not None
    rows = [line.lower().split() for line in text[header.end() :].split("\n") if line.strip()]
    if not all(len(row) == 3 and row[0].isdigit() and row[1].isdigit() for row in rows):
        raise InputError("a line of this mapping does not read 'equation node degree'.")
    others = sorted({row[2] for row in rows} - DOF_NUMBERS.keys())
    numbers = DOF_NUMBERS | {name: _OTHER + k for k, name in enumerate(others)}
    table = np.array(sorted([int(eqn), int(node), numbers[name]] for eqn, node, name in rows))
    if not rows or not np.array_equal(table[:, 0], np.arange(len(rows)) + 1):
        raise InputError("this mapping does not list each equation once. It may be truncated.")
    return np.asarray(table[:, 1:])


def read_full(blob: Blob) -> Contents:
    """K, M and their mapping, without the supports."""
    reader = library("ansys.mapdl.reader.full", "an Ansys .full file", "ansys")
    words = np.frombuffer(data := blob.read(), "<i4", len(data) // 4)
    with as_file(blob, ".full") as path:
        try:
            file = reader.FullFile(path)
        except NotImplementedError:
            raise InputError(
                "its matrices are lumped or unsymmetric. Export them with HBMAT."
            ) from None
        header = file._header
        if not 0 < header["ptrEND"] <= len(words):
            raise InputError("it is truncated.")
        if header["ncefull"]:
            raise InputError("it holds constraint equations, which HBMAT applies and we cannot.")
        dofs, K, M = file.load_km(sort=True)
        numbers = _degree_numbers(path, header["ptrDOF"], dofs[:, 0])
    if header["ptrDMP"]:
        warn(f"{blob.label} holds a damping matrix, which is not read. Export it with HBMAT.")
    free = numbers > 0
    ours = {
        k: DOF_NUMBERS.get(_NAMES.get(k, ""), _OTHER + k) for k in set(numbers.tolist()) if k > 6
    }
    degrees = [ours.get(k, k) for k in numbers[free].tolist()]
    contents = {"mapping": loaded(np.column_stack([dofs[free, 0], degrees]))}
    for name, upper in (("K", K), ("M", M)):
        if upper is not None:
            contents[name] = loaded(mirrored(sp.coo_array(sp.csr_array(upper)[free][:, free])))
    return contents


def _degree_numbers(path: str, pointer: int, nodes: Array) -> Array:
    """Ansys's number for the DOF of each row, by rising node; negative at a support.

    A node need not have every DOF of the model, so its position within the node says nothing.
    """
    record = library("ansys.mapdl.reader.common", "an Ansys .full file", "ansys").read_table
    with open(path, "rb") as file:
        record(file, skip=True), record(file, skip=True)  # the two headers
        listed, equivalence = record(file), record(file, cython=True)
        file.seek(4 * pointer)
        extents, vector = record(file, cython=True), record(file, cython=True)
    owners = np.repeat(equivalence[: len(extents)], extents)
    order = np.argsort(owners, kind="stable")
    if len(vector) != len(owners) or not np.array_equal(owners[order], nodes):
        raise InputError("its list of degrees of freedom does not match its nodes.")
    # The vector holds the numbers of the DOFs, or their places in the model's list of DOFs.
    used = set(np.abs(vector).tolist())
    places = dict(enumerate(listed.tolist(), 1))
    readings = [r for r in ({k: k for k in places.values()}, places) if used <= r.keys()]
    readings = [r for r in readings if used == r.keys()] or readings
    if not readings or any(readings[0][k] != readings[-1][k] for k in used):
        raise InputError("its rows' degrees of freedom are ambiguous. Export it with HBMAT.")
    return np.array([readings[0][abs(k)] * np.sign(k) for k in vector[order].tolist()])
