"""What a method is, and what it hands back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from sparsemor.arrays import Array
from sparsemor.reduction.model import Model
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate


@dataclass(frozen=True)
class Approximations:
    """A method's models of every order, and in `bounds[order]` their distance from the surrogate.

    `models(order)` gives realisations of one model, the preferred one first, or none if the method
    has no model of that order. Unless `bounded`, the `bounds` only guide the choice of an order.
    Unless `guaranteed` by a theorem, each model's distance from the surrogate is bounded directly.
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
