"""What a method is, and what it hands back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sparsemor._util.arrays import Array
from sparsemor.reduction.methods.steady_state import with_gain
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.interpolant import Interpolant
from sparsemor.statespace.model import Model


@dataclass(frozen=True)
class Approximations:
    """A method's models of every order, and in `bounds[order]` their distance from the surrogate.

    `models(order)` gives realisations of one model, the preferred one first, or none if the method
    has no model of that order. Unless `bounded`, the `bounds` only guide the choice of an order.
    Unless `guaranteed` by a theorem, each model's distance from the surrogate is bounded directly;
    a method with no theory at all gives zeros, and its order is then found by search.
    """

    bounds: Array
    models: Callable[[int], Iterable[Model]]
    bounded: bool = True
    report: dict[str, Any] = field(default_factory=dict)
    guaranteed: bool = True


@dataclass(frozen=True)
class Method:
    """A function of the small stage, and what it needs of the sparse one."""

    approximate: Callable[[Surrogate, Options], Approximations]
    #: Factors of the cross Gramian.
    paired: bool = False
    #: The Gramian of the side with fewer terminals alone.
    one_sided: bool = False
    #: The Lanczos projection of a symmetric second-order model, even of one with no damping.
    structural: bool = False
    takes_undamped: bool = False
    #: What takes its place on a band. Without that, its models are measured on the band.
    on_band: Callable[[Surrogate, Options], Approximations] | None = None
    #: What takes its place after rational interpolation, which it cannot follow without one.
    of_interpolant: Callable[[Surrogate, Options], Approximations] | None = None
    #: Whether it serves `match_dc` itself. Otherwise its models get a correction of D.
    matches_dc: bool = False
    #: Whether it needs as many inputs as outputs, weighted alike.
    square: bool = False

    def __call__(self, surrogate: Surrogate, options: Options) -> Approximations:
        is_limited = options.band or options.emphasis
        own = (is_limited and self.on_band) or self.approximate
        if surrogate.found(Interpolant) and self.of_interpolant is not None:
            own = self.of_interpolant
        found = own(surrogate, options)
        corrected = options.match_dc and not (self.matches_dc and own is self.approximate)
        if corrected:
            found = replace(found, models=partial(_with_gains, found.models, surrogate))
        if corrected or is_limited:
            return replace(found, bounds=0 * found.bounds, guaranteed=False)
        return found


def _with_gains(
    models: Callable[[int], Iterable[Model]], surrogate: Surrogate, order: int
) -> Iterable[Model]:
    return (with_gain(model, surrogate) for model in models(order))
