"""The arguments of one attempt at a reduction, and its outcome."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from sparsemor.pencils.base import Pencil
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.options import Options
from sparsemor.reduction.progress import Monitor
from sparsemor.reduction.selection import Selector
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.system import System

Outcome = tuple[BackTransformation, Selector, CheckedModel]


@dataclass(frozen=True)
class Job:
    system: System
    options: Options
    manager: SolverManager
    monitor: Monitor
    pencil: Pencil | None = None
    projectors: Any = None
    #: Whether the states of penalties stay in the model, and whether a band may stand in for them.
    keep_penalties: bool = False
    may_limit_band: bool = False

    @property
    def treatment_of_penalties(self) -> str | None:
        """For the report, if it is not the usual elimination."""
        if self.keep_penalties:
            return "kept"
        return "eliminated, on a band" if self.may_limit_band else None

    def beside_solver(self, sparse: bool = True) -> AbstractContextManager[None]:
        """On a few cores, BLAS threads lose more to the solver's idle ones than they gain."""
        return serial_blas() if sparse and self.manager.threads <= 4 else nullcontext()
