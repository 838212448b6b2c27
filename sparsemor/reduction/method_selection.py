"""Picks a method's model for a target, and gives it its bound, with no sparse solve."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from sparsemor._util.arrays import numerical_rank
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.rounding import model_rounding
from sparsemor.bounds.samples import largest_error
from sparsemor.errors import InputError, ToleranceError, counted, warn
from sparsemor.reduction.checks import (
    UNRELIABLE,
    CheckedModel,
    FailedCheck,
    NoSuchOrder,
    inaccuracy_error,
    lowest_order,
)
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.order_search import promising_orders
from sparsemor.reduction.options import Target
from sparsemor.reduction.selection import Selector
from sparsemor.reduction.surrogates.base import DenseFindings, Surrogate
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.statespace.model import Model

# Tuned: without a tolerance, a realisation is good if it adds no more than these fractions of the
# bound and of the largest value. Hankel values closer than the third fraction count as equal.
_BOUND_FRACTION, _VALUE_FRACTION, _EQUAL = 0.02, 1e-10, 1e-6
_NOISE = 1e-8  # tuned: a state whose Hankel value is below this times σ1 may fail its checks
_SAMPLED = 0.97  # of the tolerance, which a sampled error may reach (tuned)
_IN_A_ROW = 8  # tuned: so many promising orders are tried, before the steps grow
_BESIDE_PEAK = 1.1  # tuned: the error may be this much higher beside a pole's frequency than at it


@dataclass(frozen=True)
class MethodSelector(Selector):
    """Chooses among the models that a method has made of a balanced surrogate.

    Orders count the stable states here, and all dynamic ones in messages.
    """

    method: Approximations = field(kw_only=True)
    #: Whether each model is brought to E = I before it is bounded.
    unit_mass: bool = field(kw_only=True, default=False)

    @property
    def report(self) -> dict[str, Any]:
        return self.method.report

    @property
    def _dense(self) -> DenseFindings:
        return self.surrogate.found(DenseFindings) or DenseFindings()

    def matching(self, match_dc: bool, method: Callable[[Surrogate], Approximations]) -> Selector:
        return replace(self, method=method(self.surrogate))

    def _for_target(self, target: Target, final: bool) -> CheckedModel:
        surrogate, kept = self.surrogate, self.surrogate.unstable.order
        largest = surrogate.largest
        tolerance = target.tolerance(np.array([largest]))
        if target.order is not None and target.order < kept:
            raise InputError(
                f"Order {target.order} is too low: the model has {counted(kept, 'unstable pole')}, "
                "and those are always kept."
            )
        if surrogate.lost:
            if largest > 0:
                warn("The stable part of the response is lost in rounding, and was left out.")
            return self._best(0, math.inf)
        if surrogate.error > UNRELIABLE * max(largest, target.tol or 0.0):
            raise inaccuracy_error(surrogate.error / 2, largest)
        try:
            if tolerance is None:
                return self._of_order((target.order or 0) - kept, final)
            bounds = self.method.bounds + surrogate.error
            orders = self._searched(tolerance) if self._has_no_theory else None
            return lowest_order(
                bounds, tolerance, largest, partial(self._within, tolerance=tolerance), orders
            )
        except (FailedCheck, ToleranceError):
            if not final or (checked_model := self._untruncated(target)) is None:
                raise
            return checked_model

    @property
    def _has_no_theory(self) -> bool:
        return not (self.method.guaranteed or self.method.bounds.any())

    def _searched(self, tolerance: float) -> Iterator[int]:
        (reference, rest), most = self.surrogate.own_reference, len(self.method.bounds) - 1
        level = _SAMPLED * (tolerance - self.surrogate.error - rest)
        last = 0
        for last in islice(promising_orders(self.method.models, most, reference, level), _IN_A_ROW):
            yield last
        # The samples have missed a peak of the error, or no order is close enough.
        if last:  # even orders serve second-order models too
            orders = np.geomspace(last + 1, most + 1, 5).astype(int)[1:]
            yield from np.unique(orders // 2 * 2).tolist()[:-1]
        yield most

    def _untruncated(self, target: Target) -> CheckedModel | None:
        """All states of a small model, where every model with fewer is ill-conditioned."""
        surrogate, size = self.surrogate, len(self.surrogate.hsv)
        needed = target.order_for(surrogate.hsv) - (surrogate.unstable.order if target.order else 0)
        tolerance = target.tolerance(surrogate.hsv) or math.inf
        unreachable = needed < size and (target.order is not None or surrogate.error > tolerance)
        if self._dense.exact is None or unreachable or surrogate.model.order < min(size, needed):
            return None
        if self._dense.whole is not None and self.method.bounded:
            if needed < size:
                warn(
                    f"Double precision holds no model of order {needed} to this tolerance, so all "
                    f"{size} states were kept."
                )
            bound = min(surrogate.error, tolerance)
            return CheckedModel(self._dense.whole, Budget({Term.MODEL_ROUNDING: bound}), bound, 0.0)
        if needed < size or len(self.method.bounds) <= size or not self.method.bounded:
            return None
        if (checked_model := self._best(size, 0.0)).bound > UNRELIABLE * surrogate.hsv[0]:
            return None
        warn(f"Nothing was truncated, but rounding leaves a bound of {checked_model.bound:.2e}.")
        return checked_model

    def _of_order(self, asked: int, final: bool) -> CheckedModel:
        surrogate, bounds, hsv = self.surrogate, self.method.bounds, self.surrogate.hsv
        rank, largest = len(bounds) - 1, surrogate.largest
        for order in range(min(asked, rank), -1, -1):
            good = (1 + _BOUND_FRACTION) * (
                bounds[order] + surrogate.error
            ) + _VALUE_FRACTION * largest
            try:
                checked_model = self._best(order, good)
                break
            except NoSuchOrder:
                continue
            except FailedCheck:
                noise = self._has_no_theory or (
                    order and hsv[order - 1] <= max(_NOISE * largest, surrogate.error)
                )
                equal = 0 < order < len(hsv) and hsv[order] >= (1 - _EQUAL) * hsv[order - 1]
                if not (self.method.bounded and (noise or equal) and (final or asked > rank)):
                    raise
        if self._dense.exact is not None and checked_model.bound > good and not self._has_no_theory:
            if not final or checked_model.allowance > UNRELIABLE * largest:
                raise inaccuracy_error(checked_model.allowance, largest)
            if self._dense.whole is not None and order == self._dense.whole.order:
                checked_model = CheckedModel(
                    self._dense.whole, surrogate.budget, surrogate.error, 0.0
                )
        if order != asked:
            kept = surrogate.unstable.order
            cause = self._why_not(asked, order, checked_model.model)
            warn(f"Order {asked + kept} {cause}; the model has order {order + kept}.")
        return checked_model

    def _why_not(self, asked: int, order: int, model: Model) -> str:
        """Why the model has a lower order than the one that was asked for."""
        surrogate, bounds, hsv = self.surrogate, self.method.bounds, self.surrogate.hsv
        rank = len(bounds) - 1
        if asked > rank and bounds[order] <= bounds[rank] + surrogate.error:
            is_stored = rank < numerical_rank(hsv) and not self._dense.exact
            return f"is above the {'stored bases' if is_stored else 'numerical rank'}"
        if model.modal or model.second_order:
            return "does not give each degree of freedom two states"
        if not 0 < asked < len(hsv):
            return "gives no model that passes its checks"
        last = f"σ{asked} = {hsv[asked - 1]:.2e}"
        if hsv[asked] >= (1 - _EQUAL) * hsv[asked - 1]:
            return f"splits equal Hankel singular values ({last} = σ{asked + 1})"
        if hsv[asked - 1] <= max(_NOISE * surrogate.largest, surrogate.error):
            return f"keeps a Hankel singular value below rounding error ({last})"
        return "splits paired eigenvalues, or gives no model that passes its checks"

    def _best(self, order: int, good: float) -> CheckedModel:
        """The first realisation whose bound is `good`, or else the best that passes its checks."""
        candidates, flaws = [], []
        for model in self.method.models(order):
            try:
                with suppress(np.linalg.LinAlgError):  # a singular E then fails the checks
                    model = model.with_unit_mass() if self.unit_mass else model
                candidates.append(self._bounded(model))
            except FailedCheck as flaw:
                flaws.append(flaw)
            if candidates and not candidates[-1].bound > good:
                break
        if not candidates:
            raise flaws[0] if flaws else NoSuchOrder(order)
        return min(candidates, key=lambda checked_model: checked_model.bound)

    def _bounded(self, model: Model) -> CheckedModel:
        """The bound: the method's, plus the surrogate's error, plus the model's rounding."""
        surrogate, poles, theory = self.surrogate, model.poles(), self.method.bounds[model.order]
        stable = bool((np.isfinite(poles) & (surrogate.domain.margin(poles) > 0)).all())
        if (vibration := surrogate.found(Vibration)) is not None and vibration.is_lossless:
            stable = True
        distance = self._distance(model, theory) if stable else np.inf
        budget = surrogate.budget.plus(Term.TRUNCATION, distance)
        error = largest_error(surrogate.samples, model)
        if not self.method.bounded:
            model = replace(model, report=model.report | {"measured_error": budget.total})
            checked_model = CheckedModel(model, None, surrogate.error, error)
        else:
            budget = self._completed(budget, model, error) if stable else budget
            checked_model = CheckedModel(model, budget, budget.total - theory, error)
        return checked_model.checked(model.order + surrogate.unstable.order, stable)

    def _completed(self, budget: Budget, model: Model, sampled_error: float) -> Budget:
        """The budget plus the errors that exact samples show, and the model's own rounding."""
        surrogate = self.surrogate
        if self._dense.exact is not None:
            direct = self._dense.exact.error(model, budget.total, surrogate.domain).bound
            budget = budget.plus(Term.TRUNCATION, max(max(direct, sampled_error) - budget.total, 0))
        rounding = model_rounding(model, model.poles(), surrogate.domain)
        budget = budget.plus(Term.MODEL_ROUNDING, rounding)
        at_peaks = largest_error(
            [s for s in self._dense.peaks if surrogate.domain.covers(s.point)], model
        )
        if surrogate.proved and at_peaks <= budget.total:
            return budget
        return budget.at_least(_BESIDE_PEAK * at_peaks + rounding)

    def _distance(self, model: Model, theory: float) -> float:
        """The theory's bound, or more if the model is shown to be further from the surrogate."""
        surrogate, least = self.surrogate, theory * self.method.bounded
        direct = self._dense.exact is not None and self.method.bounded
        # Beside kept poles, the exact response is too uncertain to show an ill-balanced model.
        is_blurred = direct and surrogate.unstable.order > 0
        if surrogate.reference is None and (self.method.guaranteed or direct) and not is_blurred:
            return float(theory)
        reference, rest = surrogate.own_reference
        return float(max(least, reference.distance(model, least - rest) + rest))

    def _within(self, order: int, tolerance: float) -> CheckedModel:
        """A model without a bound is held to the tolerance by its measured error."""
        checked_model = self._best(order, tolerance)
        if (measured := checked_model.model.report.get("measured_error", 0.0)) > tolerance:
            raise FailedCheck(
                f"This method has no bound for this system, and its model of order {order} has a "
                f"measured error of {measured:.2e}, above the tolerance {tolerance:.2e}. Use "
                "method 'bt'."
            )
        return checked_model
