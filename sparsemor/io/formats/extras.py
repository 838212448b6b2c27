"""What the readers that rest on an optional library have in common."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob


def library(module: str, what: str, extra: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(module)
    except ImportError:
        raise InputError(
            f"it is {what}, which needs sparsemor's extra '{extra}'. In the clone, run "
            f"pip install '.[{extra}]'."
        ) from None


@contextmanager
def as_file(blob: Blob, suffix: str) -> Iterator[str]:
    """A path with this content, for a library that cannot read a stream."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder, "copy" + suffix)).write_bytes(blob.read())
        yield str(path)
