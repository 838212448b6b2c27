"""The options of a reduction, checked once."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor.arrays import Array
from sparsemor.checks import one_of, positive_number, whole_number
from sparsemor.equations.shifts.choice import normalise
from sparsemor.errors import InputError, ToleranceError

DEFAULT_RTOL, _LEAST_RTOL = 1e-4, 1e-14
METHODS = ("bt", "cross", "hankel", "many-terminal")
PROJECTIONS = ("bfsr", "sr")
GRAMIANS = ("auto", "adi", "smith", "dense", "quadrature")
# The Gramians' error may take this share of the bound, and this share of the largest Hankel value.
_BOUND_SHARE, _VALUE_SHARE = 0.02, 1e-6


@dataclass(frozen=True)
class Target:
    """What the user asked for: exactly one of the three is set."""

    tol: float | None = None
    rtol: float | None = None
    order: int | None = None

    @classmethod
    def of(cls, tol: Any, rtol: Any, order: Any) -> "Target":
        given = {k: v for k, v in (("tol", tol), ("rtol", rtol), ("order", order)) if v is not None}
        if len(given) > 1:
            raise InputError(f"Give only one of tol, rtol and order, not {' and '.join(given)}.")
        if order is not None:
            return cls(order=whole_number("order", order, least=0))
        if rtol is not None and positive_number("rtol", rtol) < _LEAST_RTOL:
            raise ToleranceError(
                f"rtol = {rtol:g} is out of reach in double precision. About 1e-12 is the least "
                "that well-conditioned models allow."
            )
        for name, value in given.items():
            return cls(**{name: positive_number(name, value)})  # type: ignore[arg-type]
        return cls(rtol=DEFAULT_RTOL)

    def tolerance(self, hsv: Array) -> float | None:
        """The absolute limit on the bound, if there is one."""
        return self.tol if self.rtol is None else self.rtol * float(hsv.max(initial=0))

    def order_for(self, hsv: Array) -> int:
        """The order that this target would take if these values were exact."""
        if self.order is not None:
            return self.order
        return int(np.count_nonzero(2 * np.cumsum(hsv[::-1]) > self.tolerance(hsv)))

    def allowance(self, hsv: Array, kept: int) -> float:
        """How much the Gramians' error may add to the bound, beside `kept` unstable states."""
        bound = self.tolerance(hsv)
        if bound is None:
            bound = 2 * float(hsv[max((self.order or 0) - kept, 0) :].sum())
        return min(_BOUND_SHARE * bound, _VALUE_SHARE * float(hsv.max(initial=0)))


@dataclass(frozen=True)
class Options:
    target: Target
    method: str = "auto"
    projection: str = "bfsr"
    gramians: str = "auto"
    shifts: str | tuple[complex, ...] = "adaptive"
    pretruncation: float | None = None
    executor: Executor | None = None

    @classmethod
    def of(
        cls,
        target: Target,
        method: Any,
        projection: Any,
        gramians: Any,
        shifts: Any,
        pretruncation: Any,
        executor: Executor | None,
    ) -> "Options":
        options = cls(
            target,
            "auto" if method is None else one_of("method", method, METHODS),
            one_of("projection", projection, PROJECTIONS),
            one_of("gramians", gramians, GRAMIANS),
            normalise(shifts),
            None if pretruncation is None else positive_number("pretruncation", pretruncation),
            executor,
        )
        if gramians == "dense" and options.shifts != "adaptive":
            raise InputError("The dense Gramian solver uses no shifts. Leave out one of the two.")
        if gramians == "quadrature" and method not in (None, "many-terminal"):
            raise InputError("Quadrature serves method 'many-terminal' only. Use gramians='auto'.")
        if method == "cross" and projection == "sr":
            raise InputError("Method 'cross' has no square-root form. Use projection 'bfsr'.")
        if pretruncation is not None and method != "hankel":
            raise InputError("pretruncation belongs to method 'hankel'. Leave it out, or use that.")
        return options
