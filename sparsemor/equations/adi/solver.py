"""Runs an ADI iteration round by round, within its memory, and with pauses at which it saves."""

import logging
import math
from typing import Any

from sparsemor._util import stopping
from sparsemor._util.arrays import Array
from sparsemor.checkpoints.store import Checkpoint
from sparsemor.equations.adi import unstable
from sparsemor.equations.adi.iteration import AdiIteration, AdiSettings
from sparsemor.equations.adi.resume import SavedIteration
from sparsemor.errors import GIVE_A_BAND, ConvergenceError, SingularMatrixError, UnstableError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.solvers.base import Factor
from sparsemor.solvers.runtime.resources import serial_blas

logger = logging.getLogger(__name__)

# Tuned: the most steps, and the most shifts in a row that may bring no progress.
MAX_STEPS, _PATIENCE = 6000, 150
_RUNAWAY = 1e40  # tuned: shifts that grow this much are chasing an infinite pole


class AdiSolver:
    """Solves for the right-hand side B, or for B and Cᵀ, in either time domain.

    `pencil` is what is left once the unstable poles met so far are deflated, and each such find
    starts a new `iteration`. `notes` is what the caller had saved with a resumed one.
    """

    def __init__(
        self,
        problem: Problem,
        given: list[Array],
        settings: AdiSettings,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.problem, self.given, self.settings = problem, given, settings
        self._factors: dict[complex, Factor] = {}
        self._cleared: list[complex] = []  # Ritz values that looked unstable, and were not
        self._saved = None if checkpoint is None else SavedIteration(checkpoint)
        self._best = math.inf, 0  # the least error so far, and its round
        self._residual = math.inf  # in that round
        self.notes: dict[str, Any] = {}
        #: Set by a caller who has proved it, so that no unstable pole is sought.
        self.is_stable = False
        #: The factor of A, from the start of an iteration until its first round.
        self.at_zero: list[Factor] = []
        if self._saved and (restored := self._saved.restore(problem, given, settings)):
            self.pencil, self.iteration, self._cleared, self.notes = restored
        else:
            self._start(problem.pencil)
        self.resumed_steps = len(self.iteration.shifts)

    def _start(self, pencil: Pencil) -> None:
        self._factors.clear()
        self._best = math.inf, 0
        domain = self.problem.domain
        with serial_blas():
            self.pencil, factor, slowest = unstable.clear_the_origin(
                pencil, self.problem, self.given[0]
            )
            if self.pencil is not self.problem.pencil and not self.settings.keep_unstable:
                raise UnstableError(
                    "The model is not stable: it has a pole on or beyond the stability boundary, "
                    "so it has no Gramians."
                )
            working = continuous(self.pencil, domain)
            self.iteration = AdiIteration.start(working, self.given, self.settings, factor, slowest)
            self.at_zero[:] = [factor]

    def advance(self, target: float, notes: dict[str, Any]) -> Factor | None:
        """Finish a round, or take a new one. Returns the factorisation if it is a new one."""
        adi, shifts = self.iteration, self.iteration.shifts
        self.at_zero.clear()
        if len(shifts) >= MAX_STEPS or (shifts and abs(shifts[-1]) > _RUNAWAY * abs(shifts[0])):
            raise ConvergenceError(
                f"After {len(shifts)} ADI steps the Gramians still lack about {adi.error:.1e} of "
                "their trace. The model may be too lightly damped for low-rank factors; if you "
                "chose the shifts, try the adaptive ones.",
                partial=self.factors(),
            )
        self._check_progress()
        with stopping.deferred(self._saved is not None), serial_blas():
            planned = adi.round = adi.round or adi.plan(
                target, shifts[-1] if self._factors else None
            )
            if is_new := planned.shift not in self._factors:
                self.save(notes)
            try:
                self._take_round()
                suspects = (
                    [] if adi.round or self.is_stable else unstable.suspects(adi, self._cleared)
                )
                self._deflate(suspects)
            except SingularMatrixError:  # the mirror image of the shift is a pole
                if not self._deflate([-planned.shift]):
                    raise
            if stopping.requested():
                self.save(notes if self.iteration is adi else {})
        return self._factors.get(planned.shift) if is_new else None

    def _check_progress(self) -> None:
        adi, (error, since) = self.iteration, self._best
        # Near rounding the error stands still, while the residual of the fast modes still falls.
        residual = min(adi.residuals[-1:], default=math.inf)
        if adi.error < 0.9 * error or residual < self._residual / 2 or adi.rounds < since:
            self._best, self._residual = (adi.error, adi.rounds), residual
        elif adi.rounds > since + _PATIENCE and not adi.strategy.cycle:
            raise ConvergenceError(
                f"The iteration makes no progress: after {_PATIENCE} further shifts, the Gramians "
                f"still lack {error:.1e} of their trace, now near the pole {adi.shifts[-1]:.3g}. "
                "The model has poles there with next to no damping, or that rounding decides. "
                f"{GIVE_A_BAND}",
                partial=self.factors(),
            )

    def _take_round(self) -> None:
        adi, manager, planned = self.iteration, self.problem.manager, self.iteration.round
        assert planned is not None
        if planned.shift not in self._factors:
            if not (adi.strategy.cycle and manager.free_memory() > manager.memory_limit / 2):
                self._factors.clear()
            self._factors[planned.shift] = adi.pencil.factor(planned.shift)
        added = (
            planned.steps * sum(side.active for side in adi.sides) * (1 + bool(planned.shift.imag))
        )
        manager.require(8 * added * adi.pencil.size, "more columns of the Gramian factors")
        first = adi.residuals[-1] if adi.residuals else 1.0
        while planned.steps and not (self._saved and stopping.requested()):
            adi.step(planned, self._factors[planned.shift], first)
        logger.debug("step %d, shift %s: error %.1e", len(adi.shifts), planned.shift, adi.error)

    def _deflate(self, suspects: list[complex]) -> bool:
        for value in suspects:
            self._cleared.append(value)
            if deflated := unstable.without_poles_near(self.pencil, self.problem.domain, value):
                self._start(deflated)
                return True
        if not max(self.iteration.residuals[-1:], default=0) < 1e60:
            raise ConvergenceError(
                "The ADI iteration diverges, but no pole could be confirmed as its cause. Check "
                "the sign of A (the form is E x' = A x + B u). In a very stiff model, rounding "
                "errors can also outweigh the damping.",
                partial=self.factors(),
            )
        return False

    def factors(self) -> list[Array]:
        """The Gramian factors so far, in the user's coordinates."""
        lifts = self.problem.coordinates.lift_right, self.problem.coordinates.lift_left
        return [lifts[side.transposed](side.Z.array()) for side in self.iteration.sides]

    def save(self, notes: dict[str, Any]) -> None:
        if self._saved:
            self._saved.save(self.pencil, self.iteration, self._cleared, notes)

    def release_factors(self) -> None:
        self._factors.clear()

    def release(self) -> None:
        """Free what only further steps would need."""
        self._factors.clear()
        self.at_zero.clear()
        self.problem.manager.release()
        for side in self.iteration.sides:
            side.forget_history()
