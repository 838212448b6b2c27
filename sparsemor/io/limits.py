"""Limits of size, so that a damaged or hostile file is refused before it fills the memory."""

import math
from collections.abc import Sequence
from typing import IO

from sparsemor.errors import InputError
from sparsemor.solvers.runtime.resources import format_size, memory_limit

MAX_DIMENSION = 2**31 - 1
MAX_MEMBERS = 10_000  # of an archive
# Compressed data may always expand to the first size, and beyond it by the second factor. Text
# and numbers compress about tenfold; deflate itself stops near a thousand.
_FREE_EXPANSION, _MAX_RATIO = 2**29, 200
_BYTES_PER_ROW = 100  # the least that any work on a sparse matrix takes
_CHUNK = 2**24


def check_bytes(size: float, what: str) -> None:
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{what} would take {format_size(size)}, but only {format_size(limit)} of memory can "
            "be had. The file is damaged, or needs a larger machine."
        )


def check_shape(shape: Sequence[int], *, sparse: bool) -> None:
    claim = f"a matrix of shape {'×'.join(map(str, shape))}"
    if min(shape, default=0) < 0 or max(shape, default=0) > MAX_DIMENSION:
        raise InputError(f"it claims {claim}; each dimension must lie in 0…{MAX_DIMENSION:,}.")
    check_bytes(
        _BYTES_PER_ROW * max(shape) if sparse else 8 * math.prod(shape), f"it claims {claim}, which"
    )


def check_expansion(expanded: int, packed: int) -> None:
    if expanded > max(_FREE_EXPANSION, _MAX_RATIO * packed):
        raise InputError(
            f"{packed:,} compressed bytes expand to more than {format_size(expanded)}, over "
            f"{_MAX_RATIO} times their size. If the file is genuine, store it uncompressed."
        )
    if expanded > _FREE_EXPANSION:
        check_bytes(2 * expanded, "its expanded content")


def read_bounded(stream: IO[bytes], packed: int) -> bytes:
    """All of a decompressing stream, unless it expands too far."""
    chunks, total = [], 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        total += len(chunk)
        check_expansion(total, packed)
    return b"".join(chunks)
