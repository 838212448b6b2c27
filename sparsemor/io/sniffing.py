"""Picks the reader by a file's content, never by its name."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

from sparsemor.errors import InputError
from sparsemor.io import by_rows
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.contents import UNNAMED, Contents, Entry, loaded
from sparsemor.io.formats import (
    ansys,
    harwell_boeing,
    hdf5,
    matlab,
    matrix_market,
    nastran,
    numpy_files,
    petsc,
    tables,
)
from sparsemor.io.formats.text import decode


def contents_of(blob: Blob) -> Contents:
    """What a file holds. An error in reading any of it later names the file as well."""
    with reading(blob.label):
        return _guarded(_read(blob), blob.label)


def archive_members(blob: Blob) -> list[Blob] | None:
    """The files of an archive; None for any other file, an .npz included."""
    with reading(blob.label):
        members = blob.members()
    return None if members is None or _is_npz(members) else members


def _is_npz(members: list[Blob]) -> bool:
    return bool(members) and all(member.name.endswith(".npy") for member in members)


def _read(blob: Blob) -> Contents:
    head = blob.head()
    if not head:
        raise InputError("it is empty.")
    if hdf5.matches(head):
        root = hdf5.read(blob)
        return root if isinstance(root, dict) else {UNNAMED: loaded(root)}
    if matlab.is_version_5(head):
        return matlab.read_version_5(blob)
    if head.startswith(b"MATLAB"):
        raise InputError("it starts like a MAT file, but is truncated or damaged.")
    if head.startswith(petsc.MAGIC):
        return petsc.read(blob.mapped() if by_rows.is_active() else blob.read())
    if head.startswith(numpy_files.MAGIC):
        return {UNNAMED: loaded(numpy_files.read_array(blob))}
    if nastran.is_op4(head):
        return nastran.read_op4(blob)
    if ansys.is_full(head):
        return ansys.read_full(blob)
    if matlab.is_version_4(head):
        return matlab.read_version_4(blob)
    if (members := blob.members()) is not None:
        if not _is_npz(members):
            raise InputError("it is an archive of files, where a single matrix is needed.")
        return numpy_files.read_archive(members)
    text = decode(blob.read())
    if matrix_market.BANNER.match(text):
        return {UNNAMED: loaded(matrix_market.read(text))}
    if harwell_boeing.HEADER.match(text):
        return harwell_boeing.read(text)
    if text.startswith("# Created by Octave"):
        raise InputError("it is in Octave's text format. Save it with save('-v7', ...).")
    if ansys.MAPPING.match(text):
        return {UNNAMED: loaded(ansys.read_mapping(text))}
    if nastran.DMIG.search(text):
        return nastran.read_dmig(text)
    table = tables.read(text, blob.label)
    matrix = matrix_market.without_banner(table)
    return {UNNAMED: loaded(table if matrix is None else matrix)}


def _guarded(contents: Contents, label: str) -> Contents:
    def load(entry: Entry) -> Any:
        with reading(label):
            value = entry.load()
        return _guarded(value, label) if isinstance(value, dict) else value

    return {
        name: replace(entry, load=cache(partial(load, entry))) for name, entry in contents.items()
    }
