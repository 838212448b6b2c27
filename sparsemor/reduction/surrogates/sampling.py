"""An ADI iteration inside a reduction: it samples the response and reports its progress."""

import logging
import secrets
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, Matrix, dense, spectral_norm
from sparsemor.bounds.adi_remainder import Proof
from sparsemor.bounds.budget import Simplification
from sparsemor.bounds.dissipativity.energy import (
    Energy,
    NoProof,
    with_semidefinite_mass,
)
from sparsemor.bounds.dissipativity.kinds import find_energy
from sparsemor.bounds.evidence import (
    CandidateResonance,
    first_candidates,
    further_candidates,
    next_candidate,
)
from sparsemor.bounds.samples import Sample, take_sample
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.equations.adi.iteration import AdiIteration, AdiSettings, Round
from sparsemor.equations.adi.solver import AdiSolver
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.residual import true_residual
from sparsemor.errors import NumericalError, SingularMatrixError
from sparsemor.pencils.problem import RAISED_DIAGONAL, Problem
from sparsemor.progress import Monitor
from sparsemor.reduction.surrogates.base import channel_noise, uncancelled
from sparsemor.reduction.surrogates.kept_poles import FAINT_POLE, KeptPoles
from sparsemor.solvers.base import Factor
from sparsemor.spectrum.sensitivity import response_rounding
from sparsemor.statespace.model import Model

# Tuned: columns per terminal that a typical run holds at its peak: factor, Ritz window and basis.
_TYPICAL_COLUMNS = 70
# Tuned: a sample costs a full iterative solve, so only every so many shifts give one.
_ITERATIVE_STRIDE = 5
_ROUNDINGS = 4  # of each entry, in forming and solving with A − sE (tuned)

logger = logging.getLogger(__name__)


