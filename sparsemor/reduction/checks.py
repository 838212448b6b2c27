"""What every reduced model must pass, periodic or not, and the search for the lowest order."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.bounds.budget import Budget, Simplification
from sparsemor.errors import NumericalError, ToleranceError

# Tuned: equal Hankel values, or rounding, can make one order fail; its neighbours are then tried.
_NEIGHBOURS = 12
# Tuned: an allowance above this fraction of the largest value means that more than rounding has
# gone wrong, and that a few check points say little about the others.
UNRELIABLE = 1e-2


class FailedCheck(NumericalError):
    """A model failed a check that more accurate Gramians might let it pass."""


class NoSuchOrder(FailedCheck):
    def __init__(self, order: int) -> None:
        super().__init__(f"Order {order} would split Hankel singular values that belong together.")


@dataclass(frozen=True)
class CheckedModel:
    """A model, its bound, the part of that beyond the theory's, and its error at the checks."""

    model: Any
    #: None for a method that has no bound.
    budget: Budget | None
    allowance: float
    spot_error: float
    #: If poles were set to zero: that step, and the frequency from which the bound covers it.
    moved: Simplification | None = None
    start: float = 0.0

    @property
    def bound(self) -> float:
        return np.nan if self.budget is None else self.budget.total

    def checked(self, order: Any, stable: bool) -> "CheckedModel":
        if stable and not self.spot_error > self.bound:
            return self
        flaw = f"has an error of {self.spot_error:.2e} at a check point"
        flaw += f", above its bound of {self.bound:.2e}"
        advice = "method 'bt'" if np.isnan(self.bound) else "other Gramians or another solver"
        raise FailedCheck(
            f"The reduced model of order {order} {flaw if stable else 'is unstable'}, so it is not "
            f"returned. Try another order, or {advice}."
        )

    def is_proved(self, has_proof: bool) -> bool:
        """Whatever the algorithm has proved, a term that was only sampled makes an estimate."""
        return has_proof and self.budget is not None and not self.budget.has_sampled_term

    def report(self, has_proof: bool) -> dict[str, Any]:
        kind = "proved" if self.is_proved(has_proof) else "estimated"
        kind = "none" if np.isnan(self.bound) else kind
        return {
            "error_bound": None if kind == "none" else float(self.bound),
            "bound_kind": kind,
            "bound_terms": {} if self.budget is None else self.budget.described(),
            "allowance": float(self.allowance),
            "spot_check_error": float(self.spot_error),
        }


def lowest_order(
    bounds: Array,
    tolerance: float,
    largest: float,
    check: Callable[[int], CheckedModel],
    searched: Iterable[int] | None = None,
) -> CheckedModel:
    """The first model within the tolerance. `bounds` are the least that `check` can give."""
    orders = np.flatnonzero(bounds <= tolerance)
    best, flaws = math.inf if orders.size else bounds[-1], []
    for order in islice(searched if searched and orders.size else orders.tolist(), _NEIGHBOURS):
        try:
            candidate = check(order)
        except FailedCheck as flaw:
            flaws.append(flaw)
            continue
        if not candidate.bound > tolerance:
            return candidate
        best = min(best, candidate.bound)
        if candidate.allowance > 10 * tolerance:
            break
    if math.isinf(best):
        raise flaws[0]
    if best > UNRELIABLE * largest and orders.size:
        raise inaccuracy_error(best, largest)
    raise ToleranceError(
        f"The tolerance {tolerance:.2e} is out of reach: the smallest bound that "
        f"{'double precision supports' if orders.size else 'these Gramians support'} is "
        f"{best:.2e} (rtol {best / largest:.1e}). Give a larger tolerance. If the call was to "
        "truncate, reduce may reach further."
    )


def inaccuracy_error(error: float, largest: float) -> FailedCheck:
    return FailedCheck(
        f"Even without truncation the model misses the exact response by about {error:.1e}, "
        f"beside a largest Hankel value of {largest:.1e}. The system may be too ill-conditioned "
        "for double precision. Try other options for algorithm and solver, and check any "
        "projectors that you gave."
    )
