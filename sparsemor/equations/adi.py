"""The ADI and Smith iteration: several equations, one factorisation per shift for all of them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sparsemor.arrays import Array, with_floor
from sparsemor.domain import Domain
from sparsemor.equations import poles
from sparsemor.equations.iterate import Iterate
from sparsemor.equations.shifts import choice
from sparsemor.equations.shifts.adaptive import AdaptiveShifts
from sparsemor.equations.shifts.base import Situation, Strategy
from sparsemor.equations.tall import compress_pair
from sparsemor.errors import ConvergenceError, SingularMatrixError, UnstableError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.cayley import CayleyPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.resources import serial_blas

logger = logging.getLogger(__name__)

MAX_STEPS = 3000
# A slowest pole below this share of A's size may be a pole at the origin, and is looked into.
_NEAR_ORIGIN = 1e-7
# A Ritz value is looked into if it is about this accurate and has less damping than this.
_SETTLED, _UNDAMPED = 1e-3, 1e-6
_RUNAWAY = 1e40  # shifts that grow this much are chasing an infinite pole
_COMPRESSION = 1e-13
_GROWTH = 1e3  # of the residual within a round, which then ends early


@dataclass(frozen=True)
class AdiSettings:
    shifts: str | tuple[complex, ...] = "adaptive"
    smith: bool = False
    #: Keep the columns of all factors in step, as a Sylvester equation needs.
    paired: bool = False
    #: Set unstable poles aside; otherwise they are an error.
    keep_unstable: bool = True


@dataclass
class AdiHistory:
    """The shift of each step, and the largest relative residual after it."""

    shifts: list[complex] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    rounds: int = 0


@dataclass
class Round:
    """The steps still to take with one shift, and the error when they were planned."""

    shift: complex
    steps: int
    target: float
    error: float


class AdiIteration:
    """Iterates for the right-hand sides B (and Cᵀ) of a pencil, in either time domain.

    `pencil` is what is left once the unstable poles met so far are set aside; each such find
    starts the iteration again. `on_factor` sees every new factorisation of `working`.
    """

    def __init__(
        self,
        pencil: Pencil,
        domain: Domain,
        rhs: list[tuple[Array, bool]],
        manager: SolverManager,
        settings: AdiSettings,
    ) -> None:
        self.pencil, self.domain, self.manager, self.settings = pencil, domain, manager, settings
        self.rhs = rhs
        self.on_factor: Callable[[complex, Factor], None] = lambda shift, factor: None
        self.on_start: Callable[[list[Array], list[Array]], None] = lambda rhs, static: None
        self.sides: list[Iterate] = []
        self.history = AdiHistory()
        self._factors: dict[complex, Factor] = {}
        self.strategy: Strategy = AdaptiveShifts()
        self.round: Round | None = None
        #: Ritz values that looked unstable, and were not.
        self.cleared: list[complex] = []

    @property
    def error(self) -> float:
        return max(side.error for side in self.sides)

    @property
    def columns(self) -> int:
        return max(side.Z.columns for side in self.sides)

    @property
    def working(self) -> Pencil:
        """The continuous-time pencil that the steps use."""
        return CayleyPencil(self.pencil) if self.domain.discrete else self.pencil

    def start(self) -> None:
        """Factor at s = 0, which weighs the slow modes and shows poles at the origin."""
        self._factors.clear()
        self.sides, self.history = [], AdiHistory()
        with serial_blas():
            static_factor, slowest = self._static_factor()
            working, projected, solutions = self.working, [], []
            # Only a product of both Gramians is free of the norm in which each is measured.
            weights = working.state_weights(slowest) if len(self.rhs) == 2 and slowest else None
            for block, transposed in self.rhs:
                view = working.T if transposed else working
                # With every pole set aside, all that a projection leaves is rounding.
                projected.append(
                    np.zeros(block.shape) if working.finite_size == 0 else view.project_left(block)
                )
                solution = static_factor.solve(
                    with_floor(projected[-1]), transposed=transposed, tolerance=1e-11
                )
                solutions.append(view.purge(solution))
                static = view.apply_E(solutions[-1])
                self.sides.append(Iterate(working, projected[-1], static, transposed, weights))
            self.on_start(projected, solutions)
            if self.error:
                settings = self.settings
                self.strategy = choice.strategy(
                    settings.shifts, settings.smith, working, static_factor
                )

    def _static_factor(self) -> tuple[Factor, float]:
        """The factor at s = 0, and about the smallest |pole|."""
        origin = self.domain.from_half_plane(0.0)
        found: tuple[Factor, float] | None
        while True:
            try:
                factor = self.working.factor(0.0)
                if self.pencil.finite_size == 0:
                    return factor, 0.0
                rates, scale = poles.slowest_rates(self.working, factor)
                found = factor, float(np.sqrt(rates).prod())
                if min(rates) > _NEAR_ORIGIN * scale:
                    return found
            except SingularMatrixError:
                found, scale = None, poles.slowest_rates(self.working, None)[1]
            # Far enough from the origin to be regular, near enough to tell its poles from others.
            steps = np.array([1e-6, 1e-9]) * scale
            if not any(self._set_aside_near(origin, step) for step in steps):
                if found is None:
                    raise UnstableError(
                        f"The model has a pole at {origin:g} that could not be set apart from the "
                        "others. Use gramians='dense' if it has a few thousand states at most."
                    )
                return found

    def _set_aside_near(self, centre: complex, step: float) -> bool:
        deflated = poles.deflate_near(self.pencil, self.domain, centre, step)
        if deflated is None:
            return False
        if not self.settings.keep_unstable:
            raise UnstableError(
                f"The model is not stable: it has a pole near {centre:.6g}, so it has no Gramians."
            )
        self.pencil = deflated
        return True

    def advance(self, target: float) -> None:
        """Take the steps of one shift towards a relative error of `target`."""
        shifts = self.history.shifts
        if len(shifts) >= MAX_STEPS or (shifts and abs(shifts[-1]) > _RUNAWAY * abs(shifts[0])):
            raise ConvergenceError(
                f"After {len(shifts)} ADI steps the Gramians still lack about {self.error:.1e} of "
                "their trace. The model may be too lightly damped for low-rank factors; if you "
                "chose the shifts, try the adaptive ones.",
                partial=[side.Z for side in self.sides],
            )
        with serial_blas():
            if self.round is None:
                for side in [] if self.settings.paired else self.sides:
                    side.park_small_directions(target)
                self.round = Round(*self._plan(target), target, self.error)
            planned = self.round
            try:
                self._take_steps(planned)
            except SingularMatrixError:  # the mirror image of the shift is a pole
                centre = self.domain.from_half_plane(-complex(planned.shift))
                if not self._set_aside_near(centre, _SETTLED * abs(centre)):
                    raise
                self.round = None
                self.start()
                return
            if planned.steps:
                return
            self.round = None
            self.history.rounds += 1
            for side in self.sides:
                stalled = side.error > 0.98 * planned.error and self.history.rounds % 10 == 0
                side.reproject(force=stalled)
                side.assess()
            logger.debug(
                "step %d, shift %s: error %.1e",
                len(self.history.shifts),
                f"{planned.shift:.4g}",
                self.error,
            )
            if self._found_unstable():
                self.start()

    def before_factorisation(self) -> None:
        """A hook, called when the state is whole and a factorisation comes next."""

    def should_pause(self) -> bool:
        """A hook that can end a round early; the next `advance` then takes it up again."""
        return False

    def _plan(self, target: float) -> tuple[complex, int]:
        working = self.working
        situation = Situation(
            modes=[side.modes for side in self.sides],
            target=target,
            current=self.history.shifts[-1] if self._factors else None,
            factor_cost=working.factor_cost() / sum(side.active for side in self.sides),
            real_spectrum=working.self_adjoint,
            rounds=self.history.rounds,
        )
        shift, steps = self.strategy.next(situation)
        while (np.abs(working.singular_shifts - shift) < 0.02 * abs(shift.real)).any():
            shift += 0.05 * shift.real
        return shift if shift.imag else shift.real, steps

    def _take_steps(self, planned: Round) -> None:
        shift, factor = planned.shift, self._factor(planned.shift)
        added = planned.steps * sum(side.active for side in self.sides) * (2 if shift.imag else 1)
        self.manager.require(8 * added * self.pencil.size, "more columns of the Gramian factors")
        start = self.history.residuals[-1] if self.history.residuals else 1.0
        while planned.steps and not self.should_pause():
            for side in self.sides:
                # An inner residual acts as a change of B, so it may grow as W shrinks.
                tolerance = 0.0 if factor.direct else planned.target / np.sqrt(side.residual or 1.0)
                side.step(factor, shift, min(tolerance, 1e-3))
            self.history.shifts.append(shift)
            self.history.residuals.append(max(side.residual for side in self.sides))
            growing = not self.history.residuals[-1] < _GROWTH**2 * start
            planned.steps = 0 if growing else planned.steps - 1

    def _factor(self, shift: complex) -> Factor:
        if shift not in self._factors:
            self.before_factorisation()
            roomy = self.manager.free_memory() > self.manager.memory_limit / 2
            if not (self.strategy.cyclic and roomy):
                self._factors.clear()
            self._factors[shift] = self.working.factor(shift)
            self.on_factor(shift, self._factors[shift])
        return self._factors[shift]

    def compress(self) -> bool:
        """Drop the columns that are only rounding, if they are many; True if any were."""
        if self.settings.paired:
            factors = list(compress_pair(self.sides[0].Z, self.sides[1].Z, _COMPRESSION))
        else:
            factors = [side.Z.compressed(_COMPRESSION) for side in self.sides]
        if sum(Z.columns for Z in factors) >= 0.8 * sum(side.Z.columns for side in self.sides):
            return False
        for side, Z in zip(self.sides, factors, strict=True):
            side.Z = Z
            side.forget_history()
        return True

    def release_factors(self) -> None:
        """Free what only further steps would need."""
        self._factors.clear()
        self.manager.release()
        for side in self.sides:
            side.forget_history()

    def _found_unstable(self) -> bool:
        """Every step amplifies an unstable mode, so the Ritz values soon point at it."""
        diverging = not self.history.residuals[-1] < 1e12
        for side in self.sides:
            values, sizes = side.modes.values, np.abs(side.modes.values)
            settled = diverging | (side.modes.residuals < _SETTLED * sizes)
            weighty = side.modes.weights > 1e-3 * side.modes.weights.sum()
            suspects = values[
                settled & weighty & (values.real > -_UNDAMPED * sizes) & (values.imag >= 0)
            ]
            for value in suspects:
                if any(abs(value - seen) < _SETTLED * abs(value) for seen in self.cleared):
                    continue
                self.cleared.append(complex(value))
                centre = self.domain.from_half_plane(complex(value))
                if self._set_aside_near(centre, _SETTLED * min(abs(centre), abs(value))):
                    return True
        if not self.history.residuals[-1] < 1e60:
            raise UnstableError(
                "The model is unstable: the ADI iteration diverges, and its unstable poles could "
                "not be set apart. Check the sign of A (the form is E x' = A x + B u). In a very "
                "stiff structure, rounding errors can also outweigh the damping."
            )
        return False
