"""The PETSc back end: loose solves in which every rank holds only its own rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from sparsemor._util import distributed_checks as spread
from sparsemor._util.arrays import Matrix
from sparsemor._util.distributed import USE_MUMPS, DistributedMatrix, petsc
from sparsemor._util.rows import Rows
from sparsemor.checkpoints.by_ranks import fingerprint, open_by_ranks
from sparsemor.checkpoints.session import require_folder_path
from sparsemor.errors import ConvergenceError, InputError
from sparsemor.parametric.loose.choice import obstacle
from sparsemor.parametric.loose.unknowns import NotForLooseSolves
from sparsemor.parametric.reduction import FOR_LOOSE, searched, truncated
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import ParametricSystem, terms_of, with_matrices
from sparsemor.progress import Monitor, Progress
from sparsemor.reduction.options import Options
from sparsemor.reduction.result import Result
from sparsemor.solvers.conjugate_gradients import PoorPreconditioner
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.runtime.ranks import world
from sparsemor.solvers.runtime.resources import peak_memory
from sparsemor.solvers.runtime.together import together
from sparsemor.system import System, matrices_of

Model = System | ParametricSystem


def is_for_petsc(model: Any, solver: str) -> bool:
    """True if that solver is asked for, or the matrices are distributed."""
    system = model.system if isinstance(model, ParametricSystem) else model
    if not isinstance(system, System):
        return False
    if system._rows is not None and solver not in ("auto", "petsc"):
        raise InputError(f"A system of PETSc matrices needs solver 'petsc'. {USE_MUMPS}")
    return solver == "petsc" or system._rows is not None


@contextmanager
def session_on_ranks(
    model: Model, threads: int | None, max_memory: int | str | None, has_checkpoint: bool = False
) -> Iterator[tuple[ParametricSystem, SolverManager]]:
    """The model as a distributed family, and a manager with one thread unless more are asked."""
    system, parameters = (
        (model, {}) if isinstance(model, System) else (model.system, model.parameters)
    )
    if feature := obstacle(system):
        raise InputError(f"Solver 'petsc' takes no model with {feature}. {USE_MUMPS}")
    petsc()
    comm = system._rows.comm if system._rows else world()
    threads = 1 if threads is None else threads
    with together(comm, has_checkpoint), managed_solvers("auto", threads, max_memory) as manager:
        if system._rows is None:
            model = ParametricSystem._with(_distributed(system, comm), parameters)
        try:
            yield ParametricSystem._with(model, {}) if isinstance(model, System) else model, manager
        except NotForLooseSolves as error:
            raise InputError(
                f"Solver 'petsc' does not take this model. {error} {USE_MUMPS}"
            ) from None
        except ConvergenceError as error:
            cause = "Loose solves also stall if the coefficients span some eight decades."
            raise ConvergenceError(f"{error} {cause} {USE_MUMPS}") from None
        except PoorPreconditioner as error:
            raise PoorPreconditioner(f"{error} {USE_MUMPS}") from None


def _distributed(system: System, comm: Any) -> System:
    """Each rank takes its own rows of a model that all of them hold."""
    matrices, name = matrices_of(system), "K" if system.mechanical else "A"
    digests = [fingerprint([X], Rows((X.shape[0],))) for X in matrices.values()]
    if any(other != digests for other in comm.allgather(digests)):
        raise InputError("With solver 'petsc', all ranks must be given the same model.")
    rows = Rows.evenly(matrices[name].shape[0], comm)
    result = with_matrices(
        system, matrices | {name: spread.square_like(name, matrices[name], rows)}
    )
    vars(result)["coordinates"] = None
    with suppress(InputError):  # PETSc needs the same number of rows at each node
        vars(result)["coordinates"] = spread.own_coordinates(system.coordinates, rows)
    return result


def reduce_on_ranks(
    model: Model,
    options: Options,
    threads: int | None,
    max_memory: int | str | None,
    checkpoint: Any,
    progress: Callable[[Progress], object] | None,
) -> Result | ParametricResult:
    """Every rank gets the same small model, and its own rows of the bases."""
    require_folder_path(checkpoint)
    with session_on_ranks(model, threads, max_memory, checkpoint is not None) as (family, manager):
        rows = family.system._rows
        assert rows is not None
        with open_by_ranks(checkpoint, rows, _with_rows(family)) as store:
            monitor = Monitor(progress, store)

            def search(own: Options) -> ParametricResult:
                found = searched(family, own, FOR_LOOSE, manager, monitor, is_loose=True)
                peaks = {"peak_memory_per_rank": rows.gathered(peak_memory())}
                return replace(found, report=found.report | peaks)

            return search(options) if family.parameters else truncated(search, options)


def _with_rows(family: ParametricSystem) -> list[Matrix]:
    """All matrices that the basis depends on, with the outputs transposed."""
    return [
        X.T if name.startswith("C") else X
        for matrices in (matrices_of(family.system), *terms_of(family))
        for name, X in sorted(matrices.items())
        if name != "D" or isinstance(X, DistributedMatrix)
    ]
