"""The state of an ADI or Smith iteration: several equations that share each shift."""

from dataclasses import dataclass, field

import numpy as np

from sparsemor._util.arrays import Array, without_underflow
from sparsemor.equations.adi.iterate import Iterate
from sparsemor.equations.adi.shifts import strategies as choice
from sparsemor.equations.adi.shifts.adaptive import AdaptiveShifts
from sparsemor.equations.adi.shifts.base import ResidualSpectrum, Strategy
from sparsemor.equations.tall import compress_pair
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

# Tuned: compression drops the directions below this fraction of the largest.
_COMPRESSION = 1e-13
_GROWTH = 1e3  # of the residual within a round, which then ends early (tuned)


@dataclass(frozen=True)
class AdiSettings:
    shifts: str | tuple[complex, ...] = "adaptive"
    smith: bool = False
    #: Keep the columns of all factors in step, as a Sylvester equation needs.
    paired: bool = False
    #: Deflate unstable poles; otherwise they are an error.
    keep_unstable: bool = True


@dataclass
class Round:
    """The steps still to take with one shift, and the error when they were planned."""

    shift: complex
    steps: int
    target: float
    error: float


@dataclass
class AdiIteration:
    """`pencil` is in continuous time. Each side has a projected right-hand side in `rhs`.

    `shifts` and `residuals` have an entry per step, and a round is the steps of one shift.
    `static` holds A⁻¹ times each right-hand side, if it is known.
    """

    pencil: Pencil
    paired: bool
    rhs: list[Array]
    sides: list[Iterate]
    static: list[Array] | None
    strategy: Strategy = field(default_factory=AdaptiveShifts)
    shifts: list[complex] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    rounds: int = 0
    round: Round | None = None

    @classmethod
    def start(
        cls,
        pencil: Pencil,
        given: list[Array],
        settings: AdiSettings,
        at_zero: Factor,
        slowest: float,
    ) -> "AdiIteration":
        """`given` is B, or B and Cᵀ. The factor at s = 0 weighs the slow modes."""
        # Only a product of both Gramians is free of the norm in which each is measured.
        weights = pencil.state_weights(slowest) if len(given) == 2 and slowest else None
        rhs, sides, static = projected(pencil, given), [], []
        for dual, view, block in zip((False, True), (pencil, pencil.T), rhs, strict=False):
            static.append(
                view.purge(
                    at_zero.solve(without_underflow(block), transposed=dual, tolerance=1e-11)
                )
            )
            sides.append(Iterate(pencil, block, view.apply_E(static[-1]), dual, weights))
        adi = cls(pencil, settings.paired, rhs, sides, static)
        if adi.error:
            adi.strategy = choice.strategy(settings.shifts, settings.smith, pencil, at_zero)
        return adi

    @property
    def error(self) -> float:
        return max(side.error for side in self.sides)

    @property
    def columns(self) -> int:
        return max(side.Z.columns for side in self.sides)

    def plan(self, target: float, current: complex | None) -> Round:
        """The next round towards a relative error of `target`; `current` is already factored."""
        for side in [] if self.paired else self.sides:
            side.deflate_residual(target)
        spectrum = ResidualSpectrum(
            modes=[side.modes for side in self.sides],
            target=target,
            current=current,
            factor_cost=self.pencil.factor_cost() / sum(side.active for side in self.sides),
            real_spectrum=self.pencil.self_adjoint,
            rounds=self.rounds,
        )
        shift, steps = self.strategy.next(spectrum)
        while (np.abs(self.pencil.singular_shifts - shift) < 0.02 * abs(shift.real)).any():
            shift += 0.05 * shift.real
        return Round(shift if shift.imag else shift.real, steps, target, self.error)

    def step(self, planned: Round, factor: Factor, first_residual: float) -> None:
        """One step on every side. The last one of a round renews the estimates."""
        for side in self.sides:
            # An inner residual acts as a change of B, so it may grow as W shrinks.
            tolerance = 0.0 if factor.direct else planned.target / np.sqrt(side.residual or 1.0)
            side.step(factor, planned.shift, min(tolerance, 1e-3))
        self.shifts.append(planned.shift)
        self.residuals.append(max(side.residual for side in self.sides))
        planned.steps = planned.steps - 1 if self.residuals[-1] < _GROWTH**2 * first_residual else 0
        if not planned.steps:
            self.round, self.rounds = None, self.rounds + 1
            for side in self.sides:
                side.reproject(force=side.error > 0.98 * planned.error and self.rounds % 10 == 0)
                side.assess()

    def compress(self) -> bool:
        """Drop the columns that are only rounding, if they are many; True if any were."""
        if self.paired:
            factors = list(compress_pair(self.sides[0].Z, self.sides[1].Z, _COMPRESSION))
        else:
            factors = [side.Z.compressed(_COMPRESSION) for side in self.sides]
        if sum(Z.columns for Z in factors) >= 0.8 * sum(side.Z.columns for side in self.sides):
            return False
        for side, Z in zip(self.sides, factors, strict=True):
            side.Z, side.events = Z, None
            side.forget_history()
        return True


def projected(pencil: Pencil, given: list[Array]) -> list[Array]:
    """P_l B and P_rᵀCᵀ. With every pole deflated, a projection would leave only rounding."""
    return [
        np.zeros(block.shape) if pencil.finite_size == 0 else view.project_left(block)
        for view, block in zip((pencil, pencil.T), given, strict=False)
    ]
