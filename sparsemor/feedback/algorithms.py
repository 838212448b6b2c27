"""The algorithms for a Riccati equation, in the order in which they are tried.

1. "dense" for a small model, and for a larger one with very many terminals.
2. "krylov", the Galerkin projection, for a large dissipative model with few weighted terminals.
3. "radi" for any model.
4. "dense" after RADI has failed, if the model is small enough.

Each returns only a solution whose closed loop has passed a test of stability. If no test can
finish, which takes a large model with many lightly damped poles, a warning says so.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util import stopping
from sparsemor._util.arrays import spectral_norm
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.bounds.krylov_remainder import dissipation_gram
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.equations.rational_krylov.shift_schedule import MOST_SHIFTS, first_rounds, next_round
from sparsemor.equations.riccati.dense_solver import solve_dense
from sparsemor.equations.riccati.equation import RiccatiSolution
from sparsemor.equations.riccati.faults import require_movable
from sparsemor.equations.riccati.probing import without_unstable_poles
from sparsemor.equations.riccati.projected_equation import ProjectedEquation
from sparsemor.equations.riccati.radi import RadiIteration
from sparsemor.errors import InputError, NumericalError, warn
from sparsemor.feedback.cost import Design
from sparsemor.feedback.open_loop import OpenLoop
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.wrappers.deflated import DeflatedPencil
from sparsemor.progress import Monitor
from sparsemor.solvers.runtime.resources import serial_blas

logger = logging.getLogger(__name__)

ALGORITHMS = ("auto", "dense", "krylov", "radi")
# Tuned: the finite poles up to which the dense algorithm takes about a second, and a few minutes.
_DENSE_CHOICE, _DENSE_LIMIT = 250, 2000
# Tuned: with no more poles for each terminal, RADI's factor would outgrow the dense solution.
_POLES_PER_TERMINAL = 6
_DENSE_ENTRIES = 3e7  # tuned: of its bases of the finite part
# Tuned on heat and the rail: projection beats RADI up to so many columns of B, from so many states.
_MOST_KRYLOV_COLUMNS, _LEAST_KRYLOV_STATES = 3, 20_000
# Tuned on heat and convection: the steps with the factor of A, the most steps, and the digits that
# the first rounds aim at for each digit of the tolerance.
_STEPS_AT_ZERO, _MOST_KRYLOV_STEPS, _DIGITS = 6, 90, 1.5
# Tuned likewise: the residual falls more slowly than a reduction's remainder does, so a
# factorisation counts for this fraction of its cost, and more shifts are taken.
_FACTOR_COST = 0.1
# Tuned: columns for each weighted terminal that a typical run holds at its peak.
_TYPICAL_COLUMNS = 60
# Derived: the small-gain tests need a product below one. Half of that is left to rounding.
_SMALL_GAIN = 0.5


@dataclass
class RiccatiJob:
    """One equation, and how it is to be solved. `saved` is the state of a checkpoint."""

    design: Design
    tol: float
    gain_only: bool
    monitor: Monitor
    saved: dict[str, Any]

    def solve(self, asked: str) -> RiccatiSolution:
        problem, equation = self.design.problem, self.design.equation
        names = self._order(asked)
        if is_sparse := names != ["dense"]:
            manager, columns = problem.manager, equation.B.shape[1] + equation.H.shape[1]
            manager.columns = equation.B.shape[1]
            manager.reserved = 8 * equation.pencil.size * (_TYPICAL_COLUMNS + 6 * columns)
            manager.require(manager.reserved, "the solution of the Riccati equation")
        with serial_blas():
            open_loop = OpenLoop.of(problem, equation, is_sparse)
        runs: dict[str, Callable[[OpenLoop], RiccatiSolution]] = {
            "dense": lambda found: solve_dense(found.equation),
            "krylov": self._projected,
            "radi": self._radi,
        }
        for name in names:
            self.monitor.begin_attempt(name, None)
            try:
                solution = runs[name](open_loop)
            except (NumericalError, NoProof, la.LinAlgError) as failure:
                self.monitor.record("failed", failure)
                if name == names[-1]:
                    raise NumericalError(str(failure)) if name == "dense" else failure from None
                if name == asked:
                    warn(f"algorithm='{asked}' was asked for, but RADI takes over: {failure}.")
                continue
            is_checked = solution.report["stability"] != "partly probed"
            verdict = "The closed loop is stable." if is_checked else "No unstable pole was found."
            self.monitor.record("succeeded", verdict)
            return replace(solution, report={"algorithm": name} | solution.report)
        raise AssertionError("the last failure is raised")

    def _order(self, asked: str) -> list[str]:
        problem, columns = self.design.problem, self.design.equation.B.shape[1]
        poles, size = problem.dynamic_size, problem.pencil.size
        fits_dense = (
            poles <= _DENSE_LIMIT and size * (size if poles < size else poles) <= _DENSE_ENTRIES
        )
        if asked == "dense" and not fits_dense:
            raise InputError(
                f"The dense algorithm takes up to {_DENSE_LIMIT:,} dynamic states, and about 5,000 "
                f"in all, but this model has {poles:,} and {size:,}. Use algorithm='auto'."
            )
        if asked != "auto" and poles:
            return ["krylov", "radi"] if asked == "krylov" else [asked]
        if not poles or (poles <= _DENSE_CHOICE and fits_dense):
            return ["dense"]
        terminals = columns + self.design.equation.H.shape[1]
        if fits_dense and poles <= _POLES_PER_TERMINAL * terminals and "radi" not in self.saved:
            return ["dense", "radi"]
        suits_krylov = columns <= _MOST_KRYLOV_COLUMNS and size >= _LEAST_KRYLOV_STATES
        if suits_krylov and not (self.gain_only or "radi" in self.saved):
            return ["krylov", "radi"]
        return ["radi", "dense"] if fits_dense else ["radi"]

    def _tell(self, steps: int, residual: float = 1.0, stage: str = "riccati") -> None:
        count = self.design.problem.manager.usage.factorisations
        target = self.tol if stage == "riccati" else 0.0
        self.monitor.tell(stage, steps=steps, factorisations=count, error=residual, target=target)

    def _saving(self, name: str, iteration: Any, advance: Callable[[], object]) -> None:
        """One round, after which the state is saved. A signal waits for that."""
        checkpoint = self.monitor.checkpoint
        with stopping.deferred(checkpoint is not None), serial_blas():
            advance()
            if checkpoint is not None:
                checkpoint.save({name: iteration.state()})

    def _projected(self, open_loop: OpenLoop) -> RiccatiSolution:
        equation, energy = open_loop.equation, open_loop.energy
        if energy is None or energy.lower_bound is not None or not equation.B.any():
            raise NumericalError("it needs a dissipative model and a direct solver")
        krylov = KrylovIteration(equation.pencil, [equation.B], energy.scales)
        basis, manager = krylov.bases[0], self.design.problem.manager
        with serial_blas():
            if "krylov" in self.saved:
                krylov.restore(self.saved.pop("krylov"))
            else:
                static = [basis.solution(open_loop.at_zero[0])]
                krylov.begin(open_loop.at_zero[0], static, _STEPS_AT_ZERO, energy.factor is None)
                low, digits = np.median(np.abs(la.eigvals(basis.S))), -np.log10(self.tol)
                cost = _FACTOR_COST * krylov.factor_cost
                krylov.rounds = first_rounds(low, krylov.fastest, _DIGITS * digits, cost)
            resumed_steps = len(krylov.shifts) * any(krylov.shifts)
            open_loop.test_mass()
        if open_loop.energy is None:
            raise NumericalError("E was not shown to be semidefinite")
        obstacle = None
        while True:
            while krylov.rounds:
                shift, steps = krylov.rounds[0]
                is_slow = len(krylov.shifts) > _MOST_KRYLOV_STEPS
                if is_slow or len({shift, *krylov.shifts}) > MOST_SHIFTS:
                    raise NumericalError("real shifts converge too slowly")
                manager.require(8 * steps * basis.W.size, "more columns of the basis")
                try:
                    self._saving("krylov", krylov, lambda: krylov.take_round(may_pause=False))
                except NumericalError as error:  # the basis may be exhausted, and so complete
                    krylov.rounds, obstacle = [], error
                self._tell(len(krylov.shifts), min(krylov.residuals[-1], 1.0))
            with serial_blas():
                projected = ProjectedEquation.solved(equation, basis)
                if (residual := projected.relative_residual()) <= self.tol / 2:
                    break
            if obstacle is not None:
                raise obstacle
            logger.debug("step %d: residual %.1e", len(krylov.shifts), residual)
            excess, worst = (2 * residual / self.tol) ** 2, projected.worst_frequency()
            krylov.rounds = [next_round(krylov.shifts[-1], worst, excess, krylov.factor_cost)]
        self.monitor.enter("stability")
        with serial_blas():
            if energy.factor is None:
                krylov.cache_solves()
            krylov.release()
            manager.release()
            size = np.sqrt(spectral_norm(dissipation_gram(krylov, basis, energy)))
            if not open_loop.output_norm * size * projected.loop_sensitivity() < _SMALL_GAIN:
                raise NumericalError("the closed loop was not shown to be stable")
            solution = projected.solution()
        report = {
            "stability": "proved",
            "steps": len(krylov.shifts),
            "resumed_steps": resumed_steps,
            "shifts": [[shift.real, 0.0] for shift in krylov.shifts],
        }
        return replace(solution, report=report)

    def _radi(self, open_loop: OpenLoop) -> RiccatiSolution:
        equation, manager = open_loop.equation, self.design.problem.manager
        with serial_blas():
            open_loop.test_mass()
            radi = RadiIteration(
                equation, self.tol, open_loop.rate, open_loop.static, not self.gain_only
            )
            if "radi" in self.saved:
                radi.restore(self.saved.pop("radi"))
        resumed_steps = len(radi.shifts)
        try:
            while radi.rounds:
                manager.require(
                    16 * radi.rounds[0][1] * radi.W.size, "more columns of the solution"
                )
                self._saving("radi", radi, radi.take_round)
                self._tell(len(radi.shifts), radi.residuals[-1])
        except NumericalError:
            radi.release()
            self._unstable_part(open_loop, equation.pencil)  # raises if a pole is the cause
            raise
        radi.release()
        self.monitor.enter("stability")
        with serial_blas():
            stability, mirrored = self._stabilise(open_loop, radi)
            manager.release()
            solution = radi.solution()
        report = {"stability": stability, "resumed_steps": resumed_steps, "mirrored": mirrored}
        return replace(solution, report=solution.report | report)

    def _stabilise(self, open_loop: OpenLoop, radi: RadiIteration) -> tuple[str, int]:
        """How the closed loop is known to be stable, and how many poles were mirrored for that.

        With the loop gain Λ = Hᵀ(sE − A)⁻¹L, the equation gives, in the right half-plane,
        (I + Λ)(I + Λ)ᴴ ⪰ I − FᵀF − G_W G_Wᴴ. So a small G_W = Hᵀ(sE − A)⁻¹W leaves no pole there.
        """
        margin = np.sqrt(max(1 - spectral_norm(radi.equation.F) ** 2, 0.0))
        if open_loop.response_bound(radi.W) < _SMALL_GAIN * margin:
            return "proved", 0
        unstable, stability = self._unstable_part(open_loop, radi.loop)
        if unstable is not None:
            radi.mirror(unstable.right, unstable.dynamics)
        if stability == "partly probed":
            warn_of_unfinished_search()
        return stability, 0 if unstable is None else len(unstable.poles)

    def _unstable_part(
        self, open_loop: OpenLoop, pencil: Pencil
    ) -> tuple[DeflatedPencil | None, str]:
        found, stability = without_unstable_poles(
            self.design.problem, pencil, lambda steps: self._tell(steps, stage="stability")
        )
        if not isinstance(found, DeflatedPencil):
            return None, stability
        assert found.deflation is not None
        require_movable(open_loop.equation, found.deflation)
        return found, stability


def warn_of_unfinished_search() -> None:
    warn(
        "The search for unstable poles has not finished, as the model has many lightly damped "
        "ones. The closed loop is stable unless an unstable pole is hidden from the weighted "
        "inputs and outputs."
    )
