"""From a time-invariant system and options to a checked result."""

import logging
from collections.abc import Callable

from sparsemor.analysis.passivity import require_square
from sparsemor.arrays import Array
from sparsemor.errors import (
    InputError,
    MemoryLimitError,
    NumericalError,
    SparsemorError,
    UnstableError,
    counted,
    warn,
)
from sparsemor.matrices import WIDE
from sparsemor.pencils.supports import penalised, supports
from sparsemor.reduction.assembly import Assembly
from sparsemor.reduction.channels import warn_of_weak_channels
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.methods.passive import NotPassive
from sparsemor.reduction.report import describe_work
from sparsemor.reduction.result import Result, list_poles
from sparsemor.reduction.routes.base import Job, Outcome
from sparsemor.reduction.routes.fields import FieldByLanczos
from sparsemor.reduction.routes.gramians import by_gramians
from sparsemor.reduction.routes.vibration import ByLanczos
from sparsemor.reduction.surrogates.lanczos import TooManyModes
from sparsemor.structures.stiffness import TooFine
from sparsemor.system import SecondOrder, require_system

logger = logging.getLogger(__name__)

_HOPELESS = (MemoryLimitError, TooManyModes, TooFine, NotPassive)


def reduce_invariant(job: Job) -> Result:
    require_system(job.system)
    _check_combination(job)
    job.monitor.enter("structure")
    frame, selector, choice = _first_that_succeeds(_routes(job), job)
    if job.monitor.checkpoint is not None:
        job.monitor.checkpoint.claim()
    job.monitor.enter(None)
    report = describe_work(job.manager, job.monitor.times)
    result = Result._of(Assembly.of(job.system, frame, selector, report), choice)
    warn_if_unstable(result.unstable_poles)
    warn_of_weak_channels(job, selector.surrogate, choice.bound)
    if job.options.projection == "sr" and result.report["projection"] not in ("sr", "oblique"):
        warn("Double precision cannot hold this model in balanced form, so it is not balanced.")
    return result


def _check_combination(job: Job) -> None:
    system, options = job.system, job.options
    if METHODS[options.method or "bt"].square:
        require_square(system, f"Method '{options.method}'", " Use method 'bt'.")
    if options.scale_channels and max(system.m, system.p) > WIDE:
        raise InputError(
            f"scale_channels takes up to {WIDE} inputs and outputs. For more, give input_weights "
            "and output_weights."
        )


def _routes(job: Job) -> list[Callable[[Job], Outcome]]:
    if (lanczos := FieldByLanczos.find(job) or ByLanczos.find(job)) is None:
        return [by_gramians]
    if lanczos.required:
        return [lanczos]
    return [lanczos, by_gramians] if lanczos.preferred else [by_gramians, lanczos]


def _first_that_succeeds(routes: list[Callable[[Job], Outcome]], job: Job) -> Outcome:
    """If none does, the first one's error stands."""
    failures = []
    for route in routes:
        try:
            return route(job)
        except _HOPELESS:
            raise
        except SparsemorError as error:
            logger.info("a route has failed: %s", error)
            failures.append(error.with_traceback(None) if len(routes) > 1 else error)
    if isinstance(failures[0], NumericalError | UnstableError):
        _blame_penalties(job.system.mechanical)
    raise failures[0]


def _blame_penalties(parts: SecondOrder | None) -> None:
    if parts is None or not (held := penalised(parts.M, parts.K)).any():
        return
    if not supports(parts.M, parts.K, parts.B, abs(parts.Cp) + abs(parts.Cv)).any():
        raise NumericalError(
            "An input or an output acts through a penalty on the diagonal of K, and double "
            "precision cannot hold its resonance; the first penalty is in row "
            f"{held.argmax() + 1}. "
            "For a moving base, hold it fixed, and drive the relative motion with −M·1 times the "
            "base's acceleration."
        )


def warn_if_unstable(poles: Array) -> None:
    if len(poles):
        warn(
            f"The model is unstable: {counted(len(poles), 'pole')} on or beyond the stability "
            f"boundary ({list_poles(poles)}) went into the reduced model unchanged."
        )
