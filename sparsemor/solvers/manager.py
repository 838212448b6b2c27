"""One job's sparse solvers: their choice, their memory, their fallbacks and their counts."""

import logging
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal
from weakref import WeakSet

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import whole_number
from sparsemor.errors import MemoryLimitError, NumericalError, SingularMatrixError, warn
from sparsemor.solvers import choice
from sparsemor.solvers.asymmetry import AsymmetryCorrection
from sparsemor.solvers.backends.amg import Multigrid
from sparsemor.solvers.backends.mumps import Mumps
from sparsemor.solvers.backends.superlu import SuperLU
from sparsemor.solvers.base import Factor, Solver
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.refinement import RefinedFactor
from sparsemor.solvers.runtime import resources

logger = logging.getLogger(__name__)

# "main" is the solver of A + pE, which the report describes. A "probe" tests a matrix that may
# well be singular, so its failure is an answer and no cause for a warning or a slow retry.
Role = Literal["main", "helper", "probe"]
# Tuned: a test of a matrix with more rows than this gets one retry at most.
_CHEAP_RETRY = 10_000


@dataclass
class Usage:
    """What the sparse solvers did. `solves` counts right-hand sides."""

    solver: str = "none"
    reason: str = "no shifted matrix was factored"
    factorisations: int = 0
    solves: int = 0
    seconds: float = 0.0
    rank_memory: list[int] | None = None


class SolverManager:
    """Hands out solvers under one name, one thread count and one memory limit."""

    def __init__(
        self, name: str = "auto", threads: int | None = None, max_memory: int | None = None
    ) -> None:
        choice.check_name(name)
        self.name = name
        self.threads = threads or resources.available_threads()
        self.memory_limit = resources.memory_limit(max_memory)
        #: Bytes that the caller expects to need beside the factors.
        self.reserved = 0
        #: Right-hand sides that the caller expects to solve for in each step.
        self.columns = 2
        self.usage = Usage()
        #: False while a failure is an answer, and no cause for a slow retry.
        self.retries = True
        #: Work on a pencil that its detection has done, and that its solver need not repeat.
        self.left_for_later: tuple[Any, ...] | None = None
        self._solvers: WeakSet[ManagedSolver] = WeakSet()

    def prepare(self, family: MatrixFamily, role: Role = "helper") -> "ManagedSolver":
        """A solver for these matrices."""
        solver = ManagedSolver(self, family, role)
        self._solvers.add(solver)
        return solver

    def release(self) -> None:
        """Free the analyses that no factor is using."""
        for solver in self._solvers:
            if "backend" in vars(solver):
                solver.backend.release()

    def free_memory(self) -> int:
        return self.memory_limit - resources.used_memory()

    def require(self, size: float, purpose: str) -> None:
        """Refuse to go on if this many more bytes would not fit."""
        if size > self.free_memory():
            raise MemoryLimitError(
                f"The job needs about {resources.format_size(resources.used_memory() + size)} of "
                f"memory for {purpose}, but may use only "
                f"{resources.format_size(self.memory_limit)}. Raise max_memory or ulimit -v, or "
                "use a larger node."
            )

    @contextmanager
    def first_attempts(self) -> Iterator[None]:
        self.retries = False
        try:
            yield
        finally:
            self.retries = True

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.usage.seconds += time.perf_counter() - start


@contextmanager
def managed_solvers(
    solver: str = "auto", threads: int | None = None, max_memory: int | str | None = None
) -> Iterator[SolverManager]:
    """Check these options, and hold every thread pool to them for the length of a job."""
    threads = None if threads is None else whole_number("threads", threads, least=1)
    limit = None if max_memory is None else resources.parse_size(max_memory)
    manager = SolverManager(solver, threads, limit)
    try:
        with resources.limited_threads(manager.threads):
            yield manager
    except MemoryError as error:
        raise MemoryLimitError(f"The job ran out of memory. {error}") from None


