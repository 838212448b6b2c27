"""A thin ctypes binding to the PARDISO routine of Intel's MKL."""

import copy
import ctypes
import ctypes.util
import functools
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np

from sparsemor._util.address_space import address_space_left
from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import MemoryLimitError, NumericalError, SingularMatrixError, warn

_ANALYSE, _FACTOR, _SOLVE, _RELEASE = 11, 22, 33, -1
_OUT_OF_MEMORY, _ZERO_PIVOT, _SINGULAR_DIAGONAL = -2, -4, -7
# Measured, with a margin: the bytes that MKL maps as it is used. It ends the process if it cannot.
_ADDRESS_SPACE = 450 * 2**20


@functools.cache
def library() -> ctypes.CDLL | None:
    """MKL's runtime library, from the `mkl` wheel or the system; None if there is none."""
    paths, installed = [], None
    with suppress(metadata.PackageNotFoundError):
        installed = metadata.distribution("mkl")
        listed = (file for file in installed.files or [] if re.match(r"(lib)?mkl_rt\.", file.name))
        paths = [str(file.locate()) for file in listed]
        # pip install --target moves the libraries, and leaves their old places in its record.
        for folder in ("lib", "Library/bin"):
            paths += map(str, Path(str(installed.locate_file(folder))).glob("*mkl_rt.*"))
    if paths and address_space_left() < _ADDRESS_SPACE:
        warn("ulimit -v leaves too little address space for MKL, so PARDISO is not used.")
        return None
    for path in paths or filter(None, [ctypes.util.find_library("mkl_rt")]):
        try:
            return ctypes.CDLL(path)
        except OSError:
            continue
    if installed is not None:
        warn("The package mkl is installed, but its library does not load, so PARDISO is not used.")
    return None


@functools.cache
def version() -> tuple[int, ...]:
    """The year and the update of the library that is loaded."""
    text = ctypes.create_string_buffer(200)
    if runtime := library():
        runtime.MKL_Get_Version_String(text, len(text))
    match = re.search(rb"Version (\d+)\.(\d+)", text.value)
    return tuple(map(int, match.groups())) if match else ()


def free_buffers() -> None:
    """Hand back the memory that MKL holds on to for later calls."""
    if runtime := library():
        runtime.MKL_Free_Buffers()


class Handle:
    """One PARDISO instance: one pattern, one matrix type, one factorisation at a time.

    `settings` is PARDISO's `iparm`, counted from 0. It also carries the statistics back. With more
    than one of `slots`, its siblings hold further factorisations on the same analysis.
    """

    def __init__(
        self, matrix_type: int, settings: dict[int, int], matrix: Sparse, slots: int = 1
    ) -> None:
        self._slots, self._slot, self._unused = slots, 1, list(range(slots, 1, -1))
        self._owner: Handle | None = None
        runtime = library()
        assert runtime is not None
        # The 64-bit entry point takes no notice of MKL_INTERFACE_LAYER, and has no size limit.
        self._routine = runtime.pardiso_64
        self._routine.restype = None
        self._memory = np.zeros(64, dtype=np.int64)
        self._type = matrix_type
        self._indptr = matrix.indptr.astype(np.int64)
        self._indices = matrix.indices.astype(np.int64)
        self._values: Array = matrix.data
        self.settings = np.zeros(64, dtype=np.int64)
        self.settings[list(settings)] = list(settings.values())
        self._call(_ANALYSE)

    def sibling(self) -> "Handle | None":
        if not self._unused:
            return None
        other = copy.copy(self)
        other._slot, other._owner = self._unused.pop(), self._owner or self
        return other

    def factor(self, values: Array) -> None:
        self._values = values
        self._call(_FACTOR)

    def solve(self, rhs: Array, solution: Array, transposed: bool) -> None:
        """Solve into `solution`. Both blocks are column-major and of the matrix's type."""
        self.settings[11] = 2 if transposed else 0
        self._call(_SOLVE, rhs, solution)
        self.settings[11] = 0

    def _call(self, phase: int, rhs: Array | None = None, solution: Array | None = None) -> None:
        def integer(value: int) -> object:
            return ctypes.byref(ctypes.c_int64(value))

        def address(array: Array | None) -> ctypes.c_void_p:
            return ctypes.c_void_p(None if array is None else array.ctypes.data)

        status = ctypes.c_int64()
        self._routine(
            address(self._memory), integer(self._slots), integer(self._slot), integer(self._type),
            integer(phase),
            integer(len(self._indptr) - 1), address(self._values), address(self._indptr),
            address(self._indices), address(None), integer(1 if rhs is None else rhs.shape[1]),
            address(self.settings), integer(0), address(rhs), address(solution),
            ctypes.byref(status),
        )  # fmt: skip
        if phase == _RELEASE or status.value == 0:
            return
        if status.value == _OUT_OF_MEMORY:
            raise MemoryLimitError("PARDISO ran out of memory. Try solver 'amg' or a larger node.")
        if status.value in (_ZERO_PIVOT, _SINGULAR_DIAGONAL):
            raise SingularMatrixError("PARDISO met a zero pivot")
        raise NumericalError(f"PARDISO failed with error {status.value} in phase {phase}")

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        # At exit NumPy may be gone, and the system takes the memory back.
        if self._owner is None and not exiting():
            self._call(_RELEASE)
