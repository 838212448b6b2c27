"""The plan: which algorithms are tried for a model, in which order, and after which failures.

`plan` yields one attempt at a time, because a later one depends on the structure that was found
and on why the earlier ones failed. `driver.run_plan` runs them until one succeeds.

The first row of `_TABLE` that fits the clean model gives the algorithms. On a finite band, rational
interpolation joins them, in the first place or the second. The matrix equations count as one entry,
which `_first_order` expands.

A penalty is a diagonal entry such as 1e30 that stands for a boundary condition; in a second-order
model it is a support. Its state is eliminated. If the error of that elimination is above the
tolerance, the whole list is tried again with those states kept, and then once more with them
eliminated and a bound that holds only below the frequency of their poles.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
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
from sparsemor.reduction.choice.candidates import Candidates
from sparsemor.reduction.cleaning import cleaned
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.methods.passive import NotPassive
from sparsemor.reduction.simplifications import CostlyElimination, CostlySimplification
from sparsemor.reduction.surrogates.krylov import KrylovFailure
from sparsemor.reduction.surrogates.lanczos import TooManyModes
from sparsemor.second_order.stiffness import TooFine
from sparsemor.system import SecondOrder

# Tuned on the heat and rail benchmarks: rational Krylov is faster than ADI, whose work on small
# matrices grows more slowly, up to so many inputs and outputs and from so many states on.
_MOST_KRYLOV_TERMINALS, _LEAST_KRYLOV_STATES = 16, 20_000
# Tuned to take minutes and a few gigabytes at most: the finite poles up to which the dense
# algorithm follows a failed iteration, and the entries in its bases of the finite part.
_DENSE_FALLBACK, _DENSE_ENTRIES = 3000, 3e7

#: Failures that no other algorithm would mend: too little memory, too many resonances for a small
#: model, a mesh too fine for double precision, a model that is not passive, a costly elimination.
_FINAL = (MemoryLimitError, TooManyModes, TooFine, NotPassive, CostlyElimination)
#: Failures that lie in the model or in its numbers, and not in the options or the machine.
_OF_THE_MODEL = (NumericalError, StructureError, UnstableError, SingularPencilError)

_EQUATIONS = "matrix equations"
_TABLE: tuple[tuple[Callable[[Candidates], bool], tuple[str, ...]], ...] = (
    (Candidates.is_superelement, ("craig-bampton",)),
    (Candidates.is_structure_with_many_ports, ("craig-bampton", _EQUATIONS)),
    (Candidates.names_tangential, ("tangential",)),
    (Candidates.is_dissipative_with_many_ports, ("tangential", _EQUATIONS)),
    (Candidates.needs_interpolation, ("interpolation",)),
    (Candidates.is_not_for_lanczos, (_EQUATIONS,)),
    (Candidates.needs_lanczos, ("lanczos",)),
    (Candidates.suits_lanczos, ("lanczos", _EQUATIONS)),
    (Candidates.has_many_rigid_body_modes, ("lanczos",)),
    (lambda _: True, (_EQUATIONS, "lanczos")),
)


@dataclass
class Attempt:
    """One algorithm on one job. Whoever runs it sets `failure`, which the plan then reads."""

    algorithm: str
    job: Job
    run: Callable[[], Outcome]
    failure: SparsemorError | None = None


#: Yields attempts while each one fails, and then returns the error that stands for them all.
Attempts = Generator[Attempt, None, SparsemorError]


def plan(given: Job) -> Iterator[Attempt]:
    """Every attempt in order. Asking for one more after the last raises the job's error."""
    job = cleaned(given)
    failure = yield from _algorithms(job)
    variants: Iterable[Job] = ()
    if job.eliminations and not isinstance(failure, MemoryLimitError | TooManyModes):
        variants = _with_signal_penalties(given, job, failure)
    elif isinstance(failure, CostlyElimination):
        variants = _without_elimination(job, failure)
    for variant in variants:
        later = yield from _algorithms(variant)
        variant.monitor.enter(None)
        if not (job.eliminations or isinstance(later, _OF_THE_MODEL)):
            raise later
    raise failure


def _with_signal_penalties(given: Job, job: Job, failure: SparsemorError) -> Iterator[Job]:
    """The variants after a failure on a model whose penalties the front end has taken out."""
    is_costly = isinstance(failure, CostlyElimination)
    improper = cleaned(given, may_grow=True) if is_costly else job
    assert job.clean is not None and improper.clean is not None
    if any(form.must_go for form in job.clean.found):
        yield from [improper] if improper.clean.substitution.slope is not None else []
        return
    unsaved = replace(given, monitor=given.monitor.without_checkpoint())
    yield (with_rows := cleaned(unsaved, with_penalties=False))
    if isinstance(failure, CostlyElimination) and failure.can_stay:
        yield replace(with_rows, keep_penalties=True)
    if is_costly:
        yield replace(improper, may_limit_band=True)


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
    """The attempts of the table. The error of whichever comes first stands for them all."""
    candidates, failures = Candidates(job), []
    try:
        names = list(next(names for fits, names in _TABLE if fits(candidates)))
        if names[0] in ("lanczos", _EQUATIONS) and candidates.may_interpolate:
            names.insert(0 if candidates.suits_interpolation() else 1, "interpolation")
    except SparsemorError as error:
        return error
    for name in names:
        kind = (
            _first_order(job) if name == _EQUATIONS else _attempt(name, job, candidates.run(name))
        )
        failures.append((yield from kind))
        if isinstance(failures[-1], _FINAL):
            return failures[-1]
    if isinstance(failures[0], NumericalError | UnstableError):
        return _driven_support(job.system.mechanical) or failures[0]
    return failures[0]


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
    asked, size, terminals = job.options.algorithm, problem.dynamic_size, sum(problem.D.shape)
    if asked == "dense" and size > DENSE_LIMIT:
        raise InputError(
            f"The dense algorithm takes up to {DENSE_LIMIT:,} dynamic states, and this model has "
            f"{size:,}. Use algorithm='auto'."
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
