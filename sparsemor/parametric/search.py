"""The search for one basis that serves the whole range.

Each round hands the value and the frequency with the largest bound to a rule, which gives new
vectors. The search ends when the bound is small at the corners and at a batch of random values that
had no part in the basis.
"""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.errors import GIVE_A_BAND, ConvergenceError, warn
from sparsemor.galerkin.loop import Limits, Step
from sparsemor.parametric.loose.solves import LooseSolves
from sparsemor.parametric.member import Member
from sparsemor.parametric.point import Point
from sparsemor.parametric.projection import Projection
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.rules import Rule
from sparsemor.parametric.solves import DirectSolves, Solves, moments, moments_apart
from sparsemor.reduction.checks import FailedCheck
from sparsemor.reduction.options import Target
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager

logger = logging.getLogger(__name__)

# All are tuned on the families of the tests and the benchmark.
_LEVEL = 0.45  # the fraction of the tolerance that the remainder may take at a value of the search
_RTOL_FOR_AN_ORDER = 1e-5
_CORNERS, _BATCH = 128, 32  # the most corners that are tried, and the random values of a batch
_WORKERS, _MOMENTS = 4, 3  # on an executor: the factorisations of a round, and vectors per port
_SAFETY, _REMEMBERED = 10.0, 6  # an estimate is this times the largest of so many true errors
_LARGE, _MOST_NEEDED = 128, 0.5  # a basis of this size, with this part of its states needed
_FLAT_ROUNDS, _FLAT = 2, 0.02  # a remainder that changes so little in so many rounds is rounding
_STALLED = 0.1  # and so is a larger one that changes this little in twice as many
# The fraction of the tolerance that the first may take. With no parameters, the search was given a
# small part of the user's tolerance.
_MOST_AT_FLOOR, _WITH_NO_PARAMETERS = 0.9, 3.0
_SOLVE_ERROR = 1e-9  # of the response; a true solve may be wrong by this much


@dataclass(frozen=True)
class Finding:
    """The bound at one value over its level, the point of its peak, and the size of the basis."""

    excess: float
    point: complex
    size: int


def tolerance_at(member: Member, points: Array, target: Target) -> float:
    return target.tol or (target.rtol or _RTOL_FOR_AN_ORDER) * member.scale(points) + 1e-300


