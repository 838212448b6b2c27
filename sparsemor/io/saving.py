"""`save`: a system or a result, in the format that the file name asks for."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from sparsemor.atomic import Writer, check_writable, write_files
from sparsemor.errors import InputError
from sparsemor.io.formats import hdf5, matlab, matrix_market, numpy_files
from sparsemor.io.locating import NAME_FILES, RESULT_NAMES, STRUCTURE_NAMES
from sparsemor.io.results import variables_of

_WRITERS: dict[str, Callable[[BinaryIO, Mapping[str, Any]], None]] = {
    ".mat": matlab.write,
    ".npz": numpy_files.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
}
# What an earlier set under the same stem may have left, and the new one may lack.
_OPTIONAL = tuple(dict.fromkeys((*RESULT_NAMES, *STRUCTURE_NAMES, *"EACDG", "dt", *NAME_FILES)))


def save(path: str | os.PathLike[str], item: Any, *, bases: bool = False) -> None:
    """Write a system or a result. An existing file is replaced only by a complete new one.

    Parameters
    ----------
    path
        The name picks the format: .mat, .npz, .h5 or .hdf5; or a Matrix Market set, where "rom.mtx"
        gives rom_A.mtx, rom_B.mtx, … and a bare "rom" gives rom.A, rom.B, ….
    item
        The system or result, or a result's `second_order` alone.
    bases
        Whether to store a result's `left` and `right` too.

    Raises
    ------
    InputError
        If the name gives no format, or cannot be written.
    """
    variables = variables_of(item, bases)
    path = check_destination(path, periodic=isinstance(variables.get("A"), list))
    if writer := _WRITERS.get(path.suffix.lower()):
        write_files({path: lambda file: writer(file, variables)})
        return
    ours = _member(path, "sparsemor_format").exists()
    stale = [_member(path, name) for name in _OPTIONAL if name not in variables]
    if not ours and (foreign := next((file for file in stale if file.exists()), None)):
        raise InputError(f"{foreign} would be read as part of the new set. Use another name.")
    write_files({_member(path, name): _member_writer(value) for name, value in variables.items()})
    for file in stale:
        file.unlink(missing_ok=True)


def check_destination(path: str | os.PathLike[str], *, periodic: bool = False) -> Path:
    """Refuse a name of no known format, or one that cannot be written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("save takes the path first, then the system or result.")
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (*_WRITERS, ".mtx", ""):
        raise InputError(
            f"Cannot tell a format from the name {path}. End it in {', '.join(_WRITERS)} or .mtx."
        )
    if periodic and suffix != ".mat":
        raise InputError(f"A periodic model is stored as cell arrays, so {path} must end in .mat.")
    check_writable(path)
    return path


def files_written(path: Path) -> list[Path]:
    """The files that hold the matrices after a save under this name."""
    return [path] if path.suffix.lower() in _WRITERS else [_member(path, name) for name in "EABCD"]


def _member(path: Path, name: str) -> Path:
    if name in NAME_FILES:
        return path.with_name(f"{path.stem}.{NAME_FILES[name]}")
    return path.with_name(
        f"{path.stem}_{name}{path.suffix}" if path.suffix else f"{path.name}.{name}"
    )


def _member_writer(value: Any) -> Writer:
    if not isinstance(value, tuple):
        return partial(matrix_market.write, matrix=value)
    if any(len(name.splitlines()) != 1 or name != name.strip() for name in value):
        raise InputError("In a Matrix Market set each name must be one plain line. Use .mat.")
    return lambda file: file.write("".join(f"{name}\n" for name in value).encode())
