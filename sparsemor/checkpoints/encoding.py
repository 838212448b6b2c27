"""Nested data as JSON, with its arrays as checksummed byte ranges of data files."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsemor._util.arrays import Array

_TYPES = {"<f8", "<c16", "<i8", "|b1"}


@dataclass(frozen=True)
class Lasting:
    """An array that never changes under this key, so that it is written only once."""

    key: str
    array: Array


class Encoder:
    """Collects the arrays of one save. `known` describes the lasting ones already on the disk."""

    def __init__(self, file_name: str, known: dict[str, dict[str, Any]]) -> None:
        self._file_name, self._known = file_name, known
        self._pending: list[tuple[dict[str, Any], Array]] = []
        self.lasting: dict[str, dict[str, Any]] = {}

    def encode(self, value: Any) -> Any:
        """Changeable arrays are copied, so the caller may go on while they are written."""
        if isinstance(value, Lasting):
            entry = self._known.get(value.key) or self._describe(value.array)
            self.lasting[value.key] = entry
            return {"$array": entry, "key": value.key}
        if isinstance(value, np.ndarray):
            return {"$array": self._describe(np.array(value, order="F"))}
        if isinstance(value, dict):
            return {name: self.encode(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, complex):
            return {"$complex": [value.real, value.imag]}
        return value.item() if isinstance(value, np.generic) else value

    def _describe(self, array: Array) -> dict[str, Any]:
        array = np.asfortranarray(array, dtype=array.dtype.newbyteorder("<"))
        entry = {"file": self._file_name, "type": array.dtype.str, "shape": list(array.shape)}
        self._pending.append((entry, array))
        return entry

    def write(self, file: BinaryIO) -> None:
        """Write the new arrays, and complete their descriptions."""
        for entry, array in self._pending:
            data = array.ravel(order="F").view(np.uint8).data
            entry.update(offset=file.tell(), crc32=zlib.crc32(data))
            file.write(data)
        self._pending.clear()


def decode(value: Any, folder: Path, lasting: dict[str, dict[str, Any]]) -> Any:
    """The data again; a `ValueError` or `OSError` if any of it is damaged. Fills `lasting`."""
    if isinstance(value, list):
        return [decode(item, folder, lasting) for item in value]
    if not isinstance(value, dict):
        return value
    if "$complex" in value:
        return complex(*value["$complex"])
    if "$array" not in value:
        return {name: decode(item, folder, lasting) for name, item in value.items()}
    entry = value["$array"]
    path, count = folder / Path(entry["file"]).name, int(np.prod(entry["shape"]))
    if (
        entry["type"] not in _TYPES
        or entry["offset"] + count * np.dtype(entry["type"]).itemsize > path.stat().st_size
    ):
        raise ValueError(f"{path.name} is truncated")
    flat = np.fromfile(path, entry["type"], count, offset=entry["offset"])
    if zlib.crc32(flat.view(np.uint8).data) != entry["crc32"]:
        raise ValueError(f"{path.name} fails its checksum")
    if "key" in value:
        lasting[value["key"]] = entry
    return flat.reshape(entry["shape"], order="F")
