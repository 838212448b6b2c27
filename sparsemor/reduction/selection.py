"""Chooses the order, and lets no model through that fails its checks."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor.arrays import EPS, spectral_norm
from sparsemor.domain import Domain
from sparsemor.errors import InputError, NumericalError, ToleranceError, warn
from sparsemor.reduction.factors import Approximations, numerical_rank
from sparsemor.reduction.options import Target
from sparsemor.reduction.parts import Piece
from sparsemor.reduction.spot_checks import Sample, largest_error
from sparsemor.system import counted

# Equal Hankel values, or rounding, can spoil one order; its neighbours are then tried.
_NEIGHBOURS = 12
# An allowance above this share of the largest value means that more than rounding has gone wrong,
# and that a few check points say little about the others.
_UNRELIABLE = 1e-2


class FailedCheck(NumericalError):
    """A model failed a check that more accurate Gramians might let it pass."""


@dataclass(frozen=True)
class Choice:
    piece: Piece
    bound: float
    spot_error: float


@dataclass(frozen=True)
class Selector:
    """All that is needed to pick and check a model of the stable part, with no sparse solve."""

    models: Approximations
    domain: Domain
    samples: list[Sample]
    allowance: float
    scale: float
    kept: int

    def bound(self, order: int) -> float:
        return self.models.tail(order) + self.allowance

    def with_measured_error(self) -> "Selector":
        """Add to the allowance what a model that truncates next to nothing gets wrong."""
        models = self.models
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
        tiny = largest <= 100 * EPS * self.scale and self.allowance > 1e-5 * largest
        if tiny and not self._follows_samples():
            if largest > 0:
                warn("The stable part of the response is lost in rounding, and was left out.")
            return self._of_order(self.kept, final)
        if self.allowance > _UNRELIABLE * largest:
            raise FailedCheck(
                f"Even without truncation the model misses the exact response by about "
                f"{self.allowance / 2:.1e}, beside a largest Hankel value of {largest:.1e}. The "
                "system may be too ill-conditioned for double precision. Try other options for "
                "gramians and solver, and check any projectors that you gave."
            )
        if target.order is not None:
            return self._of_order(target.order, final)
        tolerance = target.tolerance(hsv)
        assert tolerance is not None
        orders = [k for k in range(self.models.max_order + 1) if self.bound(k) <= tolerance]
        if not orders:
            best = self.bound(self.models.max_order)
            raise ToleranceError(
                f"The tolerance {tolerance:.2e} is out of reach: the smallest bound that these "
                f"Gramians support is {best:.2e} (rtol {best / hsv[0]:.1e}). Give a larger "
                "tolerance. If the call was to truncate, reduce may reach further."
            )
        return self._first_sound(orders[:_NEIGHBOURS])

    def _follows_samples(self) -> bool:
        """Whether the largest model has the exact response, as one made of noise would not."""
        piece = self.models.piece(self.models.max_order)
        size = max((spectral_norm(s.value) - s.slack for s in self.samples), default=0.0)
        return piece is not None and largest_error(self.samples, piece) < 1e-4 * size

    def _of_order(self, total: int, final: bool) -> Choice:
        if total < self.kept:
            raise InputError(
                f"Order {total} is too low: the model has {counted(self.kept, 'unstable pole')}, "
                "and those are always kept."
            )
        asked, rank = total - self.kept, self.models.max_order
        start = min(asked, rank)
        candidates = list(range(start, -1, -1)) if final or asked > rank else [start]
        if not self.models.bounded and asked <= rank:
            candidates = [k for k in candidates if self.models.piece(k) is not None][:1] or [
                start - 1
            ]
        choice = self._first_sound(candidates)
        order = choice.piece.order + self.kept
        if asked > rank:
            limit = "numerical rank" if rank == numerical_rank(self.models.hsv) else "stored bases"
            warn(f"Order {total} is above the {limit}; the model has order {order}.")
        elif order != total:
            warn(
                f"Order {total} gives no sound model, as it cuts between Hankel singular values "
                f"that are equal, paired or lost in rounding; the model has order {order}."
            )
        return choice

    def _first_sound(self, orders: list[int]) -> Choice:
        flaws = []
        for order in orders:
            piece = self.models.piece(order)
            if piece is None:
                flaws.append(
                    f"Order {order} would split Hankel singular values that belong together"
                )
                continue
            poles = piece.poles()
            if not (np.isfinite(poles) & (self.domain.margin(poles) > 0)).all():
                flaws.append(f"The reduced model of order {order + self.kept} is unstable")
                continue
            error = largest_error(self.samples, piece)
            if not self.models.bounded:
                return Choice(piece, np.nan, error)
            if error <= self.bound(order):
                return Choice(piece, self.bound(order), error)
            flaws.append(
                f"The reduced model of order {order + self.kept} has an error of {error:.2e} at a "
                f"check point, above its bound of {self.bound(order):.2e}"
            )
            if error > self.bound(order) + 1e-8 * self.models.hsv.max(initial=0):
                break  # more than rounding: the Gramians are at fault, not the order
        advice = "other Gramians or another solver" if self.models.bounded else "method 'bt'"
        raise FailedCheck(f"{flaws[0]}, so it is not returned. Try another order, or {advice}.")
