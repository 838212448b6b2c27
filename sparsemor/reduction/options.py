"""The options of a reduction, checked once."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import one_of, positive_number, whole_number
from sparsemor.analysis.frequency_weight import FrequencyWeight
from sparsemor.errors import InputError, ToleranceError
from sparsemor.solvers.runtime.parallel import check_executor
from sparsemor.weights import Weights

# The second is tuned: rounding alone exceeds a smaller tolerance.
DEFAULT_RTOL, _LEAST_RTOL = 1e-4, 1e-14
PROJECTIONS = ("bfsr", "sr")
ALGORITHMS = (
    "auto",
    "adi",
    "smith",
    "dense",
    "quadrature",
    "lanczos",
    "krylov",
    "interpolation",
    "tangential",
)
# Tuned: the Gramians' error may take this fraction of the bound, and this fraction of the largest
# Hankel value.
_BOUND_FRACTION, _VALUE_FRACTION = 0.02, 1e-6
# Tuned: of twice the discarded sum, a proved remainder may add this fraction. With its rounding
# terms it may take this fraction of the tolerance, or else the bound is estimated.
_SUM_FRACTION, _PROOF_FRACTION, _SPARE_FRACTION = 0.15, 0.25, 0.1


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

    def tightened(self, factor: float) -> "Target":
        """With this fraction of its tolerance, if it has one."""
        return Target(self.tol and factor * self.tol, self.rtol and factor * self.rtol, self.order)

    def order_for(self, hsv: Array) -> int:
        """The order that this target would take if these values were exact."""
        if self.order is not None:
            return self.order
        return int(np.count_nonzero(2 * np.cumsum(hsv[::-1]) > self.tolerance(hsv)))


@dataclass(frozen=True)
class AccuracyTarget:
    """How close a surrogate must be. After a failed check, `strictness` falls below one."""

    target: Target
    strictness: float = 1.0

    def error(self, hsv: Array, kept: int = 0) -> float:
        """The allowed error of a surrogate with these Hankel values and so many unstable states."""
        bound = self.target.tolerance(hsv)
        if bound is None:
            bound = 2 * float(hsv[max((self.target.order or 0) - kept, 0) :].sum())
        return self.strictness * min(
            _BOUND_FRACTION * bound, _VALUE_FRACTION * float(hsv.max(initial=0))
        )

    def first_relative_error(self) -> float:
        """The allowed error over σ1, if each Hankel value is a tenth of the one before."""
        guess = 10.0 ** -np.arange(20) * (1e5 * (self.target.tol or 1e-5))
        return float(self.error(guess) / guess[0])

    def proved_error(self, hsv: Array) -> float:
        """The allowed proved remainder, which also stays small beside the discarded values."""
        need, tail = self.error(hsv), 2 * float(hsv[self.target.order_for(hsv) :].sum())
        if (tolerance := self.target.tolerance(hsv)) is not None:  # it may take what is left over
            spare = min(
                _SPARE_FRACTION * tolerance,
                (tolerance - tail) / 2,
                _VALUE_FRACTION * hsv.max(initial=0),
            )
            need = max(need, self.strictness * spare * (tail > _BOUND_FRACTION * tolerance))
        return max(min(need, _SUM_FRACTION * tail), 1e-3 * need)

    def error_budget(self, hsv: Array) -> float:
        """The most that a proof may add to the bound."""
        bound = self.target.tolerance(hsv)
        if bound is None:
            bound = max(2 * float(hsv[self.target.order :].sum()), 1e-11 * hsv.max(initial=0))
        return _PROOF_FRACTION * bound


@dataclass(frozen=True)
class Options:
    target: Target
    method: str | None = None
    projection: str = "bfsr"
    algorithm: str = "auto"
    shifts: str | tuple[complex, ...] = "adaptive"
    pretruncation: float | None = None
    executor: Executor | None = None
    band: tuple[float, float] | None = None
    #: Every state that is above rounding is wanted, which only the Gramian factors give.
    exhaustive: bool = False
    match_dc: bool = False
    scale_channels: bool = False
    weights: Weights | None = None
    #: Whether the basis of a side with very many terminals is wanted.
    bases: bool = False
    #: The rows of M that a superelement keeps.
    keep: tuple[int, ...] | None = None
    #: Whether the system's E is the identity, so that each model must have that E too.
    unit_mass: bool = False
    #: The methods that sum over frequencies then favour those where this is large.
    emphasis: FrequencyWeight | None = None

    def __post_init__(self) -> None:
        one_of("projection", self.projection, PROJECTIONS)
        one_of("algorithm", self.algorithm, ALGORITHMS)
        check_executor(self.executor)
        for name in ("match_dc", "scale_channels", "bases"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, but it is {value!r}.")
        if (self.keep is None) == (self.method == "craig-bampton"):
            raise InputError("Method 'craig-bampton' and the option keep go together. Give both.")
        if self.keep is not None and (
            self.match_dc or self.scale_channels or self.algorithm != "auto"
        ):
            raise InputError(
                "Method 'craig-bampton' takes no match_dc, scale_channels or algorithm."
            )
        if self.method == "irka" and (self.match_dc or self.band):
            raise InputError(
                f"Method 'irka' does not combine with {'match_dc' if self.match_dc else 'band'}: "
                "it minimises the H2 error over all frequencies, which fixes D. Use method 'bt'."
            )
        if self.method == "passive" and self.weights and not self.weights.is_symmetric:
            raise InputError(
                "Method 'passive' needs input_weights and output_weights in one proportion: other "
                "weights change what is passive. Give the same to both."
            )
        if (
            self.algorithm in ("dense", "lanczos", "krylov", "interpolation", "tangential")
            and self.shifts != "adaptive"
        ):
            raise InputError(
                f"The {self.algorithm} algorithm uses no shifts of yours. Leave out one of the two."
            )
        if self.algorithm == "quadrature" and self.method not in (None, "many-terminal"):
            raise InputError("Quadrature serves method 'many-terminal' only. Use algorithm='auto'.")
        if self.method == "cross" and self.projection == "sr":
            raise InputError("Method 'cross' has no square-root form. Use projection 'bfsr'.")
        if self.pretruncation is not None and self.method != "hankel":
            raise InputError("pretruncation belongs to method 'hankel'. Leave it out, or use that.")
        if self.pretruncation is not None:
            positive_number("pretruncation", self.pretruncation)

    @property
    def leaves_algorithm_open(self) -> bool:
        """Whether the user has named neither an algorithm nor shifts."""
        return self.algorithm == "auto" and self.shifts == "adaptive"

    @property
    def has_finite_band(self) -> bool:
        return self.band is not None and bool(np.isfinite(self.band[1]))
