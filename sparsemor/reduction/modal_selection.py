"""Picks the order for a model with many ports, from a direct bound on the error.

With many ports, twice the sum of the discarded Hankel singular values overstates the error fifty
times or more. So the order is found by sampling, and its error is then bounded over the whole axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sparsemor._util.arrays import Array, spectral_norm
from sparsemor.bounds.budget import Term
from sparsemor.errors import InputError, ToleranceError, counted, warn
from sparsemor.ports.modal_balancing import ModalBalancing
from sparsemor.progress import Monitor
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.options import Target
from sparsemor.reduction.selection import Selector
from sparsemor.statespace.modal import ModalForm
from sparsemor.statespace.model import Basis, Model

# Tuned on heated boards: the samples in each decade, the fraction of the level that they may reach,
# and the relative width at which the search for the order ends.
_PER_DECADE, _SAMPLED, _CLOSE = 3, 0.9, 0.01
_TRIES = 6  # tuned: how often the order is raised if the bound is above the samples


@dataclass(frozen=True)
class ModalSelector(Selector):
    """`lift` takes modal states to the right basis, if that was kept."""

    balancing: ModalBalancing = field(kw_only=True)
    match_dc: bool = field(kw_only=True)
    lift: Callable[[Array], Array] | None = field(kw_only=True)
    monitor: Monitor | None = field(kw_only=True, default=None)

    def matching(self, match_dc: bool, method: object) -> "ModalSelector":
        return replace(self, match_dc=match_dc)

    def _for_target(self, target: Target, final: bool) -> CheckedModel:
        surrogate, most = self.surrogate, self.balancing.right.shape[1]
        kept = surrogate.unstable.order
        if target.order is not None:
            if target.order < kept:
                raise InputError(
                    f"Order {target.order} is too low: the model has "
                    f"{counted(kept, 'pole')} at zero, and those are always kept."
                )
            if target.order - kept > most:
                warn(
                    f"Order {target.order} is above the numerical rank; the model has order "
                    f"{most + kept}."
                )
            order = min(target.order - kept, most)
            return self._checked(order, self._sampled_error(order) / _SAMPLED)
        tolerance = target.tolerance(np.array([surrogate.largest])) or 0.0
        level = goal = tolerance - surrogate.error - 10 * self.balancing.model.rounding()
        for _ in range(_TRIES if level > 0 else 0):
            order = self._lowest_order(_SAMPLED * goal)
            if (checked_model := self._checked(order, level)).bound <= tolerance:
                return checked_model
            if order == most:
                break
            goal *= _SAMPLED * min(tolerance / checked_model.bound, 1.0)
        raise ToleranceError(
            f"The tolerance {tolerance:.2e} is out of reach: the surrogate is "
            f"{surrogate.error:.2e} from the system. Give a larger tolerance. If the call was to "
            "truncate, reduce may reach further."
        )

    def _truncated(self, order: int) -> tuple[ModalForm, Array]:
        if self.monitor is not None:
            self.monitor.tell("projection")
        model, modes = self.balancing.truncated(order)
        if self.match_dc:
            model = replace(model, D=(self.surrogate.gain - model.response(0.0)).real)
        return model, modes

    def _sampled_error(self, order: int) -> float:
        model, whole = self._truncated(order)[0], self.balancing.model
        if not (model.poles.real < 0).all():
            return np.inf
        low, high = np.abs(whole.poles).min() / 10, 10 * np.abs(whole.poles).max()
        grid = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
        return float(
            whole.minus(model)
            .sampled_norms(np.unique(grid.clip(*self.surrogate.domain.limits)))
            .max()
        )

    def _lowest_order(self, level: float) -> int:
        """No order is enough whose first discarded value is above the level."""
        values, most = self.balancing.values, self.balancing.right.shape[1]
        low, high = min(int(np.count_nonzero(values > level)), most) - 1, most
        order = int(np.count_nonzero(values > level / 3))
        while high - low > max(1, _CLOSE * high):
            order = int(np.clip(order, low + 1 + (high - low) // 50, high - 1))
            error = self._sampled_error(order)
            low, high = (low, order) if error <= level else (order, high)
            # The error is nearly proportional to the first discarded value.
            guess = int(np.count_nonzero(values > values[order] * level / (error + 1e-300)))
            step = max(1, int(_CLOSE * order))
            order = min(guess, order - step) if error <= level else max(guess, order + step)
            if not low < order < high:
                order = (low + high) // 2
        return high

    def _checked(self, order: int, level: float) -> CheckedModel:
        surrogate, (form, modes) = self.surrogate, self._truncated(order)
        is_stable = bool((form.poles.real < 0).all())
        difference = self.balancing.model.minus(form)
        distance = difference.norm_bound(surrogate.domain.limits, level) if is_stable else np.inf
        budget = surrogate.budget.plus(Term.TRUNCATION, distance).plus(
            Term.MODEL_ROUNDING, form.rounding()
        )
        errors = (
            spectral_norm(form.response(s.point) - s.value) - s.error_margin
            for s in surrogate.samples
        )
        real, states = form.real_form(), form.real_states()
        right = None if self.lift is None else Basis(self.lift(modes @ states))
        model = Model(
            np.eye(order), real.A, real.B, real.C, None, right, form.D, {"projection": "modal"}
        )
        checked_model = CheckedModel(model, budget, budget.total - distance, max([0.0, *errors]))
        return checked_model.checked(order + surrogate.unstable.order, is_stable)
