"""The arguments of one attempt at a reduction, and its outcome."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from sparsemor.checkpoints.store import REPLACEABLE
from sparsemor.frontend.clean_model import CleanModel
from sparsemor.galerkin.loop import Loop, Resumable
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.progress import Monitor
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.options import Options
from sparsemor.reduction.selection import Selector
from sparsemor.reduction.simplifications import Changes
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.system import System
from sparsemor.weights import Weights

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
    #: If the front end has made `system`, the way back to the given model.
    clean: CleanModel | None = None

    @property
    def given(self) -> System:
        return self.system if self.clean is None else self.clean.given

    @property
    def eliminations(self) -> tuple[Elimination, ...]:
        """The penalties that the front end has taken out, whose effect the bound must include."""
        return () if self.clean is None else self.clean.eliminations

    def changes(self, weights: Weights | None) -> Changes:
        """Those eliminations, for an algorithm that makes none itself."""
        steps = self.eliminations
        if weights is not None:
            steps = tuple(step.with_terminals(weights.B, weights.C) for step in steps)
        return Changes(steps, may_limit_band=self.may_limit_band)

    @property
    def treatment_of_penalties(self) -> str | None:
        """For the report, if it is not the usual elimination."""
        if self.keep_penalties:
            return "kept"
        return "eliminated, on a band" if self.may_limit_band and not self.eliminations else None

    def loop(self, algorithm: Resumable, options: dict[str, Any]) -> Loop:
        """For an algorithm with many ports, whose checkpoint the next attempt may replace."""
        if (store := self.monitor.checkpoint) is not None and not store.has_iteration:
            store.weigh(self.options.weights)
        return Loop.resumed(algorithm, self.monitor, self.manager, options | {REPLACEABLE: True})

    def beside_solver(self, sparse: bool = True) -> AbstractContextManager[None]:
        """On a few cores, BLAS threads lose more to the solver's idle ones than they gain."""
        return serial_blas() if sparse and self.manager.threads <= 4 else nullcontext()
