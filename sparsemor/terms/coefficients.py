"""The three kinds of coefficient: an expression, a table over frequency, and a Python function."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor._util.validation import finite_matrix, real_matrix
from sparsemor.errors import InputError
from sparsemor.terms import expressions

Values = Mapping[str, float]

# Tuned on sin(s)/s and skin effect: where a formula reads 0/0 at s = 0, its values at these points
# must agree to this fraction, and then stand for the limit.
_NEAR_ZERO, _AGREEMENT = np.array([1e-40j, 1e-80j]), 1e-9
_STEP = 1e-4  # tuned: of a parameter; differences of fourth order then have about eleven digits
_AT_THE_END = 1e-9  # tuned: a frequency may miss the end of a table by this fraction, from rounding


class Coefficient(ABC):
    #: How messages name it, and the variables that it depends on.
    label: str
    names: set[str]

    @abstractmethod
    def _evaluated(self, s: Array, values: Values) -> Any: ...

    def unchecked(self, s: Array, values: Values) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(np.zeros(s.shape, complex) + self._evaluated(s + 0j, values))

    def __call__(self, s: Array, values: Values) -> Array:
        """The complex value at each of these points, which must be finite."""
        found = self.unchecked(s, values)
        if (is_open := (s == 0) & ~np.isfinite(found)).any():
            near, nearer = self.unchecked(_NEAR_ZERO, values).tolist()
            if abs(near - nearer) <= _AGREEMENT * max(abs(near), 1.0):
                found[is_open] = nearer
        if not np.isfinite(found).all():
            point = s[~np.isfinite(found)][0]
            at = [f"{name} = {x:g}" for name, x in values.items() if name in self.names]
            at += [f"s = {point:g}"] if "s" in self.names else []
            advice = " Start the band above zero." if "s" in self.names and not point else ""
            where = f" at {', '.join(at)}" if at else ""
            raise InputError(f"The coefficient {self.label} is not finite{where}.{advice}")
        return found

    def over(self, parameters: Collection[str]) -> "Coefficient":
        """This coefficient for a model with these parameters, which must be all that it needs."""
        if unknown := sorted(self.names - {"s", *parameters}):
            known = f"s and {', '.join(parameters)}" if parameters else "only s"
            raise InputError(
                f"The coefficient {self.label} has the variable {unknown[0]}, but the model has "
                f"{known}. A parameter needs a range, in a ParametricSystem or by --parameter."
            )
        return self

    def at(self, values: Values) -> "Coefficient":
        """The function of s alone, for these values of the parameters."""
        return self

    def slope(self, name: str, values: Values, span: float) -> "Coefficient":
        """Likewise its derivative by a parameter with a range this wide, by central differences."""
        step = _STEP * min(span, abs(values[name]) or span)

        def derivative(s: complex) -> Array:
            moved = ({**values, name: values[name] + k * step} for k in (-2, -1, 1, 2))
            first, second, third, fourth = (self(np.array([s]), at) for at in moved)
            return (first - fourth + 8 * (third - second)) / (12 * step)

        return Function(derivative, ["s"])


class Expression(Coefficient):
    def __init__(self, text: str, tree: expressions.Tree = None) -> None:
        self.text, self.tree = text, tree or expressions.parsed(text)
        self.label, self.names = repr(text), expressions.names_in(self.tree)

    def _evaluated(self, s: Array, values: Values) -> Any:
        names = {"s": s} | {name: np.complex128(x) for name, x in values.items()}
        return expressions.evaluated(self.tree, names, expressions.ON_NUMBERS)

    def at(self, values: Values) -> Coefficient:
        numbers = {name: f"({float(x)!r})" for name, x in values.items()}
        return Expression(expressions.NAME.sub(lambda x: numbers.get(x[0], x[0]), self.text))


class Table(Coefficient):
    """A cubic spline through values at s = iω; in log ω, unless the table starts at zero."""

    def __init__(self, frequencies: Any, values: Any) -> None:
        from scipy.interpolate import CubicSpline  # it is slow to load, and few jobs need it

        frequencies = dense(real_matrix("The table's frequency", frequencies)).ravel()
        values = dense(finite_matrix("The table's value", values)).ravel() + 0j
        order = np.argsort(frequencies)
        is_valid = len(values) == len(order) > 1 and frequencies.min() >= 0
        if not (is_valid and np.diff(frequencies[order]).all()):
            raise InputError(
                "A table needs two or more different frequencies in rad/s, none below zero, and "
                "one value for each."
            )
        self.frequencies, self.values = frequencies[order], values[order]
        self.label, self.names = f"in the table of {len(values)} values", {"s"}
        self._place: Callable[[Array], Array] = np.log if self.frequencies[0] else np.abs
        self._spline = CubicSpline(self._place(self.frequencies), self.values)

    def _evaluated(self, s: Array, values: Values) -> Any:
        low, high = self.frequencies[[0, -1]]
        inside = (frequencies := np.abs(s.imag)).clip(low, high)
        if (is_outside := np.abs(inside - frequencies) > _AT_THE_END * inside).any():
            raise InputError(
                f"The table covers {low:g} to {high:g} rad/s, but its value is needed at "
                f"{frequencies[is_outside][0]:g} rad/s. Keep the band within the table."
            )
        found = self._spline(self._place(inside))
        return np.where(s.imag < 0, found.conj(), found)


class Function(Coefficient):
    """It is called with one number for each of its `arguments`, which are s or parameters."""

    def __init__(self, function: Callable[..., Any], arguments: list[str] | None = None) -> None:
        self.function, self.label = (
            function,
            f"function {getattr(function, '__name__', '')}".strip(),
        )
        self.arguments = _required_arguments(function) if arguments is None else arguments
        self.names = set(self.arguments)

    def _evaluated(self, s: Array, values: Values) -> Any:
        def value(point: complex) -> complex:
            given = (point if name == "s" else values[name] for name in self.arguments)
            try:
                return complex(np.asarray(self.function(*given)).item())
            except (ZeroDivisionError, OverflowError):
                return complex(np.nan)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"The coefficient {self.label} must give one number, also for a complex s, but "
                    f"has failed: {error}"
                ) from None

        return np.array([value(point) for point in (s.tolist() if "s" in self.names else [0j])])

    def over(self, parameters: Collection[str]) -> Coefficient:
        """A first argument that is no parameter stands for s, whatever it is called."""
        if "s" not in self.names and self.arguments and self.arguments[0] not in parameters:
            return Function(self.function, ["s", *self.arguments[1:]]).over(parameters)
        return super().over(parameters)

    def at(self, values: Values) -> Coefficient:
        return Function(lambda s: self(np.array([s]), values), ["s"])


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # as for some compiled functions
        return ["s"]
    required = (x for x in listed if x.default is x.empty and x.kind < x.VAR_POSITIONAL)
    return [x.name for x in required] or ["s"]


def coefficient_of(given: Any) -> Coefficient:
    if isinstance(given, Coefficient):
        return given
    if isinstance(given, str):
        return Expression(given)
    if callable(given):
        return Function(given)
    if isinstance(given, tuple | list) and len(given) == 2:
        return Table(*given)
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] in (2, 3):
        columns = finite_matrix("The table", given)
        return Table(columns[:, 0], columns[:, 1:] @ np.array([1, 1j][: given.shape[1] - 1]))
    raise InputError(
        "A coefficient is an expression such as 'exp(-0.3*s)', a table (frequencies, values), or "
        f"a function; but this is a {type(given).__name__}."
    )
