"""What a reduction tells while it runs."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sparsemor.checkpoints.store import Checkpoint
from sparsemor.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """What a progress callback is told.

    Attributes
    ----------
    stage
        "structure", "gramians", "quadrature" or "projection"; for feedback, also "riccati" and
        "stability".
    seconds
        Since the start of the reduction.
    steps, factorisations
        The counts so far.
    error, target
        The estimated relative error of the Gramians, and the value at which the iteration stops.
    """

    stage: str
    seconds: float
    steps: int = 0
    factorisations: int = 0
    error: float = 1.0
    target: float = 0.0


@dataclass
class Monitor:
    """Tells the user's callback what happens, times the stages, and records the attempts."""

    callback: Callable[[Progress], object] | None = None
    checkpoint: Checkpoint | None = None
    times: dict[str, float] = field(default_factory=dict)
    #: For `report["attempts"]`: each algorithm that has run, and how it ended.
    attempts: list[dict[str, str]] = field(default_factory=list)
    _attempt: dict[str, str] = field(default_factory=dict)
    _start: float = field(default_factory=time.perf_counter)
    _stage: tuple[str, float] | None = None

    def __post_init__(self) -> None:
        if not (self.callback is None or callable(self.callback)):
            raise InputError(
                f"progress must be a function, such as print, but it is {self.callback!r}."
            )

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def without_checkpoint(self) -> "Monitor":
        """A monitor of the same job, whose times add to these."""
        self.enter(None)
        return replace(self, checkpoint=None)

    def begin_attempt(self, algorithm: str, penalties: str | None) -> None:
        self._attempt = {"algorithm": algorithm} | ({"penalties": penalties} if penalties else {})

    def record(self, outcome: str, reason: object, algorithm: str | None = None) -> None:
        """Notes how the current attempt, or one pass of it, has ended."""
        attempt = self._attempt if algorithm is None else {"algorithm": algorithm}
        self.attempts.append(attempt | {"outcome": outcome, "reason": str(reason)})
        logger.info("%s %s: %s", attempt.get("algorithm"), outcome, reason)

    def enter(self, stage: str | None) -> None:
        """End the current stage, and begin this one."""
        if self._stage is not None:
            name, since = self._stage
            self.times[name] = self.times.get(name, 0.0) + self.seconds - since
        self._stage = None if stage is None else (stage, self.seconds)
        if stage is not None:
            self.tell(stage)

    def tell(self, stage: str, **figures: Any) -> None:
        if self.callback is not None:
            self.callback(Progress(stage, self.seconds, **figures))
