"""An ADI iteration inside a reduction: it collects spot checks and reports its progress."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsemor.arrays import Array, spectral_norm
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.checkpoints.store import Checkpoint
from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.quadrature import GramianQuadrature
from sparsemor.equations.residual import true_residual
from sparsemor.equations.resumable import ResumableIteration
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.parts import unstable_piece
from sparsemor.reduction.spot_checks import Sample, take_sample
from sparsemor.solvers.base import Factor

# Columns per terminal that a typical run holds at its peak: factor, Ritz window and basis.
_TYPICAL_COLUMNS = 70
# A sample costs a full iterative solve, so only every so many shifts give one.
_ITERATIVE_STRIDE = 5


@dataclass(frozen=True)
class Progress:
    """What a progress callback is told.

    `stage` is "structure", "gramians", "quadrature" or "projection". During the iteration, `error`
    is the estimated relative error of the Gramians, and `target` the value at which it stops.
    """

    stage: str
    seconds: float
    steps: int = 0
    factorisations: int = 0
    error: float = 1.0
    target: float = 0.0


@dataclass
class Monitor:
    """Tells the user's callback what happens, times the stages, and holds the checkpoint."""

    callback: Callable[[Progress], object] | None = None
    checkpoint: Checkpoint | None = None
    times: dict[str, float] = field(default_factory=dict)
    _start: float = field(default_factory=time.perf_counter)
    _stage: tuple[str, float] | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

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


class SampledRun:
    """`projected` holds the right-hand sides of the stable part, and `samples` its exact values."""

    def __init__(
        self,
        problem: Problem,
        polynomial: Polynomial,
        rhs: list[tuple[Array, bool]],
        settings: AdiSettings,
        monitor: Monitor,
    ) -> None:
        self._problem, self._polynomial, self._monitor = problem, polynomial, monitor
        terminals = sum(block.shape[1] for block, _ in rhs)
        columns = min(_TYPICAL_COLUMNS * terminals**0.8, 4 * problem.pencil.size)
        problem.manager.columns = terminals
        problem.manager.reserved = int(8 * problem.pencil.size * columns)
        problem.manager.require(problem.manager.reserved, "the Gramian factors")
        self.inexact, self._shifts_seen = False, 0
        self.adi = adi = ResumableIteration(problem, rhs, settings, monitor.checkpoint)
        adi.on_start, adi.on_factor = self._started, self._factored
        adi.companions["run"] = self._state
        adi.begin()
        if saved := adi.restored.get("run"):
            self.inexact, self._shifts_seen = saved["inexact"], saved["shifts_seen"]
            self.samples = [Sample(**sample) for sample in saved["samples"]]
            self._names = saved["names"]
            self.projected = [
                side.pencil.project_left(block)
                for side, (block, _) in zip(adi.sides, rhs, strict=True)
            ]
            self.unstable = unstable_piece(adi.pencil, problem.B, problem.C)

    def _state(self) -> dict[str, Any]:
        self._names += [secrets.token_hex(6) for _ in self.samples[len(self._names) :]]
        samples = [
            {
                "point": complex(sample.point),
                "value": Lasting(name, sample.value),
                "slack": sample.slack,
            }
            for name, sample in zip(self._names, self.samples, strict=True)
        ]
        return {
            "inexact": self.inexact,
            "shifts_seen": self._shifts_seen,
            "samples": samples,
            "names": self._names,
        }

    def _started(self, projected: list[Array], static: list[Array]) -> None:
        problem = self._problem
        self.projected, self._names = projected, []
        self.unstable = unstable_piece(self.adi.pencil, problem.B, problem.C)
        outputs = projected[1].T if len(projected) > 1 else problem.C
        gain = -np.asarray(outputs @ static[0]) * (np.sqrt(0.5) if problem.domain.discrete else 1)
        slack = 1e-9 * spectral_norm(gain) if self.unstable.order else 0.0
        self.samples = [Sample(problem.domain.from_half_plane(0.0), gain, slack)]

    def _factored(self, shift: complex, factor: Factor) -> None:
        self.inexact |= not factor.direct
        self._shifts_seen += 1
        if factor.direct or self._shifts_seen % _ITERATIVE_STRIDE == 0:
            domain = self._problem.domain
            scale = np.sqrt(2) / (1 + shift) if domain.discrete else 1.0
            point = domain.from_half_plane(-shift)
            self.samples.append(
                take_sample(self._problem, self._polynomial, self.unstable, point, factor, scale)
            )

    def advance(self, goal: float) -> None:
        self.adi.advance(goal)
        self._monitor.tell(
            "gramians",
            steps=len(self.adi.history.shifts),
            factorisations=self._problem.manager.usage.factorisations,
            error=self.adi.error,
            target=goal,
        )

    def refine(self, quadrature: GramianQuadrature, wanted: Callable[[Array], float]) -> None:
        quadrature.resume(self.adi.restored.pop("quadrature", None), self.adi.save)
        self.adi.companions["quadrature"] = quadrature.state
        while quadrature.refine(wanted):
            usage = self._problem.manager.usage
            self._monitor.tell(
                "quadrature", steps=quadrature.nodes, factorisations=usage.factorisations
            )

    def sample_at(self, point: complex) -> None:
        """One more spot check, at the price of a factorisation."""
        if any(sample.point == point for sample in self.samples):
            return
        with suppress(SingularMatrixError):
            factor = self._problem.pencil.factor(-point)
            self.samples.append(
                take_sample(self._problem, self._polynomial, self.unstable, point, factor)
            )

    def residuals(self) -> tuple[list[float], float]:
        """The relative residuals, and by how much iterative solves have raised them unseen."""
        recursive = [side.spectral_residual for side in self.adi.sides]
        if not self.inexact:
            return recursive, 0.0
        pairs = zip(self.adi.sides, self.projected, strict=True)
        true = [true_residual(side.pencil, side.Z, rhs) for side, rhs in pairs]
        return true, max(0.0, *np.subtract(true, recursive))

    def details(self, residuals: list[float]) -> dict[str, Any]:
        """The iteration's entries in the report."""
        history = self.adi.history
        names = ("controllability", "observability")
        return {
            "gramians": "smith" if self.adi.settings.smith else "adi",
            "steps": len(history.shifts),
            "resumed_steps": self.adi.resumed_steps,
            "columns": [side.Z.columns for side in self.adi.sides],
            "residuals": dict(zip(names, residuals, strict=False)),
            "residual_history": list(history.residuals),
            "shifts": [[shift.real, shift.imag] for shift in history.shifts],
        }