class SampledAdi:
    """Each factorisation gives one exact value of the stable part, which `samples` collects.

    `proof` follows the iteration of a dissipative model. Else `missing` says what the model lacks.
    """

    samples: list[Sample]
    proof: Proof | None
    #: Until `begin_proof`, the energy of a model whose E has not been tested yet.
    candidate: Energy | None
    missing: str | None
    noise: Array | None
    _names: list[str]

    def __init__(
        self,
        problem: Problem,
        polynomial: Polynomial,
        blocks: list[Matrix],
        settings: AdiSettings,
        monitor: Monitor,
        missing: str | None = None,
    ) -> None:
        self._ruled_out, given = missing, [dense(block) for block in blocks]
        self.problem, self.polynomial, self.monitor = problem, polynomial, monitor
        manager, size = problem.manager, problem.pencil.size
        manager.columns = sum(block.shape[1] for block in given)
        manager.reserved = int(8 * size * min(_TYPICAL_COLUMNS * manager.columns**0.8, 4 * size))
        manager.require(manager.reserved, "the Gramian factors")
        self.solver = AdiSolver(problem, given, settings, monitor.checkpoint)
        self._begin()
        saved = self.solver.notes.get("run", {"inexact": False, "shifts_seen": 0})
        self.inexact, self._shifts_seen = saved["inexact"], saved["shifts_seen"]
        if "samples" in saved:
            self.samples = [Sample(s["point"], s["value"], s["slack"]) for s in saved["samples"]]
            self._names = saved["names"]
            self.noise = saved.get("noise")

    @property
    def adi(self) -> AdiIteration:
        return self.solver.iteration

    def _begin(self) -> None:
        problem, adi = self.problem, self.adi
        self.kept = KeptPoles.of(self.solver.pencil, problem, self._static_solve)
        self.unstable = self.kept.model
        self.samples, self._names, self.noise = [], [], None
        if adi.static is not None:
            self.noise = channel_noise(problem.C, uncancelled(adi.static[0], problem.B, adi.rhs[0]))
            outputs = adi.rhs[1].T if len(adi.rhs) > 1 else problem.C
            gain = -np.asarray(outputs @ adi.static[0]) / np.sqrt(1 + problem.domain.discrete)
            error_margin = 1e-9 * spectral_norm(gain) if self.unstable.order else 0.0
            self.samples.append(Sample(problem.domain.from_half_plane(0.0), gain, error_margin))

        self.proof = self.candidate = None
        self.missing = self._ruled_out  # with other poles deflated, a proof may now succeed
        if self.missing is not None:
            return
        try:
            sides = len(adi.sides) == 1, adi.static is not None
            self.candidate = find_energy(problem, self.solver.pencil, self.solver.at_zero, *sides)
        except (NoProof, NumericalError) as failure:
            self.give_up_proof(str(failure))

    def _static_solve(self, loads: Array, transposed: bool) -> Array:
        if not self.solver.at_zero:  # a resumed iteration has no factor
            self.solver.at_zero.append(self.adi.pencil.factor(0.0))
        view = self.solver.pencil.T if transposed else self.solver.pencil
        solution = self.solver.at_zero[0].solve(view.project_left(loads), transposed=transposed)
        return view.project_right(solution) / np.sqrt(1 + self.problem.domain.discrete)

    def begin_proof(self) -> None:
        """Tests E, and frees the factor of A for that. Call it before the first step."""
        problem, candidate, self.candidate = self.problem, self.candidate, None
        if candidate is None:
            return
        self.solver.at_zero.clear()
        C = problem.C if len(self.adi.sides) == 1 else None
        try:
            energy = with_semidefinite_mass(problem, self.solver.pencil, candidate, C is not None)
            self.proof = Proof(self.adi, energy, problem.domain, C)
            self.solver.is_stable = True
        except (NoProof, NumericalError) as failure:
            self.give_up_proof(str(failure))

    @property
    def simplifications(self) -> tuple[Simplification, ...]:
        """A null space that B and C were shown to miss changes nothing beyond rounding."""
        if self.proof is None:
            return tuple(step for step in self.kept.steps if step != FAINT_POLE)
        if not self.proof.energy.is_on_range:
            return self.kept.steps
        raised = [Simplification(RAISED_DIAGONAL)] if self.problem.pencil.redundant else []
        return tuple(replace(step, is_bounded=True) for step in (*self.kept.steps, *raised))

    @property
    def gain(self) -> Array | None:
        origin = self.problem.domain.from_half_plane(0.0)
        return next((s.value.real for s in self.samples if s.point == origin), None)

    def give_up_proof(self, missing: str) -> None:
        logger.info("the bound will be estimated: %s", missing)
        self.proof, self.missing = None, missing

    def notes(self) -> dict[str, Any]:
        """What is saved beside the iteration."""
        self._names += [secrets.token_hex(6) for _ in self.samples[len(self._names) :]]
        samples = [
            {"point": complex(s.point), "value": Lasting(name, s.value), "slack": s.error_margin}
            for name, s in zip(self._names, self.samples, strict=True)
        ]
        counts = {"inexact": self.inexact, "shifts_seen": self._shifts_seen, "noise": self.noise}
        return {"run": counts | {"samples": samples, "names": self._names}}

    def advance(self, goal: float, notes: dict[str, Any]) -> None:
        adi, domain = self.adi, self.problem.domain
        factor = self.solver.advance(goal, notes | self.notes())
        if self.adi is not adi:
            self._begin()
            self.begin_proof()
        elif factor is not None:
            self.inexact, self._shifts_seen = (
                self.inexact or not factor.direct,
                self._shifts_seen + 1,
            )
            if factor.direct or self._shifts_seen % _ITERATIVE_STRIDE == 0:
                point = domain.from_half_plane(-adi.shifts[-1])
                scale = np.sqrt(2) / (1 + adi.shifts[-1]) if domain.discrete else 1.0
                self.sample(point, factor, scale)
        self.tell(len(self.adi.shifts), self.adi.error, goal)

    def sample(self, point: complex, factor: Factor, scale: complex = 1.0) -> None:
        self.samples.append(take_sample(*self._parts, point, factor, scale))

    def tell(self, steps: int, error: float, goal: float) -> None:
        count = self.problem.manager.usage.factorisations
        self.monitor.tell("gramians", steps=steps, factorisations=count, error=error, target=goal)

    def search_boundary(self, level: float) -> tuple[list[Sample], CandidateResonance | None]:
        """Values where the remainder is largest, and a resonance at which it exceeds the level."""
        adi, domain, parts = self.adi, self.problem.domain, self._parts
        outputs = adi.sides[1].W.T if len(adi.sides) > 1 else self.problem.C
        self.solver.release_factors()
        candidates, samples, worst = (
            first_candidates(adi, outputs, level),
            [],
            CandidateResonance(0j, level),
        )
        visited: list[float] = []
        while (resonance := next_candidate(candidates, visited)) is not None:
            visited.append(resonance.frequency)
            s = 1j * resonance.frequency
            with suppress(SingularMatrixError):
                factor, point = adi.pencil.factor(-s), complex(domain.from_half_plane(s))
                scale = np.sqrt(2) / (1 - s) if domain.discrete else 1.0
                sample = take_sample(*parts, point, factor, scale)
                own = response_rounding(
                    self.problem.pencil, self.problem.B, self.problem.C, point, factor, _ROUNDINGS
                )
                samples.append(
                    replace(sample, error_margin=sample.error_margin + own / abs(scale) ** 2)
                )
                if not adi.pencil.self_adjoint:
                    found = further_candidates(adi, outputs, factor, s, level)
                    confirmed = [
                        new for new in found if next_candidate([new], visited[-1:]) is None
                    ]
                    candidates += found
                    worst = max([worst, *confirmed], key=lambda resonance: resonance.height)
                del factor
        return samples, worst if worst.pole else None

    @property
    def _parts(self) -> tuple[Problem, Polynomial, Model]:
        return self.problem, self.polynomial, self.kept.found

    def damp(self, resonance: CandidateResonance, goal: float, notes: dict[str, Any]) -> bool:
        """Take a shift at this resonance, unless the shifts are the user's."""
        if self.adi.strategy.cycle:
            return False
        self.adi.round = Round(resonance.pole, 2, goal, self.adi.error)
        self.advance(goal, notes)
        return True

    def finish(self, notes: dict[str, Any]) -> tuple[dict[str, Any], float]:
        """Save, and free memory. Gives the report, and what inexact solves add to the residual."""
        adi = self.adi
        self.solver.save(notes | self.notes())
        self.solver.release()
        residuals = recursive = [side.spectral_residual for side in adi.sides]
        if self.inexact and self.proof is None:
            pairs = zip(adi.sides, adi.rhs, strict=True)
            residuals = [true_residual(side.pencil, side.Z, rhs) for side, rhs in pairs]
        report = {
            "gramians": "smith" if self.solver.settings.smith else "adi",
            "missing_property": self.missing,
            "steps": len(adi.shifts),
            "resumed_steps": self.solver.resumed_steps,
            "columns": [side.Z.columns for side in adi.sides],
            "residuals": dict(zip(("controllability", "observability"), residuals, strict=False)),
            "residual_history": list(adi.residuals),
            "shifts": [[shift.real, shift.imag] for shift in adi.shifts],
        }
        return report, max(0.0, *np.subtract(residuals, recursive))