class ManagedSolver:
    """A back end whose solves are checked, and which is replaced if it fails."""

    def __init__(self, manager: SolverManager, family: MatrixFamily, role: Role) -> None:
        self.manager, self.family, self._role = manager, family, role
        self._fitted: set[type] = set()

    @cached_property
    def backend(self) -> Solver:
        manager, family = self.manager, self.family
        wanted = choice.BACKENDS.get(manager.name)
        obstacle = wanted.unsuited(family) if wanted else None
        if wanted and not obstacle:
            return self._adopt(wanted, "it was asked for")
        free = manager.free_memory() - manager.reserved
        backend, reason = choice.choose(family, free, manager.threads, manager.columns)
        if obstacle and self._role == "main":
            warn(f"Using solver '{backend.name}' in place of '{manager.name}': {obstacle}.")
        return self._adopt(backend, obstacle or reason)

    def factor(self, shift: complex = 0.0) -> Factor:
        is_complex = shift.imag or self.family.is_complex
        return _ManagedFactor(self, complex(shift) if is_complex else float(shift.real))

    def use(self, backend: type[Solver], reason: str) -> None:
        self.backend = self._adopt(backend, reason)

    def use_direct(self, reason: str) -> None:
        """Changes to the best direct solver, unless the present one is direct."""
        if not self.backend.direct:
            self.use(choice.best_direct(self.family), reason)

    def _adopt(self, backend: type[Solver], reason: str) -> Solver:
        if self._role == "main":
            self.manager.usage.solver, self.manager.usage.reason = backend.name, reason
            logger.info("solver %s: %s", backend.name, reason)
        solver = backend(self.family)
        solver.is_brief, solver.threads = self._role == "probe", self.manager.threads
        return solver

    def _check_memory(self, shift: complex) -> None:
        if type(shift) in self._fitted and self.family.held == 1:
            return
        manager = self.manager
        reserved = 0 if self._fitted else manager.reserved
        before = manager.free_memory()
        # Skip an analysis that would itself break the limit: it takes about this much per entry.
        manager.require(reserved + 40 * self.family.terms[0].nnz, "the factors")
        needed = self.backend.memory(shift) + reserved
        can_switch = manager.name == "auto" and not Multigrid.unsuited(self.family)
        if (
            needed > before
            and can_switch
            and Multigrid(self.family).memory(shift) < needed - reserved
        ):
            reason = f"direct factors would need {resources.format_size(needed)}"
            self.backend = self._adopt(Multigrid, reason)
            needed = self.backend.memory(shift) + reserved
        manager.require(needed - (before - manager.free_memory()), "the factors")
        self._fitted.add(type(shift))

    def attempts(self, shift: complex) -> Generator[Factor, str, None]:
        """Ever more careful factors at one shift. Send the reason when one has failed."""
        self._check_memory(shift)
        first, failure = self.backend, ""
        # A fresh analysis comes second: the pivots that suited one shift may not suit this one.
        best = choice.best_direct(self.family)
        others: list[tuple[type[Solver], int]] = [(Mumps, 1)] if isinstance(first, Mumps) else []
        if best is not SuperLU:
            others += [(best, k + 1) for k in range(best.alternatives)]
        others += [(SuperLU, 1)]
        if isinstance(first, SuperLU):
            others = []
        elif self._role == "probe" and self.family.size > _CHEAP_RETRY:
            others = [other for other in others[:1] if other[0] is not type(first)]
        for backend, failures in [(None, 0), *others]:
            if backend is not None and not self.manager.retries:
                break
            if backend is not None:
                self.backend.release()  # it holds the memory of the factor that has failed
            solver = first if backend is None else backend(self.family)
            if backend is not None:
                solver.failures, solver.is_brief = (
                    failures,
                    self._role == "probe" and backend is SuperLU,
                )
                self.manager.require(solver.memory(shift), f"a retry with {solver.name}")
            try:
                factor = solver.factor(shift)
            except NumericalError as error:
                failure = str(error)
                continue
            self.manager.usage.factorisations += 1
            if solver.name != first.name and self._role != "probe":
                warn(f"Solver '{first.name}' failed ({failure}); retrying with '{solver.name}'.")
                self.backend = self._adopt(type(solver), f"{first.name} failed: {failure}")
            self.backend = solver
            if self._role == "main":
                self.manager.usage.rank_memory = solver.rank_memory
            if solver.reads_one_triangle and self.family.is_nearly_symmetric:
                factor = AsymmetryCorrection(factor, self.family, shift)
            if not factor.trusted:
                factor = RefinedFactor(factor, self.family.whole.at(shift))
            failure = yield factor
            del factor
        raise SingularMatrixError(
            f"The matrix at shift {shift:.6g} is singular to working precision"
            + (f" ({failure})." if failure else ".")
        )


class _FailedFactor(Factor):
    def __init__(self, failure: str) -> None:
        self._failure = failure

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        raise NumericalError(self._failure)


class _ManagedFactor(Factor):
    def __init__(self, solver: ManagedSolver, shift: complex) -> None:
        self._manager = solver.manager
        self._attempts = solver.attempts(shift)
        with self._manager.timed():
            self._factor = next(self._attempts)
        self.direct, self.definite = self._factor.direct, self._factor.definite
        self.negative_pivots = self._factor.negative_pivots

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        self._manager.usage.solves += rhs.shape[1]
        with self._manager.timed():
            while True:
                try:
                    return self._factor.solve(rhs, transposed=transposed, tolerance=tolerance)
                except NumericalError as error:
                    failure = str(error)
                logger.info("retrying a solve: %s", failure)
                self._factor = _FailedFactor(failure)  # frees the factor before the next is made
                try:
                    self._factor = self._attempts.send(failure)
                except StopIteration:  # an earlier solve has used up the attempts
                    raise SingularMatrixError(failure) from None
                self.direct = self._factor.direct
