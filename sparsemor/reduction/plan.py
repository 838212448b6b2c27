"""The plan: which algorithms are tried for a model, in which order, and after which failures.

`plan` yields one attempt at a time, because a later one depends on the structure that was found
and on why the earlier ones failed. `driver.run_plan` runs them until one succeeds.

For a model that is not recognised as a symmetric second-order one, the attempts are:

1. The algorithm that `gramians` names. With "auto" it is "dense" for a small model, "krylov" for a
   large one with few inputs and outputs, and otherwise "adi".
2. "adi", after a `KrylovFailure`: rational Krylov does not apply, or has ceased to converge.
3. "dense", if the choice was left to us, an iteration has failed, and the model is small enough.

For a symmetric second-order model, "lanczos" comes before these if it suits the model, after them
if it does not, and alone if the method or the damping needs it. It never runs if the user has named
another algorithm, or given shifts, a pencil or projectors.

On a finite band, "interpolation" comes before all these if `choice.band` finds that it suits the
model, and otherwise after the first of them. For a complex model it runs alone.

With many inputs and many outputs, "tangential" comes first for a model that may be dissipative, and
"craig-bampton" for a symmetric structure. The first-order attempts follow either. The method
"craig-bampton" runs alone.

A penalty is a diagonal entry such as 1e30 that stands for a boundary condition; in a second-order
model it is a support. Its state is eliminated. If the error of that elimination is above the
tolerance, the whole list is tried again with those states kept, and then once more with them
eliminated and a bound that holds only below the frequency of their poles.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial

from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.schur import DENSE_CHOICE, DENSE_LIMIT
from sparsemor.errors import (
    InputError,
    MemoryLimitError,
    NumericalError,
    SingularPencilError,
    SparsemorError,
    StructureError,
    UnstableError,
    warn,
)
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.pencils.preprocess.penalties import penalised
from sparsemor.pencils.preprocess.supports import supports
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.attempts.first_order import (
    MOST_ADI_TERMINALS,
    FirstOrderAttempts,
    TooManyTerminals,
)
from sparsemor.reduction.attempts.interpolation import CHECKPOINT_NAME, InterpolationAttempt
from sparsemor.reduction.attempts.second_order import LanczosAttempt
from sparsemor.reduction.attempts.superelement import SuperelementAttempt, is_symmetric_structure
from sparsemor.reduction.choice import band as band_choice
from sparsemor.reduction.choice.lanczos import (
    lanczos_attempt,
    lanczos_for_many_outputs,
    needs_lanczos,
    suits_lanczos,
)
from sparsemor.reduction.choice.ports import is_structure_with_many_ports, many_ports_attempt
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.methods.passive import NotPassive
from sparsemor.reduction.simplifications import CostlyElimination, CostlySimplification
from sparsemor.reduction.surrogates.krylov import KrylovFailure
from sparsemor.reduction.surrogates.lanczos import TooManyModes
from sparsemor.second_order.stiffness import TooFine
from sparsemor.spectrum.poles import MAX_KEPT
from sparsemor.system import SecondOrder

# Tuned on the heat and rail benchmarks: rational Krylov is faster than ADI, whose work on small
# matrices grows more slowly, up to so many inputs and outputs and from so many states on.
_MOST_KRYLOV_TERMINALS, _LEAST_KRYLOV_STATES = 16, 20_000
# Tuned to take minutes and a few gigabytes at most: the finite poles up to which the dense
# algorithm follows a failed iteration, and the entries in its bases of the finite part.
_DENSE_FALLBACK, _DENSE_ENTRIES = 3000, 3e7
# Tuned on edge elements, whose K has a large null space: Lanczos keeps every rigid-body mode, so
# from so many on it yields to rational interpolation if the band starts above zero.
_MOST_RIGID_BELOW_A_BAND = 30

#: Failures that no other algorithm would mend: too little memory, too many resonances for a small
#: model, a mesh too fine for double precision, a model that is not passive, a costly elimination.
_FINAL = (MemoryLimitError, TooManyModes, TooFine, NotPassive, CostlyElimination)


@dataclass
class Attempt:
    """One algorithm on one job. Whoever runs it sets `failure`, which the plan then reads."""

    algorithm: str
    job: Job
    run: Callable[[], Outcome]
    failure: SparsemorError | None = None


#: Yields attempts while each one fails, and then returns the error that stands for them all.
Attempts = Generator[Attempt, None, SparsemorError]


def plan(job: Job) -> Iterator[Attempt]:
    """Every attempt in order. Asking for one more after the last raises the job's error."""
    failure = yield from _algorithms(job)
    if isinstance(failure, CostlyElimination):
        for variant in _without_elimination(job, failure):
            later = yield from _algorithms(variant)
            variant.monitor.enter(None)
            if not isinstance(
                later, NumericalError | StructureError | UnstableError | SingularPencilError
            ):
                raise later
    raise failure


