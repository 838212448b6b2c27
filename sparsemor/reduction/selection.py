"""What every choice of an order has: a target, a band, and the effect of poles near zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemor.bounds.budget import Simplification, Term
from sparsemor.bounds.moved_poles import MovedPoles
from sparsemor.reduction.checks import (
    CheckedModel,
)
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Target
from sparsemor.reduction.simplifications import CostlySimplification
from sparsemor.reduction.surrogates.base import Surrogate

# Tuned on thin free sheets: poles that were set to zero get from the first to the second fraction
# of the tolerance. For a given order they get at least the third fraction of σ1.
_RESERVED, _MOST_MOVED, _LEAST_FOR_MOVED = 0.05, 0.25, 1e-7
# Tuned: if they are the whole response, the bound starts this far above where the data had them.
_FAR_ABOVE = 1e4
_LEAST_LEFT = 0.15  # tuned: of the tolerance, whatever the irreducible terms take


@dataclass(frozen=True)
class Selector(ABC):
    """Gives the checked model of a surrogate for any target, with no sparse solve."""

    surrogate: Surrogate
    #: Where the simplified model stands for the given one, if that is not the surrogate's band.
    valid_band: tuple[float, float] | None = None

    @property
    def band(self) -> tuple[float, float] | None:
        """Where the bound holds; None is everywhere."""
        return self.valid_band or self.surrogate.domain.band

    @property
    def report(self) -> dict[str, Any]:
        """What it adds to the report of each result."""
        return {}

    @abstractmethod
    def matching(self, match_dc: bool, method: Callable[[Surrogate], Approximations]) -> "Selector":
        """This selector, for the method with or without the exact steady state."""

    def choose(self, target: Target, *, final: bool = True) -> CheckedModel:
        """The model for a target. Unless `final`, a flaw raises rather than changes the order."""
        if not (added := self.surrogate.irreducible).total:
            return self._with_moved_poles(target, final)
        if tolerance := target.tolerance(np.array([self.surrogate.largest])):
            target = target.tightened(max(1 - added.total / tolerance, _LEAST_LEFT))
        found = self._with_moved_poles(target, final)
        return replace(found, budget=found.budget and found.budget + added)

    def _with_moved_poles(self, target: Target, final: bool) -> CheckedModel:
        if (moved := self.surrogate.moved) is None:
            return self._for_target(target, final)
        checked_model = self._for_target(target.tightened(1 - _RESERVED), final)
        if checked_model.budget is None:
            return replace(checked_model, moved=Simplification(moved.name))
        domain = replace(self.surrogate.domain, band=self.band)
        for level in self._levels_for(moved, target, checked_model.bound):
            step, start = moved.bounded(domain, level)
            if start <= (self.band or (0.0,))[0] and step.effect <= level:
                break
        if np.isinf(start) or not step.effect <= level:
            raise CostlySimplification(
                f"With {step.name}, the response changes by more than {level:.1e} throughout the "
                "band. Give a larger tolerance, or export the matrices with all their digits."
            )
        budget = checked_model.budget.plus(Term.SIMPLIFICATIONS, step.effect)
        return replace(checked_model, budget=budget, moved=step, start=start)

    def _levels_for(self, moved: MovedPoles, target: Target, bound: float) -> Iterator[float]:
        """What these poles may add to the bound. The last level may shorten the band."""
        surrogate, slow = self.surrogate, moved.slow_values.max(initial=0)
        # `rtol` refers to σ1, which is that of a slow pole if the band reaches down to it.
        if slow and target.rtol and target.tol is None and not surrogate.domain.limits[0]:
            yield target.rtol * slow - bound
        if target.tol is None and (surrogate.lost or not surrogate.largest):
            frequency = np.array([_FAR_ABOVE * moved.distance / (surrogate.domain.dt or 1.0)])
            yield float(moved.change(surrogate.domain.points(frequency))[0])
        elif (tolerance := target.tolerance(np.array([surrogate.largest]))) is None:
            yield max(_RESERVED * bound, _LEAST_FOR_MOVED * surrogate.largest)
        else:
            yield float(np.clip(tolerance - bound, _RESERVED * tolerance, _MOST_MOVED * tolerance))

    @abstractmethod
    def _for_target(self, target: Target, final: bool) -> CheckedModel:
        """The model with its whole budget, but for the poles near zero."""
