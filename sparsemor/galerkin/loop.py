"""The loop that grows a basis. It owns signals, checkpoints, progress, memory and stalls.

An algorithm is a generator that adds vectors to its basis, and yields a `Step` in between.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from sparsemor._util import stopping
from sparsemor.checkpoints.store import REPLACEABLE
from sparsemor.errors import SparsemorError
from sparsemor.progress import Monitor
from sparsemor.solvers.manager import SolverManager

_UNLIMITED = 2**62


@dataclass(frozen=True)
class Step:
    """What an algorithm tells the loop. The first three are those of `Progress`."""

    steps: int
    error: float = 1.0
    target: float = 0.0
    #: Given when a new round is about to begin: the remainder, in any fixed unit.
    remainder: float | None = None
    #: The bytes that the next step will take.
    memory: float = 0.0
    #: False if the work since the last save is cheaper to repeat than to write.
    is_worth_saving: bool = True


@dataclass(frozen=True)
class Limits:
    """When an algorithm is given up."""

    columns: int = _UNLIMITED
    rounds: int = _UNLIMITED
    #: The rounds in a row that may add no column.
    idle_rounds: int = _UNLIMITED
    #: The remainder must fall by the factor `gain` from each so many rounds to the next so many.
    patience: int = _UNLIMITED
    gain: float = 0.5


class Growing(Protocol):
    """An algorithm with a growing basis."""

    @property
    def limits(self) -> Limits: ...

    @property
    def columns(self) -> int: ...

    def failure(self) -> SparsemorError:
        """The error for the user once a limit is reached, with the cause and the way out."""


class Resumable(Growing, Protocol):
    def state(self) -> Any:
        """Nested lists and dictionaries of numbers and arrays, for a checkpoint."""

    def restore(self, state: Any) -> None: ...


class Loop:
    """Runs the steps of one algorithm. Its limits apply to all its runs together."""

    def __init__(
        self,
        algorithm: Growing,
        monitor: Monitor,
        manager: SolverManager,
        save: Callable[[], None] | None,
    ) -> None:
        self._algorithm, self._monitor, self._manager = algorithm, monitor, manager
        self._save = save
        #: The remainder and the size of the basis at the start of each round.
        self._remainders: list[float] = []
        self._columns: list[int] = []

    @classmethod
    def resumed(
        cls, algorithm: Resumable, monitor: Monitor, manager: SolverManager, options: dict[str, Any]
    ) -> "Loop":
        """A loop that goes on from the checkpoint, if one was saved under these options.

        A `REPLACEABLE` algorithm leaves a folder alone that holds another one's work.
        """
        store = monitor.checkpoint
        if store is None or (REPLACEABLE in options and store.has_iteration):
            return cls(algorithm, monitor, manager, None)
        if (state := store.resume(options)) is not None:
            algorithm.restore(state)
        return cls(algorithm, monitor, manager, lambda: store.save(algorithm.state()))

    def run(self, steps: Iterator[Step]) -> None:
        """Takes all steps. With a checkpoint, a signal waits until the step in hand is saved."""
        while True:
            with stopping.deferred(self._save is not None):
                step = next(steps, None)
                is_due = step is None or step.is_worth_saving or stopping.requested()
                if self._save is not None and is_due and self._algorithm.columns:
                    self._save()
            if step is None:
                return
            self._monitor.tell(
                "gramians", steps=step.steps, factorisations=self._manager.usage.factorisations,
                error=min(step.error, 1.0), target=min(step.target, 1.0),
            )  # fmt: skip
            if step.remainder is not None:
                self._remainders.append(step.remainder)
                self._columns.append(self._algorithm.columns)
            if self._has_reached_a_limit():
                raise self._algorithm.failure()
            if step.memory:
                self._manager.require(step.memory, "more columns of the basis")

    def _has_reached_a_limit(self) -> bool:
        limits, remainders, columns = self._algorithm.limits, self._remainders, self._columns
        if self._algorithm.columns > limits.columns or len(remainders) > limits.rounds:
            return True
        if len(columns) > limits.idle_rounds and columns[-1] == columns[-1 - limits.idle_rounds]:
            return True
        if len(remainders) < 2 * limits.patience:
            return False
        recent = remainders[-limits.patience :]
        earlier = remainders[-2 * limits.patience : -limits.patience]
        return not min(recent) < limits.gain * max(earlier)
