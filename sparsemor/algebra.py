"""The operators that systems and results have in common, with python-control's conventions."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

if TYPE_CHECKING:
    from sparsemor.system import System

Rest = ParamSpec("Rest")
Value = TypeVar("Value")


def _connections() -> Any:
    """That package builds on `System`, so it is imported when an operator is used."""
    from sparsemor import connections

    return connections


class Connectable:
    """A system, or a result that stands for its `model`. Each operation gives a new `System`."""

    __array_ufunc__ = None  # so that an array on the left hands over to these operators
    __iter__ = None

    def __add__(self, other: Any) -> "System":
        return _connections().parallel(self, other, 1.0)

    def __radd__(self, other: Any) -> "System":
        return self + other

    def __sub__(self, other: Any) -> "System":
        return _connections().parallel(self, other, -1.0)

    def __rsub__(self, other: Any) -> "System":
        return -self + other

    def __mul__(self, other: Any) -> "System":
        return _connections().series(other, self)

    def __rmul__(self, other: Any) -> "System":
        return _connections().series(self, other)

    def __truediv__(self, number: float) -> "System":
        return self * (1 / number)

    def __neg__(self) -> "System":
        return self * -1.0

    def __getitem__(self, channels: Any) -> "System":
        return _connections().selected(self, channels)

    def feedback(self, other: Any = 1.0, sign: float = -1.0) -> "System":
        """The closed loop with u = r + sign·other(y), from r to y.

        Parameters
        ----------
        other
            A system, a result, a matrix, or a number that multiplies the identity.
        sign
            −1 for negative feedback, or 1.

        Returns
        -------
        System
            As sparse as its parts.
        """
        return _connections().feedback(self, other, sign)

    def sample(self, dt: float, method: str | None = None) -> "System":
        """The system in discrete time.

        Parameters
        ----------
        dt
            The sampling time.
        method
            "zoh" holds the input, and needs dense matrices. "tustin" (or "bilinear"),
            "backward_diff" and "euler" stay sparse. The default is "zoh", or for more than 2,000
            states "tustin" with a warning.

        Returns
        -------
        System
            With this `dt`.
        """
        return _connections().sampled(self, dt, method)

    def with_names(
        self, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> "System":
        """The system with these names for its signals, by which `connect` joins it.

        Parameters
        ----------
        inputs, outputs
            One name for each. A side that is left out keeps its names.

        Returns
        -------
        System
            It shares the matrices of this one.
        """
        return _connections().renamed(self, inputs, outputs)


def model_of(item: Any) -> Any:
    """The model of a result, and anything else as it is."""
    return getattr(item, "model", item) if isinstance(item, Connectable) else item


def takes_results(
    function: Callable[Concatenate[Any, Rest], Value],
) -> Callable[Concatenate[Any, Rest], Value]:
    """Lets a result stand for the first argument, which is named `system`."""

    @wraps(function)
    def wrapper(system: Any, *arguments: Rest.args, **options: Rest.kwargs) -> Value:
        return function(model_of(system), *arguments, **options)

    return wrapper
