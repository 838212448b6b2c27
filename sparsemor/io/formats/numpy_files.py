"""NumPy's .npy and .npz, without pickle. A sparse A is stored as A_data, A_indices, and so on."""

import io
import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import UNNAMED, Contents, Entry, from_parts

MAGIC = b"\x93NUMPY"
_PART = re.compile(r"(?:(.+)[_./])?(data|indices|indptr|row|col|coords|shape|format)")


def read_array(blob: Blob) -> Array:
    with blob.open() as file:
        version = np.lib.format.read_magic(file)
        header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        if dtype.hasobject:
            raise InputError(
                f"{blob.name} is a pickled object, and those are never loaded. Store a sparse A "
                "as A_data, A_indices, A_indptr, A_shape and A_format, or use a MAT file."
            )
        start = file.tell()
        if math.prod(shape) * dtype.itemsize > file.seek(0, io.SEEK_END) - start:
            raise InputError(
                f"{blob.name} claims shape {shape}, more than it holds. It is truncated."
            )
        file.seek(0)
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def read_archive(members: list[Blob]) -> Contents:
    contents = {
        blob.name.removesuffix(".npy"): Entry(partial(read_array, blob)) for blob in members
    }
    groups: dict[str, Contents] = {}
    for name, entry in contents.items():
        if match := _PART.fullmatch(name):
            groups.setdefault(match[1] or UNNAMED, {})[match[2]] = entry
    for name, parts in groups.items():
        if "data" in parts and parts.keys() & {"indptr", "row", "coords"}:
            contents = {
                key: entry for key, entry in contents.items() if entry not in parts.values()
            }
            contents[name] = Entry(partial(from_parts, parts))
    return contents


def write(file: BinaryIO, variables: Mapping[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        if sp.issparse(value):
            parts = ("data", "indices", "indptr", "shape", "format")
            arrays |= {f"{name}_{part}": getattr(value, part) for part in parts}
        else:
            arrays[name] = value
    np.savez(file, **arrays)