def _without_elimination(job: Job, failure: CostlyElimination) -> Iterator[Job]:
    """A checkpoint is in the coordinates of the first attempt, so others do without it."""
    checkpoint = job.monitor.checkpoint
    unsaved = replace(job, monitor=job.monitor.without_checkpoint())
    if checkpoint is not None and checkpoint.version < 3:
        yield unsaved  # unlike older coordinates, these allow an output at a penalised state
    if failure.can_stay:
        yield replace(unsaved, keep_penalties=True)
        yield replace(job, may_limit_band=True)


def _algorithms(job: Job) -> Attempts:
    """Rational interpolation, Lanczos and the first-order algorithms, in the order that suits."""
    try:
        kinds = _in_order(job)
    except SparsemorError as error:
        return error
    failures = []
    for kind in kinds:
        failures.append((yield from kind))
        if isinstance(failures[-1], _FINAL):
            return failures[-1]
    if isinstance(failures[0], NumericalError | UnstableError):
        return _driven_support(job.system.mechanical) or failures[0]
    return failures[0]


def _in_order(job: Job) -> list[Attempts]:
    """The kinds of attempts that apply. The error of whichever comes first stands for them all."""
    superelement = _attempt("craig-bampton", job, SuperelementAttempt(job).run)
    if job.options.method == "craig-bampton":
        if not is_symmetric_structure(job.system):
            raise InputError(
                "Method 'craig-bampton' needs real symmetric M, D and K, with no constraints and "
                "no acceleration output."
            )
        return [superelement]
    if is_structure_with_many_ports(job):
        return [superelement, _first_order(job)]
    if (many_ports := many_ports_attempt(job)) is not None:
        tangential = _attempt("tangential", job, many_ports.run)
        return (
            [tangential, _first_order(job)] if job.options.leaves_algorithm_open else [tangential]
        )
    obstacle, asked = band_choice.obstacle(job), job.options.gramians
    interpolation = InterpolationAttempt(job)
    on_band = _attempt("interpolation", job, interpolation.run)
    if asked == "interpolation":
        if obstacle is not None:
            raise InputError(f"Rational interpolation needs {obstacle}.")
        return [on_band]
    if obstacle is not None or asked != "auto" or job.treatment_of_penalties:
        return _with_gramians(job, lanczos_for_many_outputs(job) or lanczos_attempt(job))
    if job.system.is_complex:
        return [on_band]
    try:
        lanczos = lanczos_attempt(job)
    except InputError:  # there is no damping, or the method needs a symmetry that the model lacks
        return [on_band]
    if lanczos is not None and interpolation.domain.limits[0] > 0:
        mechanical = replace(lanczos.mechanical, most_rigid_modes=_MOST_RIGID_BELOW_A_BAND)
        lanczos = replace(lanczos, mechanical=mechanical)
    others = _with_gramians(job, lanczos)
    if job.monitor.checkpoint is not None and job.monitor.checkpoint.has_iteration:
        comes_first = job.monitor.checkpoint.algorithm == CHECKPOINT_NAME
    elif lanczos is not None and (
        needs_lanczos(job) or suits_lanczos(job, lanczos.mechanical, lanczos.damping)
    ):
        has_no_proof = not (
            lanczos.damping.alpha or lanczos.damping.beta or lanczos.mechanical.ratio
        )
        comes_first = has_no_proof and interpolation.domain.limits[0] > 0
    else:
        comes_first = band_choice.beats_first_order(interpolation)
    if comes_first:
        return [on_band, *others]
    return [others[0], on_band, *others[1:]]


def _with_gramians(job: Job, lanczos: LanczosAttempt | None) -> list[Attempts]:
    if lanczos is None:
        return [_first_order(job)]
    if needs_lanczos(job):
        return [_attempt("lanczos", job, lanczos.run)]
    if suits_lanczos(job, lanczos.mechanical, lanczos.damping):
        return [_attempt("lanczos", job, lanczos.run), _first_order(job)]
    is_large = job.system.n > 2 * DENSE_CHOICE and job.options.band is None
    if is_large and lanczos.has_double_poles_at_zero(MAX_KEPT):  # more than ADI could keep
        return [_attempt("lanczos", job, lanczos.run)]
    return [_first_order(job), _attempt("lanczos", job, lanczos.run)]


