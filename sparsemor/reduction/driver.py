"""From a time-invariant system and options to a checked result."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor._util.validation import WIDE
from sparsemor.analysis.passivity import require_square
from sparsemor.errors import (
    InputError,
    MemoryLimitError,
    NumericalError,
    SingularPencilError,
    SparsemorError,
    StructureError,
    UnstableError,
    counted,
    warn,
)
from sparsemor.pencils.preprocess.supports import penalised, supports
from sparsemor.pencils.preprocess.working import COORDINATES_VERSION
from sparsemor.reduction.assembly import Assembly
from sparsemor.reduction.channels import warn_of_weak_channels
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.methods.passive import NotPassive
from sparsemor.reduction.rank_decisions import tested_against_given
from sparsemor.reduction.report import describe_work
from sparsemor.reduction.result import Result, list_poles
from sparsemor.reduction.routes.base import Job, Outcome
from sparsemor.reduction.routes.fields import FieldByLanczos
from sparsemor.reduction.routes.gramians import by_gramians
from sparsemor.reduction.routes.vibration import ByLanczos
from sparsemor.reduction.simplifications import CostlyElimination
from sparsemor.reduction.surrogates.lanczos import TooManyModes
from sparsemor.second_order.stiffness import TooFine
from sparsemor.system import SecondOrder, require_system

logger = logging.getLogger(__name__)

_HOPELESS = (MemoryLimitError, TooManyModes, TooFine, NotPassive, CostlyElimination)
# Derived: the eigenvalues of a block that lies on the boundary are computed to this share of them.
_ON_THE_BOUNDARY = 1000 * EPS


def reduce_invariant(job: Job) -> Result:
    require_system(job.system)
    _check_combination(job)
    job.monitor.enter("structure")
    frame, selector, choice = _with_affordable_simplifications(job)
    if job.monitor.checkpoint is not None:
        job.monitor.checkpoint.claim()
    if frame.untested_decisions:
        selector = tested_against_given(job, frame, selector, choice)
    job.monitor.enter(None)
    report = describe_work(job.manager, job.monitor.times)
    result = Result._of(Assembly.of(job.system, frame, selector, report), choice)
    warn_if_unstable(result.unstable_poles, selector.surrogate.domain)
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


def _with_affordable_simplifications(job: Job) -> Outcome:
    """Take the penalties out, unless that costs the tolerance. Then their states stay.

    If the model cannot be reduced with them, the bound ends below their frequency. A checkpoint is
    in the coordinates of the first attempt, so the later ones do without it.
    """
    try:
        return _first_that_succeeds(_routes(job), job)
    except CostlyElimination as error:
        failure = error.with_traceback(None)
    logger.info("the penalties cannot be taken out: %s", failure)
    checkpoint = job.monitor.checkpoint
    plain = replace(job, monitor=job.monitor.without_checkpoint())
    attempts = []
    if checkpoint is not None and checkpoint.version < COORDINATES_VERSION:
        attempts.append(plain)  # today's coordinates let the outputs read a penalty
    if failure.can_stay:
        attempts += [replace(plain, keep_penalties=True), replace(job, may_limit_band=True)]
    for attempt in attempts:
        try:
            return _first_that_succeeds(_routes(attempt), attempt)
        except (NumericalError, StructureError, UnstableError, SingularPencilError) as error:
            logger.info("an attempt has failed: %s", error)
        finally:
            attempt.monitor.enter(None)
    raise failure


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


def warn_if_unstable(poles: Array, domain: Domain) -> None:
    if not len(poles):
        return
    count, listed = counted(len(poles), "pole"), list_poles(poles)
    if (domain.margin(poles) >= -_ON_THE_BOUNDARY * np.abs(poles)).all():
        warn(
            f"The model is marginally stable: {count} on the stability boundary ({listed}) went "
            "into the reduced model unchanged; see unstable_poles."
        )
    else:
        warn(
            f"The model is unstable: {count} on or beyond the stability boundary ({listed}) went "
            "into the reduced model unchanged."
        )
