"""The facts of a run, as plain data."""

import functools
import platform
from importlib import metadata
from typing import Any

from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.resources import peak_memory
from sparsemor.system import System
from sparsemor.version import __version__

REPORT_VERSION = 1


def describe_model(system: System, structure: str, index: int | None) -> dict[str, Any]:
    declared = {} if system._operators is None else {"declared": system._operators.properties}
    ranks = {} if system._rows is None else {"rows_per_rank": list(system._rows.counts)}
    sizes = {"states": system.n, "inputs": system.m, "outputs": system.p}
    return declared | ranks | sizes | {"dt": system.dt, "structure": structure, "index": index}


def describe_work(manager: SolverManager, times: dict[str, float]) -> dict[str, Any]:
    return {
        "format_version": REPORT_VERSION,
        "solver": manager.usage.solver,
        "solver_reason": manager.usage.reason,
        "factorisations": manager.usage.factorisations,
        "solves": manager.usage.solves,
        "threads": manager.threads,
        "factor_memory_per_rank": manager.usage.rank_memory,
        "times": {**times, "sparse_solver": manager.usage.seconds, "total": sum(times.values())},
        "peak_memory": peak_memory(),
        "memory_limit": manager.memory_limit,
        "versions": dict(_versions()),
    }


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"sparsemor": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "mkl", "pyamg", "ctrlsys", "scikit-sparse"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