def _attempt(algorithm: str, job: Job, run: Callable[[], Outcome]) -> Attempts:
    yield (attempt := Attempt(algorithm, job, run))
    assert attempt.failure is not None
    return attempt.failure


def _first_order(job: Job) -> Attempts:
    try:
        attempts = FirstOrderAttempts(job)
        algorithm = _first_algorithm(job, attempts.problem)
    except SparsemorError as error:
        job.monitor.record("failed", error, algorithm="pencil detection")
        return error.with_traceback(None)
    method = job.options.method or _default_method(attempts.problem, algorithm)
    if algorithm == "krylov" and METHODS[method].one_sided:  # it has only one Gramian factor
        algorithm = "adi"
    may_go_dense = algorithm != "dense" and job.options.leaves_algorithm_open
    may_go_dense = may_go_dense and _fits_dense(attempts.problem, _DENSE_FALLBACK)
    run = partial(attempts.run, method=method, may_go_dense=may_go_dense)

    failure = yield from _attempt(algorithm, job, partial(run, algorithm))
    if isinstance(failure, KrylovFailure):
        failure = yield from _attempt("adi", job, partial(run, "adi"))
    dense_could_help = isinstance(failure, NumericalError | UnstableError | TooManyTerminals)
    if may_go_dense and dense_could_help and not isinstance(failure, CostlySimplification):
        is_slow = attempts.problem.dynamic_size > 2 * DENSE_CHOICE
        if is_slow and not isinstance(failure, TooManyTerminals):
            warn(f"The iteration has failed, and the dense algorithm can last minutes: {failure}")
        failure = yield from _attempt("dense", job, partial(run, "dense"))
    return failure


def _first_algorithm(job: Job, problem: Problem) -> str:
    asked, size, terminals = job.options.gramians, problem.dynamic_size, sum(problem.D.shape)
    if asked == "dense" and size > DENSE_LIMIT:
        raise InputError(
            f"The dense algorithm takes up to {DENSE_LIMIT:,} dynamic states, and this model has "
            f"{size:,}. Use gramians='auto'."
        )
    if asked != "auto":
        return asked
    if size == 0:
        return "dense"
    if not job.options.leaves_algorithm_open or job.options.method == "many-terminal":
        return "adi"
    if problem.pencil.is_dense or (_fits_dense(problem, DENSE_CHOICE) and _is_compact(problem)):
        return "dense"
    is_large = terminals <= _MOST_KRYLOV_TERMINALS and problem.pencil.size >= _LEAST_KRYLOV_STATES
    return "krylov" if is_large else "adi"


def _default_method(problem: Problem, algorithm: str) -> str:
    fewer, more = sorted(problem.D.shape)
    has_many = more > FEW_TERMINALS and (fewer <= FEW_TERMINALS or more > MOST_ADI_TERMINALS)
    if algorithm == "quadrature" or (has_many and algorithm != "dense"):
        return "many-terminal"
    return "bt"


def _coupled_size(problem: Problem) -> int:
    """How many equations or unknowns E involves; the dense algorithm projects each of them."""
    pair = problem.pencil.sparse_pair()
    return max(int(mask.sum()) for mask in filled(pair[0])) if pair else problem.pencil.size


def _is_compact(problem: Problem) -> bool:
    """Whether the dense algorithm need not project many more unknowns than there are poles."""
    pencil = problem.pencil
    fits = pencil.index != 1 or _coupled_size(problem) == pencil.finite_size
    return (fits or pencil.size <= 2 * DENSE_CHOICE) and not pencil.redundant


def _fits_dense(problem: Problem, limit: int) -> bool:
    pencil = problem.pencil
    dynamic = pencil.size if pencil.index > 1 else _coupled_size(problem)
    return problem.dynamic_size <= limit and dynamic * pencil.size <= _DENSE_ENTRIES


def _driven_support(parts: SecondOrder | None) -> NumericalError | None:
    """The true cause of a failure, if an input or an output acts through a penalty."""
    if parts is None or not (is_penalised := penalised(parts.M, parts.K)).any():
        return None
    if supports(parts.M, parts.K, parts.B, abs(parts.Cp) + abs(parts.Cv)).any():
        return None
    return NumericalError(
        "An input or an output acts through a penalty on the diagonal of K, and double precision "
        f"cannot hold its resonance; the first penalty is in row {is_penalised.argmax() + 1}. For "
        "a moving base, hold it fixed, and drive the relative motion with −M·1 times the base's "
        "acceleration."
    )