class Search:
    """The basis, its projection, and the bound that was last found at each of the `values`."""

    limits = Limits(columns=1200, idle_rounds=2, patience=12)  # tuned as the constants above

    def __init__(
        self,
        solves: Solves,
        ranges: Ranges,
        domain: Domain,
        target: Target,
        manager: SolverManager,
        rule: Rule,
    ) -> None:
        self._model, self._ranges, self._domain = solves.scaled.model, ranges, domain
        self._target, self._manager, self._rule = target, manager, rule
        self._solves, self._coercivity, self.basis = solves, solves.coercivity, solves.basis
        self._is_proved, self._shift = not solves.is_calibrated, solves.shift
        #: The values of the search, and what was last found at each.
        self.values = np.vstack(
            [ranges.corners(_CORNERS), ranges.edges(_BATCH, 0), ranges.random(_BATCH, 0)]
        )
        self._findings: dict[int, Finding] = {}
        #: True errors over their estimates before calibration, and the worst excess of each round.
        self._ratios: list[float] = []
        self.history: list[float] = []
        self.projection: Projection
        self._has_looked = False

    @property
    def columns(self) -> int:
        return self.basis.size

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"With {self.basis.size} basis vectors the bound is still "
            f"{self.history[-1] * _LEVEL:.1e} times the tolerance at some value. Give a band, a "
            "larger tolerance or narrower ranges. A response that grows without limit, as at an "
            "undamped pole or for an improper model, must lie outside the band."
        )

    def state(self) -> dict[str, Any]:
        vectors = self.basis.galerkin.state()
        return {"vectors": vectors, "values": self.values, "ratios": self._ratios}

    def restore(self, state: dict[str, Any]) -> None:
        self.basis.galerkin.restore(state["vectors"])
        self.values = state["values"].clip(self._ranges.low, self._ranges.high)
        self._ratios = state["ratios"]

    def include(self, values: list[Array]) -> bool:
        """Adds these values to those of the search. Returns whether there were any."""
        self.values = np.vstack([self.values, *values])
        return bool(values)

    def converge(self, executor: Executor | None) -> Iterator[Step]:
        """Yields before each round."""
        if not self.basis.size:
            self._start()
        self._project()
        is_tested = False
        while True:
            worst = self._worst()
            if (excess := self._findings[worst[0]].excess) > 1 and not self._is_at_floor(excess):
                self.history.append(excess)
                if self._has_stalled():
                    raise self.failure()
                self._warn_if_large(worst[0])
                first = max(self.history)
                yield Step(len(self.history), excess / first, 1 / first, remainder=excess)
                if executor is None or not isinstance(self._solves, DirectSolves):
                    self._round(worst[0])
                else:
                    self._shared_round(worst[:_WORKERS], executor)
                is_tested = False
            elif not is_tested:
                fresh = self._ranges.random(_BATCH, seed=len(self.values))
                self.values, is_tested = np.vstack([self.values, fresh]), True
            elif self._is_confirmed(worst[0]):
                return

    def _warn_if_large(self, index: int) -> None:
        """Once, if resonances keep the Hankel values of a family's projection from decaying."""
        is_large = self.basis.size >= _LARGE and self.values.size and self._domain.band is None
        if self._has_looked or not is_large:
            return
        self._has_looked, member = True, self.projection.member(self.values[index])
        tolerance = tolerance_at(member, member.points(self._domain), self._target)
        order = Target(tol=tolerance).order_for(hsv := member.hankel_values())
        resonant = int((np.abs(member.poles.imag) > 2 * np.abs(member.poles.real)).sum())
        if self._target.order is None and min(order, resonant) > _MOST_NEEDED * len(hsv):
            warn(
                f"At some values this tolerance needs about {order} states or more, and the search "
                f"may take very long. {GIVE_A_BAND} Or give a larger tolerance, or narrower ranges."
            )

    def _is_at_floor(self, excess: float) -> bool:
        """Whether rounding holds the remainder above its level, but low enough to serve."""
        recent = np.array(self.history[-_FLAT_ROUNDS:])
        is_flat = len(recent) == _FLAT_ROUNDS and np.allclose(recent, excess, rtol=_FLAT)
        most = _MOST_AT_FLOOR if self.values.size else _WITH_NO_PARAMETERS
        return is_flat and excess * _LEVEL < most

    def _has_stalled(self) -> bool:
        """Whether loose solves are at a floor that is too high. Factorisations may then go on."""
        recent = np.array(self.history[-2 * _FLAT_ROUNDS :])
        is_flat = len(recent) > _FLAT_ROUNDS + 1 and np.allclose(recent, recent[-1], rtol=_STALLED)
        return bool(is_flat and isinstance(self._solves, LooseSolves) and not self.values.size)

    def _start(self) -> None:
        (low, high), middle = self._domain.limits, self._ranges.middle
        point = 0.5j * (low + high) if np.isfinite(high) else complex(self._coercivity.shift or low)
        factor = self._solves.factor(middle, point)
        self.basis.absorb(moments(self._model, factor, middle, point, 2))

    def _project(self) -> None:
        coercivity = self._coercivity
        if not self._is_proved:
            calibration = _SAFETY * max(self._ratios[-_REMEMBERED:] or [1.0])
            coercivity = replace(coercivity, calibration=calibration)
        self.projection = self.basis.projection(coercivity, self._domain)

    def _examine(self, index: int) -> Finding:
        member = self.projection.member(self.values[index])
        points = member.points(self._domain)
        bounds = np.nan_to_num(self.projection.remainders(member, points), nan=np.inf)
        excess = float(bounds.max()) / (_LEVEL * tolerance_at(member, points, self._target))
        self._findings[index] = Finding(excess, complex(points[bounds.argmax()]), self.basis.size)
        return self._findings[index]

    def _worst(self) -> list[int]:
        """All values, the worst first. Bounds tend to fall, so only the leaders are brought up to
        date; but all are before the search may end."""
        for index in range(len(self._findings), len(self.values)):
            self._examine(index)
        while True:
            order = sorted(self._findings, key=lambda index: -self._findings[index].excess)
            stale = [index for index in order if self._findings[index].size != self.basis.size]
            leader = self._findings[order[0]]
            if not stale or (stale[0] != order[0] and leader.excess > 1):
                return order
            self._examine(stale[0])

    def _point(self, index: int) -> Point:
        values, peak = self.values[index], self._findings[index].point
        point = self._shift(peak)

        def factor() -> Factor:
            found = self._solves.factor(values, point)
            if not self._is_proved:  # each factor also calibrates the estimate
                self._true_error(values, point, found)
            return found

        s = point if point.imag else point.real
        return Point(s, values, factor, peak, self._model, self.basis, lambda: self.projection)

    def _round(self, index: int) -> None:
        def leaders(count: int) -> list[Point]:
            ranked = sorted(self._findings, key=lambda k: -self._findings[k].excess)
            distinct = {self.values[k].tobytes(): k for k in [*ranked[::-1], index]}
            examined = [k for k in dict.fromkeys([index, *ranked]) if k in distinct.values()][
                : 2 * count
            ]
            is_open = [k for k in examined if self._examine(k).excess > 1]
            return [self._point(k) for k in is_open[:count]]

        for block in self._rule(self._point(index), leaders):
            self.basis.absorb(block)
            self._project()
        logger.debug("excess %.1e, %d vectors", self.history[-1], self.basis.size)

    def _shared_round(self, indices: list[int], executor: Executor) -> None:
        tasks = [
            executor.submit(
                moments_apart, self._model, self.values[k], self._shift(self._findings[k].point),
                _MOMENTS, self._manager.usage.solver,
            )
            for k in indices
            if self._findings[k].excess > 1
        ]  # fmt: skip
        try:
            for task in tasks:
                vectors, usage = task.result()
                self._manager.usage.factorisations += usage.factorisations
                self._manager.usage.solves += usage.solves
                self.basis.absorb(vectors)
        finally:
            for task in tasks:
                task.cancel()
        self._project()

    def _true_error(self, values: Array, point: complex, factor: Factor) -> tuple[float, float]:
        """The projection's error by a solve with the system, and the bound at that point."""
        member, points, model = self.projection.member(values), np.array([point]), self._model
        s, state = point if point.imag else point.real, member.states(points)[:, 0]
        # Only the product of the two residuals needs the solve, which may therefore be loose.
        dual, times = member.dual_states(points)[:, 0], self.basis.galerkin.times
        Ct = model.Ct.at(values, s)
        residual = self.basis.residual(values, s, state, model.B.at(values, s), False)
        missed = self.basis.residual(values, s, dual, Ct, True).T @ factor.solve(residual)
        exact = model.rows.sum(Ct.T @ times(state) + times(dual).T @ residual + missed)
        error = spectral_norm(exact - member.responses(points)[0])
        error = max(error - _SOLVE_ERROR * spectral_norm(exact), 0.0)
        bound = float(self.projection.remainders(member, points)[0])
        if error and bound:
            self._ratios.append(error / bound * self.projection.coercivity.calibration)
        return error, bound + self.projection.rounding(member, points)

    def _is_confirmed(self, index: int) -> bool:
        """Whether true solves bear out the bound, at the worst value and at a fresh one."""
        before = self.projection.coercivity.calibration
        for k in [len(self.values) - 1] if self._is_proved else [index, len(self.values) - 1]:
            values, point = self.values[k], self._solves.check_point(self._findings[k].point)
            factor = self._solves.factor(values, point, is_check=True)
            error, bound = self._true_error(values, point, factor)
            if self._is_proved and error > bound:
                raise FailedCheck(
                    f"A true solve shows an error of {error:.1e}, above the bound of {bound:.1e}. "
                    "The model may be too ill-conditioned for double precision."
                )
        self._project()
        if self.projection.coercivity.calibration <= before:
            return True
        self._findings.clear()
        worst = self._worst()[0]
        return self._findings[worst].excess <= 1
