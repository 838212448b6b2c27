"""What every large job opens first: its MPI ranks, its solvers and its checkpoint."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from sparsemor.checkpoints.store import Checkpoint, open_checkpoint
from sparsemor.errors import InputError
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.runtime.ranks import teamwork


@contextmanager
def working_session(
    system: Any,
    solver: str,
    threads: int | None,
    max_memory: int | str | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Iterator[tuple[SolverManager, Checkpoint | None] | None]:
    """The solvers and the checkpoint; None on a rank that has served the leading one."""
    require_folder_path(checkpoint)
    with teamwork(solver == "mumps", _identity(system, solver)) as leader:
        if not leader:
            yield None
            return
        with (
            managed_solvers(solver, threads, max_memory) as manager,
            open_checkpoint(checkpoint, system) as store,
        ):
            yield manager, store


def require_folder_path(checkpoint: Any) -> None:
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a folder, but it is {checkpoint!r}.")


def _identity(system: Any, solver: str) -> Hashable:
    """Ranks that were given different models are different jobs."""
    if solver != "mumps" or getattr(system, "_operators", None):
        return None
    matrices = (getattr(system, name) for name in "EABC")
    listed = (M for item in matrices for M in (item if isinstance(item, list | tuple) else [item]))
    return tuple((M.shape, f"{abs(M).sum():.12e}") for M in listed)
