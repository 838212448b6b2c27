"""An ADI iteration inside a reduction: it samples the response and reports its progress."""

import secrets
from contextlib import suppress
from typing import Any

import numpy as np

from sparsemor.arrays import Array, spectral_norm
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.equations.adi.iteration import AdiIteration, AdiSettings
from sparsemor.equations.adi.solver import AdiSolver
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.residual import true_residual
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.bounds.samples import Sample, take_sample
from sparsemor.reduction.exact_parts import unstable_part
from sparsemor.reduction.progress import Monitor

# Columns per terminal that a typical run holds at its peak: factor, Ritz window and basis.
_TYPICAL_COLUMNS = 70
# A sample costs a full iterative solve, so only every so many shifts give one.
_ITERATIVE_STRIDE = 5


class SampledAdi:
    """Each factorisation gives one exact value of the stable part, which `samples` collects."""

    samples: list[Sample]
    _names: list[str]

    def __init__(
        self,
        problem: Problem,
        polynomial: Polynomial,
        given: list[Array],
        settings: AdiSettings,
        monitor: Monitor,
    ) -> None:
        self.problem, self._polynomial, self.monitor = problem, polynomial, monitor
        manager, size = problem.manager, problem.pencil.size
        manager.columns = sum(block.shape[1] for block in given)
        manager.reserved = int(8 * size * min(_TYPICAL_COLUMNS * manager.columns**0.8, 4 * size))
        manager.require(manager.reserved, "the Gramian factors")
        self.solver = AdiSolver(problem, given, settings, monitor.checkpoint)
        self._begin()
        saved = self.solver.notes.get("run", {"inexact": False, "shifts_seen": 0})
        self.inexact, self._shifts_seen = saved["inexact"], saved["shifts_seen"]
        if "samples" in saved:
            self.samples, self._names = [Sample(**s) for s in saved["samples"]], saved["names"]

    @property
    def adi(self) -> AdiIteration:
        return self.solver.iteration

    def _begin(self) -> None:
        problem, adi = self.problem, self.adi
        self.unstable = unstable_part(self.solver.pencil, problem.B, problem.C)
        self.samples, self._names = [], []
        if adi.static is not None:
            outputs = adi.rhs[1].T if len(adi.rhs) > 1 else problem.C
            gain = -np.asarray(outputs @ adi.static[0]) / np.sqrt(1 + problem.domain.discrete)
            slack = 1e-9 * spectral_norm(gain) if self.unstable.order else 0.0
            self.samples.append(Sample(problem.domain.from_half_plane(0.0), gain, slack))

    def notes(self) -> dict[str, Any]:
        """What is saved beside the iteration."""
        self._names += [secrets.token_hex(6) for _ in self.samples[len(self._names) :]]
        samples = [
            {"point": complex(s.point), "value": Lasting(name, s.value), "slack": s.slack}
            for name, s in zip(self._names, self.samples, strict=True)
        ]
        counts = {"inexact": self.inexact, "shifts_seen": self._shifts_seen}
        return {"run": counts | {"samples": samples, "names": self._names}}

    def advance(self, goal: float, notes: dict[str, Any]) -> None:
        adi, domain = self.adi, self.problem.domain
        factor = self.solver.advance(goal, notes | self.notes())
        if self.adi is not adi:
            self._begin()
        elif factor is not None:
            self.inexact, self._shifts_seen = (
                self.inexact or not factor.direct,
                self._shifts_seen + 1,
            )
            if factor.direct or self._shifts_seen % _ITERATIVE_STRIDE == 0:
                point = domain.from_half_plane(-adi.shifts[-1])
                scale = np.sqrt(2) / (1 + adi.shifts[-1]) if domain.discrete else 1.0
                parts = self.problem, self._polynomial, self.unstable
                self.samples.append(take_sample(*parts, point, factor, scale))
        self.monitor.tell(
            "gramians",
            steps=len(self.adi.shifts),
            factorisations=self.problem.manager.usage.factorisations,
            error=self.adi.error,
            target=goal,
        )

    def sample_at(self, point: complex) -> None:
        """One more sample, at the price of a factorisation."""
        if all(sample.point != point for sample in self.samples):
            with suppress(SingularMatrixError):
                parts = self.problem, self._polynomial, self.unstable
                self.samples.append(take_sample(*parts, point, self.problem.pencil.factor(-point)))

    def finish(self, notes: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """Save, and free memory. Gives the report, and what inexact solves add to the residual."""
        adi = self.adi
        self.solver.save(notes | self.notes())
        self.solver.release()
        residuals = recursive = [side.spectral_residual for side in adi.sides]
        if self.inexact:
            pairs = zip(adi.sides, adi.rhs, strict=True)
            residuals = [true_residual(side.pencil, side.Z, rhs) for side, rhs in pairs]
        report = {
            "gramians": "smith" if self.solver.settings.smith else "adi",
            "steps": len(adi.shifts),
            "resumed_steps": self.solver.resumed_steps,
            "columns": [side.Z.columns for side in adi.sides],
            "residuals": dict(zip(("controllability", "observability"), residuals, strict=False)),
            "residual_history": list(adi.residuals),
            "shifts": [[shift.real, shift.imag] for shift in adi.shifts],
        }
        return report, max(0.0, *np.subtract(residuals, recursive))
