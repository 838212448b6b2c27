"""Reduction for a relative or a frequency-weighted error, on top of any algorithm and method.

A first result G₀ is made so close that its bound b₀ is small wherever the weight w is large. For
any truncation G_r of it, w‖G − G_r‖ ≤ w·(‖G₀ − G_r‖ + b₀), and `linalg.supremum` bounds the right
side by some ρ. For w = 1/‖G₀‖, also ‖G‖ ≥ (1 − ρ)‖G₀‖, so the relative error is at most ρ/(1 − ρ).
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property

import numpy as np

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.analysis.frequency_weight import FrequencyWeight, small_model
from sparsemor.errors import InputError, NumericalError, SparsemorWarning, ToleranceError, warn
from sparsemor.linalg.supremum import supremum
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.result import Result
from sparsemor.reduction.strain_energy import ABOVE_TOLERANCE, warn_of_higher_modes
from sparsemor.statespace.model import Model
from sparsemor.system import System

DEFAULT_RELATIVE = 1e-2
# Tuned on mounted structures and filters: the `rtol` of the first pass, and the most passes.
_FIRST, _PASSES = 1e-6, 6
# Tuned on the same: b₀ aims at the first fraction of the tolerance, and may take the second.
_AIM, _MOST = 0.25, 0.8
_FOR_AN_ORDER = 1e-3  # tuned: the weighted tolerance for which G₀ is made, if an order is given
_SHARP = 0.02  # tuned: ρ is bounded to within this fraction
_NEIGHBOURS = 4  # tuned: so many orders in a row are tried, before the steps grow
# Tuned on the mounted stage: a bound says little if it exceeds the response on these fractions of
# the band, on a linear and on a logarithmic axis. The latter spans four decades at most.
_LINEAR, _LOGARITHMIC, _LOWEST = 0.5, 0.2, 1e-4


def _stable_part(result: Result) -> Model:
    """With D, and without the parts that every order keeps exactly."""
    whole, stable = small_model(result.model, result._weights), result._stable.order
    own = slice(result.order - stable, result.order)
    return Model(whole.E[own, own], whole.A[own, own], whole.B[own], whole.C[:, own], D=whole.D)


@dataclass(frozen=True)
class WeightedSelector:
    """Chooses among the truncations of `close`, which is G₀. With no filter, w is 1/‖G₀‖."""

    close: Result
    filter: System | None

    @cached_property
    def _domain(self) -> Domain:
        return Domain(self.close.model.dt, self.close.band, self.close.model.is_complex)

    @cached_property
    def _reference(self) -> Model:
        return _stable_part(self.close)

    @cached_property
    def weight(self) -> FrequencyWeight:
        if self.filter is not None:
            return FrequencyWeight.of_filter(self.filter)
        whole = small_model(self.close.model, self.close._weights)
        return FrequencyWeight.relative(whole, self._domain)

    @cached_property
    def table(self) -> tuple[Array, Array, Array]:
        """Points, w, and the stable part of G₀."""
        points = self.weight.points(self._reference.poles(), self._domain)
        return points, self.weight.at(points), self._reference.quick_responses(points)

    @property
    def irreducible(self) -> float:
        """The part of b₀ that no further pass would lower."""
        return self.close._assembly.selector.surrogate.irreducible.total

    def level(self, target: Target) -> float:
        """The limit on ρ."""
        if self.filter is None:
            rtol = target.rtol or _FOR_AN_ORDER
            return rtol / (1 + rtol)
        _, weights, values = self.table
        peak = float((weights * largest_singular_values(values)).max())
        return target.tol or (target.rtol or _FOR_AN_ORDER) * peak

    def _sampled(self, result: Result) -> float:
        points, weights, values = self.table
        errors = largest_singular_values(values - _stable_part(result).quick_responses(points))
        return float((weights * (errors + self.close.error_bound)).max())

    def _bound(self, result: Result) -> float:
        model = _stable_part(result)

        def norms(points: Array) -> Array:
            difference = self._reference.quick_responses(points) - model.quick_responses(points)
            errors = largest_singular_values(difference) + self.close.error_bound
            return np.asarray(self.weight.at(points) * errors)

        poles = np.concatenate([self.weight.poles, self._reference.poles(), model.poles()])
        return supremum(norms, poles, self._domain, 0.0, _SHARP).bound

    def choose(self, target: Target, match_dc: bool | None = None) -> "WeightedResult":
        changes = {} if match_dc is None else {"match_dc": match_dc}
        assembly = self.close._assembly.with_options(emphasis=self.weight, **changes)
        source = replace(self.close, _assembly=assembly)
        if target.order is not None:
            return self._result(result := source.truncate(target.order), self._bound(result))
        level, most = self.level(target), self.close.order
        added = (1 + 4 * _SHARP) * self.irreducible * self.table[1].max()
        asked, level = level, level + added * (added > (1 - _MOST) * level)

        @cache
        def within_samples(order: int) -> Result | None:
            try:
                with warnings.catch_warnings(action="ignore", category=SparsemorWarning):
                    result = source.truncate(order)
            except (NumericalError, InputError):  # a superelement has even orders only
                return None
            return result if (1 + _SHARP) * self._sampled(result) <= level else None

        low, high = most - self._reference.order, most
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if within_samples(middle) else (middle + 1, high)
        steps = np.append(np.arange(_NEIGHBOURS), _NEIGHBOURS * 2 ** np.arange(10))
        for order in (low + steps[low + steps <= most]).tolist():
            if (found := within_samples(order)) and (bound := self._bound(found)) <= level:
                break
        else:
            found, is_same = self.close, match_dc in (None, self.close.report["match_dc"])
            if not (is_same and (bound := self._bound(found)) <= level):
                raise ToleranceError(
                    "This result holds no model for so small a weighted error. Reduce again."
                )
        if bound > asked:
            warn_of_higher_modes(bound / asked)
        return self._result(found, bound)

    def _result(self, result: Result, bound: float) -> "WeightedResult":
        is_proved = self.weight.is_rational and self.close.bound_kind == "proved"
        report = {"weighted_bound_kind": "proved" if is_proved else "estimated"}
        if self.filter is None:  # JSON has no infinity
            own = {"relative_bound": bound / (1 - bound) if bound < 1 else None}
        else:
            own = {"weighted_bound": bound}
        kept = {one.name: getattr(result, one.name) for one in fields(Result)}
        kept["report"] = result.report | report | own
        if (self.close.band or (0,))[0] > (result.band or (0,))[0]:  # as for a free body
            kept["_band"], kept["report"]["band"] = self.close.band, self.close.report["band"]
        return WeightedResult(**kept, _choice=self)


@dataclass(frozen=True, eq=False, repr=False)
class WeightedResult(Result):
    _choice: WeightedSelector = field(kw_only=True)

    @property
    def frequency_weight(self) -> System | None:
        return self._choice.filter

    def _for_target(
        self, tol: float | None, rtol: float | None, order: int | None, match_dc: bool | None
    ) -> Result:
        target = weighted_target(tol, rtol, order, self._choice.filter is None)
        return self._choice.choose(
            target, self.report["match_dc"] if match_dc is None else match_dc
        )


def weighted_target(tol: float | None, rtol: float | None, order: object, relative: bool) -> Target:
    if relative and tol is not None:
        raise InputError("relative=True takes rtol or order, and no absolute tol.")
    return Target.of(tol, DEFAULT_RELATIVE if relative and rtol is order is None else rtol, order)


def reduce_weighted(
    run: Callable[[Options], Result], options: Options, weight: System | None
) -> Result:
    """`run` reduces to an absolute tolerance. The warnings of its last pass are passed on."""
    target, aim, least = options.target, Target(rtol=_FIRST), 0.0
    selector, caught = None, []
    for _ in range(_PASSES):
        try:
            with warnings.catch_warnings(record=True, action="always") as heard:
                close = run(replace(options, target=aim))
        except ToleranceError as error:
            if aim.tol is not None and aim.tol < least:
                aim = Target(tol=least)
                continue
            if selector is None and aim.rtol != DEFAULT_RELATIVE:
                aim = Target(rtol=DEFAULT_RELATIVE)
                continue
            if selector is None:
                raise
            if target.order is None:
                raise _out_of_reach(selector, f" {error}") from None
            break
        if np.isnan(close.error_bound):
            raise InputError("A weighted error needs a method that has a bound, such as 'bt'.")
        selector, caught = WeightedSelector(close, weight), heard
        largest = selector.table[1].max()
        least = _MOST * selector.level(target) / (largest or 1e-300)
        if close.error_bound - selector.irreducible <= least:
            break
        # A dip of G₀ that is far below its bound may be none of G.
        aim = Target(tol=max(_AIM / _MOST * least, _FIRST * close.error_bound))
    assert selector is not None
    if target.order is None and selector.close.error_bound - selector.irreducible > least:
        raise _out_of_reach(selector, "")
    for warning in caught:
        if not str(warning.message).startswith(ABOVE_TOLERANCE):
            warn(str(warning.message))
    return selector.choose(target)


def _out_of_reach(selector: WeightedSelector, cause: str) -> ToleranceError:
    points, weights, _ = selector.table
    where = Domain(selector.close.model.dt).rates(points[[weights.argmax()]]).imag[0]
    what = f"the response falls to {1 / weights.max():.1e}"
    what = what if selector.filter is None else f"the weight reaches {weights.max():.1e}"
    return ToleranceError(
        f"The weighted error is out of reach, as {what} near ω = {where:.4g}. Give a larger rtol, "
        f"or a band without that frequency.{cause.partition(' Give')[0]}"
    )


def warn_if_response_is_lost(result: Result) -> None:
    """For a result on a finite band that was made for an absolute tolerance."""
    model, (low, high) = result.model, result.band or (0.0, np.inf)
    if not (np.isfinite(high) and result.error_bound > 0) or max(model.D.shape) > FEW_TERMINALS:
        return
    axes = [np.linspace(low, high, 41)] * 2
    if high > 0:
        axes[1] = np.geomspace(max(low, _LOWEST * high), high, 41)
    domain = Domain(model.dt, (low, high))
    small = small_model(model, result._weights)
    with np.errstate(all="ignore"):
        norms = [
            np.linalg.norm(small.rough_responses(domain.points(axis[1:])), axis=(1, 2))
            for axis in axes
        ]
    linear, logarithmic = (np.mean(own < result.error_bound) for own in norms)
    if linear > _LINEAR and _LOGARITHMIC < logarithmic < 1:
        warn(
            f"The bound exceeds the response on {linear:.0%} of the band, so resonances may be "
            "missing there. For an error relative to the response at each frequency, give "
            "relative=True (--relative)."
        )
