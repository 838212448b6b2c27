"""Results that come from the reduction of another system than the given one."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from sparsemor.errors import SparsemorWarning, warn
from sparsemor.pencils.operators import pencil_of
from sparsemor.progress import Monitor
from sparsemor.reduction.driver import checked_result
from sparsemor.reduction.job import Job
from sparsemor.reduction.options import Options
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.system import System

#: One whole reduction.
Run = Callable[[System, Options], Result]


@dataclass(frozen=True, eq=False, repr=False)
class DerivedResult(Result):
    """It has the bases of `_source`, unless a subclass says otherwise."""

    _source: Result = field(kw_only=True)

    @classmethod
    def _from(cls, source: Result, report: dict[str, Any], **changes: Any) -> Self:
        own = {one.name: getattr(source, one.name) for one in fields(Result)} | changes
        sizes = {"order": own["order"], "reduced_states": own["model"].n}
        own["report"] = source.report | sizes | {"error_bound": own["error_bound"]} | report
        if np.isnan(own["error_bound"]):
            own["report"]["error_bound"] = None
        return cls(**own, _source=source)

    @property
    def h2_error(self) -> float:
        return np.nan

    @property
    def modes(self) -> Any:
        return None


def reduce_alone(system: System, options: Options, manager: SolverManager | None = None) -> Result:
    """A reduction that is a step of another job, with no progress, checkpoint or warning."""
    with nullcontext(manager) if manager else managed_solvers() as own:
        job = Job(system, options, own, Monitor(), pencil_of(system, None, own))
        with warnings.catch_warnings(action="ignore", category=SparsemorWarning):
            return checked_result(job)


def quietly(run: Run, system: System, options: Options) -> tuple[Result, list[str]]:
    """The result, and the warnings that it would have given."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        result = run(system, options)
    return result, [str(warning.message) for warning in heard]


def pass_on(messages: list[str]) -> None:
    for message in messages:
        warn(message)
