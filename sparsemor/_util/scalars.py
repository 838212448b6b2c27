"""Checks of scalar arguments."""

import inspect
import math
import numbers
from typing import Any

from sparsemor.errors import InputError

_HIGHEST = 1e100  # derived: the cube of a higher frequency overflows


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but it is {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number, but it is {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, but it is {value!r}.")
    return value


def checked_band(band: Any, dt: float | None, is_complex: bool) -> tuple[float, float] | None:
    """The band of a complex model may reach into the negative frequencies."""
    if band is None:
        return None
    try:
        low, high = (math.nan if isinstance(end, str | bool) else float(end) for end in band)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (0 <= low < high or (is_complex and -math.inf < low < high < math.inf)):
        raise InputError(
            f"band must be two frequencies 0 ≤ low < high in rad/s, but it is {band!r}."
        )
    if any(_HIGHEST < abs(end) < math.inf for end in (low, high)):
        raise InputError(f"The band reaches beyond {_HIGHEST:g} rad/s. For no upper end, give inf.")
    if dt is not None and abs(low) * dt >= math.pi:
        raise InputError(f"The band starts above the Nyquist frequency, {math.pi / dt:g} rad/s.")
    return low, high


def require_one_argument(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind(1.0)
    except TypeError:
        raise InputError(f"As a function, {name} must take one argument, ω.") from None
    except ValueError:  # a compiled function may have no signature
        return
