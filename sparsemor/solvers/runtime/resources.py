"""The memory and the processors that this process may use."""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

from sparsemor.errors import InputError
from sparsemor.solvers.backends import mkl

_CGROUP_ROOT, _CGROUP_MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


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
    limits += _process_limits()
    return min(limits if requested is None else [*limits, requested])


def _process_limits() -> list[int]:
    """ulimit -v and -d count address space, much of which libraries reserve and never use."""
    if sys.platform != "linux":
        return []
    import resource

    used = psutil.Process().memory_info()
    sizes = ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data))
    pairs = ((resource.getrlimit(kind)[0], size) for kind, size in sizes)
    return [used.rss + limit - size for limit, size in pairs if limit != resource.RLIM_INFINITY]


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
    import ctrlsys  # noqa: F401  (it brings a BLAS of its own)

    mkl.library()
    return ThreadpoolController()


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
