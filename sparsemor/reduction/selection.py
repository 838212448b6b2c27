"""Chooses the order, and lets no model through that fails its checks."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sparsemor.domain import Domain
from sparsemor.errors import InputError, NumericalError, ToleranceError, warn
from sparsemor.reduction.exact_response import ExactResponse
from sparsemor.reduction.factors import Approximations, numerical_rank
from sparsemor.reduction.options import Target
from sparsemor.reduction.parts import Piece
from sparsemor.reduction.rounding import model_rounding
from sparsemor.reduction.spot_checks import Sample, largest_error
from sparsemor.system import counted

# Equal Hankel values, or rounding, can spoil one order; its neighbours are then tried.
_NEIGHBOURS = 12
# An allowance above this share of the largest value means that more than rounding has gone wrong,
# and that a few check points say little about the others.
_UNRELIABLE = 1e-2
# Without a tolerance, a realisation is good if it adds no more than these shares of the bound and
# of the largest value. Hankel values closer than the third share count as equal.
_BOUND_SHARE, _VALUE_SHARE, _EQUAL = 0.02, 1e-10, 1e-6


class FailedCheck(NumericalError):
    """A model failed a check that more accurate Gramians might let it pass."""


@dataclass(frozen=True)
class Choice:
    piece: Piece
    bound: float
    allowance: float
    spot_error: float


@dataclass(frozen=True)
class Selector:
    """All that is needed to pick and check a model of the stable part, with no sparse solve."""

    models: Approximations
    domain: Domain
    samples: list[Sample]
    allowance: float
    lost: bool
    kept: int
    exact: ExactResponse | None = None
    whole: Piece | None = None

    def bound(self, order: int) -> float:
        return self.models.tail(order) + self.allowance

    def with_measured_error(self) -> "Selector":
        """Add to the allowance what a model that truncates next to nothing gets wrong."""
        models = self.models
        if self.exact is not None:
            return self
        orders = range(models.max_order + 1)
        start = next((k for k in orders if models.tail(k) <= self.allowance / 4), models.max_order)
        excess = [
            largest_error(self.samples, piece) - models.tail(order)
            for order in range(max(start - 1, 0), min(start + 2, models.max_order) + 1)
            if (piece := models.piece(order)) is not None
        ]
        if not excess or not models.bounded:
            return self
        return replace(self, allowance=self.allowance + 2 * max(min(excess), 0.0))

    def choose(self, target: Target, *, final: bool = True) -> Choice:
        """The model for a target. Unless `final`, a flaw raises rather than changes the order."""
        hsv = self.models.hsv
        largest = float(hsv.max(initial=0))
        if self.lost:
            if largest > 0:
                warn("The stable part of the response is lost in rounding, and was left out.")
            self._require_room(self.kept if target.order is None else target.order)
            return self._sound(0, math.inf)
        tolerance = target.tolerance(hsv)
        if self.allowance > _UNRELIABLE * max(largest, target.tol or 0.0):
            raise FailedCheck(self._misses(self.allowance / 2))
        try:
            if tolerance is None:
                return self._of_order(target.order or 0, final)
            return self._within(tolerance)
        except (FailedCheck, ToleranceError):
            if not final or (choice := self._untruncated(target)) is None:
                raise
            return choice

    def _misses(self, error: float) -> str:
        return (
            f"Even without truncation the model misses the exact response by about {error:.1e}, "
            f"beside a largest Hankel value of {self.models.hsv.max(initial=0):.1e}. The system "
            "may be too ill-conditioned for double precision. Try other options for gramians and "
            "solver, and check any projectors that you gave."
        )

    def _untruncated(self, target: Target) -> Choice | None:
        """All states of a small model, where rounding has spoilt every model with fewer."""
        if self.exact is None:
            return None
        size, hsv = len(self.exact.poles), self.models.hsv
        needed = target.order_for(hsv) - (self.kept if target.order is not None else 0)
        tolerance = target.tolerance(hsv) or math.inf
        if needed < size and (target.order is not None or self.allowance > tolerance):
            return None
        if self.whole is not None:
            if self.models.max_order < min(size, needed):
                return None
            if needed < size:
                warn(
                    f"Double precision holds no model of order {needed} to this tolerance, so all "
                    f"{size} states were kept."
                )
            bound = min(self.allowance, tolerance)
            return Choice(self.whole, bound, bound, 0.0)
        if needed < size or self.models.max_order < size:
            return None
        choice = self._sound(size, 0.0)
        if choice.bound > _UNRELIABLE * hsv[0]:
            return None
        warn(f"Nothing was truncated, but rounding leaves a bound of {choice.bound:.2e}.")
        return choice

    def _within(self, tolerance: float) -> Choice:
        orders = [k for k in range(self.models.max_order + 1) if self.bound(k) <= tolerance]
        best, flaws = math.inf if orders else self.bound(self.models.max_order), []
        for order in orders[:_NEIGHBOURS]:
            try:
                choice = self._sound(order, tolerance)
            except FailedCheck as flaw:
                flaws.append(flaw)
                continue
            if not choice.bound > tolerance:
                return choice
            best = min(best, choice.bound)
            if choice.allowance > 10 * tolerance:
                break
        if math.isinf(best):
            raise flaws[0]
        if best > _UNRELIABLE * self.models.hsv[0] and orders:
            raise FailedCheck(self._misses(best))
        raise ToleranceError(
            f"The tolerance {tolerance:.2e} is out of reach: the smallest bound that "
            f"{'double precision supports' if orders else 'these Gramians support'} is "
            f"{best:.2e} (rtol {best / self.models.hsv[0]:.1e}). Give a larger tolerance. If the "
            "call was to truncate, reduce may reach further."
        )

    def _require_room(self, total: int) -> None:
        if total < self.kept:
            raise InputError(
                f"Order {total} is too low: the model has {counted(self.kept, 'unstable pole')}, "
                "and those are always kept."
            )

    def _of_order(self, total: int, final: bool) -> Choice:
        self._require_room(total)
        hsv, asked, rank = self.models.hsv, total - self.kept, self.models.max_order
        order, largest = min(asked, rank), float(hsv.max(initial=0))
        while True:
            good = (1 + _BOUND_SHARE) * self.bound(order) + _VALUE_SHARE * largest
            try:
                choice = self._sound(order, good)
                break
            except FailedCheck:
                noise = order and hsv[order - 1] <= max(1e-8 * largest, self.allowance)
                equal = 0 < order < len(hsv) and hsv[order] >= (1 - _EQUAL) * hsv[order - 1]
                absent = self.models.piece(order) is None
                if not (
                    absent or (self.models.bounded and (noise or equal) and (final or asked > rank))
                ):
                    raise
                order -= 1
        if self.exact is not None and choice.bound > good:
            if not final or choice.allowance > _UNRELIABLE * largest:
                raise FailedCheck(self._misses(choice.allowance))
            if self.whole is not None and order == self.whole.order:
                choice = Choice(self.whole, self.allowance, self.allowance, 0.0)
        reached = order + self.kept
        if asked > rank and self.models.tail(order) <= self.models.tail(rank) + self.allowance:
            limit = (
                "stored bases"
                if rank < numerical_rank(hsv) and not self.exact
                else "numerical rank"
            )
            warn(f"Order {total} is above the {limit}; the model has order {reached}.")
        elif reached != total:
            warn(
                f"Order {total} gives no sound model, as it cuts between Hankel singular values "
                f"that are equal, paired or lost in rounding; the model has order {reached}."
            )
        return choice

    def _sound(self, order: int, good: float) -> Choice:
        """The first realisation whose bound is `good`, or else the best that passes its checks."""
        first, name = self.models.piece(order), f"The reduced model of order {order + self.kept}"
        flaws = [f"Order {order} would split Hankel singular values that belong together"] * (
            first is None
        )
        choices = []
        for piece in itertools.chain([first] if first else [], self.models.others(order)):
            poles = piece.poles()
            if not (np.isfinite(poles) & (self.domain.margin(poles) > 0)).all():
                flaws.append(f"{name} is unstable")
                continue
            error = largest_error(self.samples, piece)
            if not self.models.bounded:
                return Choice(piece, np.nan, self.allowance, error)
            bound, rounding = self.bound(order), model_rounding(piece, poles, self.domain)
            if self.exact is not None:
                bound = max(bound, error, self.exact.error(piece, bound).bound)
            bound += rounding
            if error > bound:
                flaws.append(
                    f"{name} has an error of {error:.2e} at a check point, above its bound of "
                    f"{bound:.2e}"
                )
                continue
            choices.append(Choice(piece, bound, bound - self.models.tail(order), error))
            if bound <= good:
                break
        if choices:
            return min(choices, key=lambda choice: choice.bound)
        advice = "other Gramians or another solver" if self.models.bounded else "method 'bt'"
        raise FailedCheck(f"{flaws[0]}, so it is not returned. Try another order, or {advice}.")
