"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

from sparsemor.errors import WriteError

Writer = Callable[[BinaryIO], object]
TEMPORARY_SUFFIX = ".partial"


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that could not be written, and leave it as it is."""
    target = _target(path)
    temporary = _temporary(target)
    try:
        temporary.touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        raise _cannot_write(path, error) from None


def write_files(writers: Mapping[Path, Writer]) -> None:
    """Write each file beside its target, and rename them only when all are on the disk."""
    pending: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            target = _target(path)
            pending[target] = _temporary(target)
            with open(pending[target], "x+b") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                pending[target].chmod(target.stat().st_mode)
        for target, temporary in pending.items():
            os.replace(temporary, target)
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        for temporary in pending.values():
            if os.path.lexists(temporary):
                temporary.unlink()


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))  # a link is written through, not replaced
    if os.path.exists(target) and not os.path.isfile(target):
        kind = "a folder" if os.path.isdir(target) else "not a regular file"
        raise WriteError(f"Cannot write {path}: it is {kind}. Give a file name.")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise WriteError(f"Cannot write {path}: it is read-only.")
    return target


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}{TEMPORARY_SUFFIX}")


def _cannot_write(path: str | os.PathLike[str], error: OSError) -> WriteError:
    cause = error.strerror if Path(path).parent.exists() else "its folder does not exist"
    return WriteError(f"Cannot write {path}: {cause or error}. Earlier files are unchanged.")
