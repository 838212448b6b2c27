"""Reduction for the times up to T, by reducing G(s + α).

If that has the error bound b, then ‖e^(−αt)(y − y_r)‖ ≤ b‖e^(−αt)u‖ in L2. So on [0, T], by
causality, ‖y − y_r‖ ≤ e^(αT)·b·‖u‖. α is beyond every pole that the reduction finds, since the
rounding error of a pole that was kept would grow with it, outside the bound.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.analysis.frequency_weight import small_model
from sparsemor.analysis.pole_search import PoleSearch
from sparsemor.analysis.shifted import shifted, shifted_structure
from sparsemor.errors import InputError, NumericalError, ToleranceError, UnstableError
from sparsemor.linalg.supremum import Boundary
from sparsemor.reduction.derived import DerivedResult, Run, pass_on, quietly
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import SolverManager
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import SecondOrder, System, require_explicit_damping

_MOST_GROWTH = 300.0  # derived: αT stays below this, so that e^(2αT) is a double
# Tuned on the Kuramoto–Sivashinsky model: the unstable poles near 1/T that are many, and the
# restarts of ARPACK in which they must show.
_MANY, _RESTARTS = 6, 2


@dataclass(frozen=True, eq=False, repr=False)
class HorizonResult(DerivedResult):
    #: What `rtol` refers to.
    _scale: float = field(kw_only=True)

    @classmethod
    def of(cls, source: Result, horizon: float, rate: float, scale: float) -> "HorizonResult":
        growth = float(np.exp(rate * horizon))
        report = {
            "horizon": horizon,
            "horizon_shift": rate,
            "bound_terms": {name: growth * x for name, x in source.report["bound_terms"].items()},
        }
        return cls._from(
            source, report, model=shifted(source.model, -rate),
            error_bound=growth * source.error_bound, _scale=scale,
        )  # fmt: skip

    @cached_property
    def second_order(self) -> SecondOrder | None:
        parts = self._source.second_order
        return parts and shifted_structure(parts, -self.report["horizon_shift"])

    def _direct_states(self, inputs: Array) -> Array:
        return self._source._direct_states(inputs)

    def _for_target(
        self, tol: float | None, rtol: float | None, order: int | None, match_dc: bool | None
    ) -> Result:
        horizon, rate = self.report["horizon"], self.report["horizon_shift"]
        target = _shifted_target(Target.of(tol, rtol, order), self._scale, rate * horizon)
        source = self._source.truncate(target.order, tol=target.tol, match_dc=match_dc)
        return self.of(source, horizon, rate, self._scale)


def _shifted_target(target: Target, scale: float, exponent: float) -> Target:
    tolerance = target.tolerance(np.array([scale]))
    return target if tolerance is None else Target(tol=tolerance * np.exp(-exponent) or 1e-300)


def _first_rate(system: System, horizon: float, manager: SolverManager) -> float:
    """1/T; or beyond the rightmost pole, if so many are unstable that a reduction would be slow."""
    with suppress(InputError, NumericalError):
        search = PoleSearch(system, manager, with_left=False)
        search.near(np.exp(system.dt / horizon) if system.dt else 1 / horizon, _MANY, _RESTARTS)
        if (search.domain.margin(search.whole().values) < 0).sum() >= _MANY:
            search.rightmost(1)
            return float(search.domain.rates(search.found.values).real.max() + 1 / horizon)
    return 1 / horizon


def reduce_on_horizon(
    run: Run, system: System, options: Options, horizon: float, manager: SolverManager
) -> Result:
    require_explicit_damping(system)
    rate, target = _first_rate(system, horizon, manager), options.target
    while True:
        if rate * horizon > _MOST_GROWTH:
            raise UnstableError(
                f"The model grows by more than e^{_MOST_GROWTH / 2:.0f} within the horizon. Check "
                "the sign of A, or give a shorter horizon."
            )
        first = target.tightened(np.exp(-rate * horizon) if target.tol else np.exp(-1))
        try:
            source, messages = quietly(run, shifted(system, rate), replace(options, target=first))
        except UnstableError:
            rate *= 2
            continue
        if not (excess := Domain(system.dt).rates(source.unstable_poles).real).size:
            break
        rate += max(excess.max(), 0.0) + 1 / horizon
    scale = _scale(source, horizon, rate)
    target = _shifted_target(target, scale, rate * horizon)
    if target.tol is not None:
        with suppress(ToleranceError):
            source = source.truncate(tol=target.tol)
    if source.error_bound > (target.tol or np.inf):
        try:
            source, messages = quietly(run, shifted(system, rate), replace(options, target=target))
        except NumericalError as error:
            if rate > 1 / horizon:
                raise ToleranceError(
                    "The tolerance is out of reach, as rounding errors can grow by "
                    f"e^{rate * horizon:.0f} within the horizon. Give a shorter one, or a larger "
                    "tolerance."
                ) from None
            if options.target.rtol is None:
                raise error
            messages.append(
                "The output hardly responds within this horizon, so the bound is above rtol times "
                "that response."
            )
    pass_on(messages)
    return HorizonResult.of(source, horizon, rate, scale)


def _scale(source: Result, horizon: float, rate: float) -> float:
    """Half the peak of the Fourier transform of the impulse response, cut off at the horizon.

    A pole just left of α makes σ1 of G(s + α) large, but not this. It is never above e^(αT − 1)·σ1.
    """
    dynamic, dt = slice(source.order), source.model.dt
    whole = small_model(shifted(source.model, -rate), source._weights)
    model = StandardModel.of(whole.projected(*[np.eye(whole.order)[:, dynamic]] * 2))
    most = source._assembly.selector.surrogate.largest * np.exp(rate * horizon - 1) or np.inf
    if not source.order:
        return float(most) if np.isfinite(most) else 0.0
    steps = int(horizon / dt) + 1 if dt else 0
    with np.errstate(all="ignore"):
        later = np.linalg.matrix_power(model.A, steps) if dt else la.expm(horizon * model.A)
        both = replace(whole, E=np.eye(source.order), A=model.A, C=model.C, D=0.0)
        domain, rates = Domain(dt), Domain(dt).rates(la.eigvals(model.A))
        rates = 1j * rates.imag - np.abs(rates.real) - 1 / horizon
        points = Boundary(np.exp(dt * rates) if dt else rates, domain).resolving_points(3.0, 60)
        points = points * np.exp(0.1 * dt / horizon) if dt else points + 0.1 / horizon
        delays = points**-steps if dt else np.exp(-horizon * points)
        early, late = (
            replace(both, B=B).quick_responses(points) for B in (model.B, later @ model.B)
        )
        values = np.nan_to_num(early - delays[:, None, None] * late, posinf=0.0, neginf=0.0)
    return float(min(largest_singular_values(values).max() / 2 or most, most))
