"""The exceptions and the warning that sparsemor raises, and the wording of their counts."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The way out for a model that has too many resonances, or poles that no Gramian takes.
GIVE_A_BAND = "Give the frequencies that matter, as band=(low, high) or --band LOW HIGH."
#: The exit statuses of the command line, and of a job on several ranks that must be aborted.
BAD_INPUT, NUMERICAL_FAILURE, STOPPED = 2, 3, 75


class SparsemorError(Exception):
    """Base of every error that sparsemor raises on purpose."""


class InputError(SparsemorError, ValueError):
    """A model, file or option cannot be used as it was given."""


class SingularPencilError(InputError):
    """det(sE − A) vanishes for every s, and the model has no transfer function."""


class StructureError(InputError):
    """The finite and infinite parts of the pencil cannot be told apart."""


class UnstableError(InputError):
    """The model has unstable poles that the requested computation cannot deflate."""


class MemoryLimitError(InputError):
    """The job needs more memory than it may use."""


class WriteError(InputError):
    """A file cannot be written. No other algorithm would mend that."""


class NumericalError(SparsemorError, ArithmeticError):
    """A computation failed, or its result did not pass its checks."""


class SingularMatrixError(NumericalError):
    """A matrix that had to be factored is singular."""


class ToleranceError(NumericalError):
    """No model of a useful size meets the requested tolerance."""


class ConvergenceError(NumericalError):
    """An iteration ran out of steps.

    Parameters
    ----------
    message
        The cause.
    partial
        A list of arrays Z with Z Zᵀ below a Gramian, in the coordinates of the system: the factor
        of each equation that ADI was solving, controllability first. Empty for other iterations.
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = [] if partial is None else partial


class SparsemorWarning(UserWarning):
    """The job went on, but not quite as it was asked to."""


def warn(message: str) -> None:
    """Issue a `SparsemorWarning` that points at the caller's own code."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SparsemorWarning, stacklevel=level)


@contextmanager
def without_numerical_warnings() -> Iterator[None]:
    """Hides those of NumPy and SciPy, around work whose outcome has checks of its own."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        yield


def counted(count: int, noun: str) -> str:
    """'1 state', '2,500 states'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
