"""Which back end to use, from predicted fill, work and free memory."""

import numpy as np

from sparsemor._util.distributed import USE_MUMPS
from sparsemor.errors import InputError
from sparsemor.solvers.backends.amg import Multigrid
from sparsemor.solvers.backends.cholmod import Cholmod
from sparsemor.solvers.backends.mumps import Mumps
from sparsemor.solvers.backends.pardiso import Pardiso
from sparsemor.solvers.backends.superlu import SuperLU
from sparsemor.solvers.base import Solver
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.runtime import ranks
from sparsemor.solvers.runtime.resources import format_size

BACKENDS: dict[str, type[Solver]] = {
    backend.name: backend for backend in (Pardiso, Cholmod, SuperLU, Multigrid, Mumps)
}
# Tuned: below this size a factorisation takes less time than starting PARDISO's threads.
_SMALL = 1000
# Operations per matrix entry at which a factorisation makes a whole reduction as slow as with
# multigrid, for two right-hand sides. For PARDISO, which gains more from them, it is per thread.
_BREAK_EVEN = {"pardiso": 3.5e4, "cholmod": 1.4e4, "superlu": 3.5e3}


def check_name(name: str) -> None:
    """Refuse a back end that is unknown or not installed."""
    if name == "auto":
        return
    if name == "petsc":
        raise InputError(
            f"Solver 'petsc' only reduces and verifies models that are not periodic. {USE_MUMPS}"
        )
    if name not in BACKENDS:
        raise InputError(
            f"solver must be auto, {', '.join(BACKENDS)} or petsc, but it is {name!r}."
        )
    if missing := BACKENDS[name].missing():
        raise InputError(f"Solver '{name}' needs {missing}. Install that, or use 'auto'.")


def choose(
    family: MatrixFamily, free_memory: int, threads: int, columns: int = 2
) -> tuple[type[Solver], str]:
    """The back end that should be fastest for so many right-hand sides a step, and why."""
    if family.size < _SMALL:
        return SuperLU, f"the matrix has fewer than {_SMALL} rows"
    if ranks.size() > 1:
        return Mumps, f"the job runs on {ranks.size()} ranks"
    direct = best_direct(family)
    entries, flops = family.predicted_fill()
    memory = 12 * entries * (1 if family.symmetric else 2)
    prediction = f"a factor is predicted to take {format_size(memory)} and {flops:.0e} operations"
    if not family.planar and not Multigrid.unsuited(family) and _nearly_dominant(family):
        affordable = _BREAK_EVEN[direct.name] * (threads if direct is Pardiso else 1)
        if flops > affordable * max(columns / 2, 1) * max(term.nnz for term in family.terms):
            return Multigrid, f"{prediction}, which is more work than multigrid"
        if memory > free_memory:
            return Multigrid, f"{prediction}, and only {format_size(free_memory)} are free"
    return direct, f"{prediction}, and this is the fastest direct solver installed"


def best_direct(family: MatrixFamily) -> type[Solver]:
    candidates: list[type[Solver]] = [Pardiso, Cholmod, SuperLU]
    return next(c for c in candidates if not c.missing() and not c.unsuited(family))


def _nearly_dominant(family: MatrixFamily) -> bool:
    """Whether the matrix looks like scalar diffusion, on which multigrid is reliable."""
    matrix = family.terms[0]
    return bool(
        matrix.diagonal().all()
        and np.mean(abs(matrix).sum(axis=1) / np.abs(matrix.diagonal())) <= 3
    )
