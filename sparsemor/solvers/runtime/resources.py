"""The memory and the processors that this process may use."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg as la
from threadpoolctl import ThreadpoolController

from sparsemor._util.address_space import address_space_left
from sparsemor.errors import InputError, MemoryLimitError
from sparsemor.solvers.backends import mkl

_CGROUP_ROOT, _CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Measured on x86-64 Linux: the bytes that SLICOT and the buffers of three BLAS reserve, and those
# for each thread of SLICOT's BLAS.
_LIBRARIES, _PER_THREAD = 170 * 2**20, 40 * 2**20


def parse_size(size: int | float | str) -> int:
    """Bytes, from a number or from text such as '8G', '512 MB' or '1.5GiB'."""
    match = re.fullmatch(
        r"\s*(\d+\.?\d*(?:e\+?\d+)?|\.\d+)\s*([kmgt]?)(?:i?b)?\s*", str(size).lower()
    )
    if not match or float(match[1]) == 0:
        raise InputError(f"max_memory must be a size such as 8G or 512M, but it is {size!r}.")
    return int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))


def format_size(size: float) -> str:
    if size < 1024:
        return f"{size:.0f} bytes"
    return f"{size / 2**30:.1f} GB" if size >= 2**30 else f"{size / 2**20:.0f} MB"


def used_memory() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_memory() -> int:
    """The most memory that this process has held so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def memory_limit(requested: int | None = None) -> int:
    """The least of the request, the control groups' limits, ulimit, and the free memory."""
    limits = [used_memory() + int(psutil.virtual_memory().available)]
    limits += [
        int(text)
        for name in ("memory.max", "memory.limit_in_bytes")
        for text in _cgroup_values("memory", name)
        if text.isdigit()
    ]
    if math.isfinite(left := address_space_left()):
        limits.append(used_memory() + int(left))
    return min(limits if requested is None else [*limits, requested])


def available_threads() -> int:
    """The least of the CPU affinity, the control groups' quotas and the usual variables."""
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    quotas = [text.split() for text in _cgroup_values("cpu", "cpu.max")]
    quotas += [
        list(pair)
        for pair in zip(
            _cgroup_values("cpu", "cpu.cfs_quota_us"),
            _cgroup_values("cpu", "cpu.cfs_period_us"),
            strict=False,
        )
    ]
    counts += [math.ceil(int(q[0]) / int(q[1])) for q in quotas if q and q[0].isdigit()]
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        # OpenMP takes a list, with one count for each level of nesting.
        first = os.environ.get(name, "").split(",")[0].strip()
        counts += [int(first)] if first.isdecimal() and int(first) else []
    return max(1, min(counts))


def _cgroup_values(controller: str, name: str) -> list[str]:
    """A setting of this process's control group and of each group above it (versions 1 and 2)."""
    try:
        lines = _CGROUP_MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    values = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            try:
                values.append((_CGROUP_ROOT / controllers / folder / name).read_text().strip())
            except OSError:
                continue
    return values


@functools.lru_cache(maxsize=1)
def _pools(modules_loaded: int) -> ThreadpoolController:
    """Finding the pools takes milliseconds, and only an import can add one."""
    _load_libraries()
    return ThreadpoolController()


@functools.cache
def _load_libraries() -> None:
    """A BLAS that finds no address space aborts or hangs, so that is looked at first."""
    threads = 0 if "ctrlsys" in sys.modules else available_threads()
    if (left := address_space_left()) < (needed := _LIBRARIES + _PER_THREAD * threads):
        raise MemoryLimitError(
            f"The numerical libraries need {format_size(needed)} of address space to start, and "
            f"ulimit -v or -d leaves {format_size(max(left, 0))}. Raise that limit by at least "
            f"{format_size(needed - left)}, plus the memory of the job itself."
        )
    import ctrlsys  # noqa: F401  (it brings a BLAS of its own)

    if math.isfinite(left):  # each BLAS takes its buffer at its first large product
        square = np.ones((300, 300))
        la.blas.dgemm(1.0, square @ square, square)
    mkl.library()


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Give every BLAS and OpenMP pool, MKL's included, this many threads."""
    with _pools(len(sys.modules)).limit(limits=count):
        yield


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep OpenBLAS on one thread: its idle threads spin, and take the cores from PARDISO's."""
    with _pools(len(sys.modules)).select(internal_api="openblas").limit(limits=1):
        yield
