"""MUMPS through PyMUMPS, which spreads each factorisation over the ranks of an MPI job."""

import atexit
import itertools
from typing import Any

import numpy as np

from sparsemor._util import stopping
from sparsemor._util.arrays import Array, entry_rows
from sparsemor.errors import MemoryLimitError, NumericalError, SingularMatrixError
from sparsemor.solvers.base import Factor, RealOrComplexFactor, Solver, cost_from_counts
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.runtime import ranks

_ANALYSE, _FACTOR, _SOLVE = 1, 2, 3
_GENERAL, _SYMMETRIC = 0, 2
# Tuned: delayed pivots, as on saddle points, outgrow the workspace; it is then relaxed by these
# percents.
_RELAXATIONS = (25, 100, 400, 1600)
_WORKSPACE_ERRORS, _SINGULAR_ERRORS, _MEMORY_ERRORS = (-8, -9, -17, -20), (-6, -10), (-5, -7, -13)

_contexts: dict[int, Any] = {}  # each rank's part of every instance
_abandoned: list[int] = []  # instances end collectively, so that waits for the next order
_numbers = itertools.count()


def _create(number: int, is_complex: bool, symmetry: int) -> None:
    import mumps

    if not _contexts:
        atexit.register(_forget_all)
    kind = mumps.ZMumpsContext if is_complex else mumps.DMumpsContext
    _contexts[number] = context = kind(par=1, sym=symmetry, comm=ranks.communicator())
    context.set_silent()
    if symmetry == _SYMMETRIC and not is_complex:
        # By the MUMPS manual, INFOG(12) leaves out the pivots of a root that ScaLAPACK factors.
        # ICNTL(13) = 1 keeps the root on one rank, so that the inertia is that of the whole matrix.
        context.set_icntl(13, 1)


def _run(number: int, job: int) -> list[int]:
    """One collective call. Returns each rank's factor memory in bytes."""
    context = _contexts[number]
    context.set_job(job)
    try:
        context.mumps()
    except RuntimeError:  # every rank learns of a failure, and rank 0 acts on it
        return []
    if job != _FACTOR:
        return []
    entries = context.get_info(9)  # a negative count is in millions
    size = 16 if type(context).__name__.startswith("Z") else 8
    return list(ranks.communicator().allgather(size * max(entries, -entries * 10**6)))


def _destroy(numbers: list[int]) -> None:
    for number in numbers:
        _contexts.pop(number).destroy()


def _forget_all() -> None:
    """At exit the ranks no longer act together, so the memory is left to the system."""
    for context in _contexts.values():
        context.id = None


def _everywhere(action: Any, *arguments: Any) -> Any:
    with stopping.deferred():  # never leave the other ranks alone in a collective call
        if _abandoned:
            numbers = [_abandoned.pop() for _ in range(len(_abandoned))]
            ranks.order(_destroy, numbers)
            _destroy(numbers)
        ranks.order(action, *arguments)
        return action(*arguments)


class _Instance:
    """Rank 0's handle on one analysed pattern. Only this rank holds the matrix."""

    def __init__(self, matrix: Any, symmetric: bool) -> None:
        self._number, self.dtype = next(_numbers), matrix.dtype
        self.team = ranks.communicator()
        _everywhere(
            _create, self._number, matrix.dtype.kind == "c", _SYMMETRIC if symmetric else _GENERAL
        )
        self.context = _contexts[self._number]
        self._indices = [
            (index + 1).astype(np.int32) for index in (entry_rows(matrix), matrix.indices)
        ]
        self.context.set_shape(matrix.shape[0])
        self.context.set_centralized_assembled(*self._indices, matrix.data)
        self._call(_ANALYSE)

    def factor(self, values: Array) -> list[int]:
        self.context.set_centralized_assembled_values(values)
        for relaxation in _RELAXATIONS:
            self.context.set_icntl(14, max(relaxation, self.context.get_icntl(14)))
            fractions = _everywhere(_run, self._number, _FACTOR)
            if self.context.get_infog(1) not in _WORKSPACE_ERRORS:
                break
        self._check()
        return list(fractions)

    def solve(self, block: Array, transposed: bool) -> None:
        """Overwrite a column-major block with the solution."""
        fields = self.context.id
        fields.lrhs, fields.nrhs = block.shape
        fields.rhs = self.context.cast_array(block)
        self.context.set_icntl(9, 0 if transposed else 1)
        self._call(_SOLVE)

    def _call(self, job: int) -> None:
        _everywhere(_run, self._number, job)
        self._check()

    def _check(self) -> None:
        status = self.context.get_infog(1)
        if status in _MEMORY_ERRORS:
            raise MemoryLimitError("MUMPS ran out of memory on a rank. Use more or larger nodes.")
        if status < 0:
            raise (SingularMatrixError if status in _SINGULAR_ERRORS else NumericalError)(
                f"MUMPS error {status}"
            )

    def __del__(self) -> None:
        if self._number in _contexts and self.team is ranks.communicator():
            _abandoned.append(self._number)


class Mumps(Solver):
    """Keeps one analysed instance for real shifts and one for complex ones."""

    name = "mumps"
    reads_one_triangle = True

    def __init__(self, family: MatrixFamily) -> None:
        super().__init__(family)
        self._idle: dict[np.dtype, _Instance] = {}
        self._pattern = family.upper if family.symmetric else family.whole
        self._entries = 0.0

    @classmethod
    def missing(cls) -> str | None:
        return None if ranks.installed() else ranks.NEEDS

    def _instance(self, matrix: Any) -> _Instance:
        return self._idle.pop(matrix.dtype, None) or _Instance(matrix, self.family.symmetric)

    def factor(self, shift: complex) -> Factor:
        matrix = self._pattern.at(shift)
        instance = self._instance(matrix)
        self.rank_memory = instance.factor(matrix.data)
        self._entries = sum(self.rank_memory) / matrix.dtype.itemsize / (2 - self.family.symmetric)
        factor = _MumpsFactor(self._idle, instance)
        negative = instance.context.get_infog(12)  # pivots, of a real symmetric matrix
        factor.definite = bool(self.family.definite_sign(shift)) and negative in (
            0,
            self.family.size,
        )
        return factor

    def memory(self, shift: complex) -> int:
        instance = self._instance(self._pattern.at(shift))
        self._idle[instance.dtype] = instance
        return 10**6 * max(1, int(instance.context.get_info(15)))  # this rank's part

    def factor_cost(self) -> float:
        return cost_from_counts(self.family, self._entries, flops_per_entry=50)

    def release(self) -> None:
        self._idle.clear()


class _MumpsFactor(RealOrComplexFactor):
    def __init__(self, idle: dict[np.dtype, _Instance], instance: _Instance) -> None:
        self._idle, self._instance, self.dtype = idle, instance, instance.dtype

    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        solution = rhs.copy(order="F")
        self._instance.solve(solution, transposed)
        return solution

    def __del__(self) -> None:
        self._idle[self.dtype] = self._instance
