"""From a time-invariant system and options to a checked result."""

import traceback
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.analysis.passivity import require_square
from sparsemor.errors import InputError, NumericalError, SparsemorError, WriteError, counted, warn
from sparsemor.reduction.accelerations import with_accelerations
from sparsemor.reduction.assembly import Assembly
from sparsemor.reduction.attempts.channels import warn_of_weak_channels
from sparsemor.reduction.choice.band import obstacle
from sparsemor.reduction.cleaning import restored
from sparsemor.reduction.complex_data import through_real_form
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.plan import plan
from sparsemor.reduction.rank_decisions import tested_against_given
from sparsemor.reduction.report import describe_work
from sparsemor.reduction.result import Result, list_poles
from sparsemor.reduction.strain_energy import strain_energy_error, warn_of_higher_modes
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.system import require_system

# Tuned on the SLICOT models: NumPy and SciPy each bring a BLAS, and on so few states each one's
# threads mostly wait for the cores on which the other's are spinning.
_TOO_SMALL_FOR_THREADS = 1000


def reduce_invariant(job: Job) -> Result:
    with serial_blas() if job.system.n <= _TOO_SMALL_FOR_THREADS else nullcontext():
        result = checked_result(job)
    if (measured := strain_energy_error(job, result)) is not None:
        result.report["strain_energy"] = result._assembly.report["strain_energy"] = measured
    start, remark = result.band[0] if result.band else 0.0, ""
    if start > max((job.options.band or (0.0,))[0], 0.0):
        remark = f" The bound starts at ω = {start:.3g}; below it, rounding decides the response."
    if remark and not len(result.unstable_poles):
        warn(f"The model has a pole so slow that the last digits of the data move it.{remark}")
    has_all = result.report["algorithm"] == "dense"  # an iteration sees what the ports excite
    warn_if_unstable(result.unstable_poles, Domain(job.system.dt), remark, has_all)
    return result


def checked_result(job: Job) -> Result:
    """The result, with every warning but that of its unstable poles."""
    require_system(job.system, may_be_complex=True, may_be_operators=True)
    _check_combination(job)
    job.monitor.enter("structure")
    is_interpolated = job.options.algorithm in ("auto", "interpolation") and not obstacle(job)
    if job.system.is_complex and not is_interpolated:
        transformation, selector, checked_model = through_real_form(job, run_plan)
    else:
        transformation, selector, checked_model = with_accelerations(job, run_plan)
    if job.monitor.checkpoint is not None:
        job.monitor.checkpoint.claim()
    if transformation.untested_decisions:
        selector = tested_against_given(job, transformation, selector, checked_model)
    job.monitor.enter(None)
    report = describe_work(job.manager, job.monitor.times) | {"attempts": job.monitor.attempts}
    result = Result._of(Assembly.of(job.system, transformation, selector, report), checked_model)
    tolerance = job.options.target.tolerance(np.array([selector.surrogate.largest]))
    if selector.surrogate.irreducible.total and result.error_bound > (tolerance or np.inf):
        warn_of_higher_modes(result.error_bound / (tolerance or 1.0))
    _warn_if_replaced(job.options.algorithm, job.monitor.attempts)
    warn_of_weak_channels(job, selector.surrogate, checked_model.bound)
    if job.options.projection == "sr" and result.report["projection"] not in ("sr", "oblique"):
        warn("Double precision cannot hold this model in balanced form, so it is not balanced.")
    return result


def _check_combination(job: Job) -> None:
    system, options = job.system, job.options
    if METHODS[options.method or "bt"].square:
        require_square(system, f"Method '{options.method}'", " Use method 'bt'.")
    if options.scale_channels and max(system.m, system.p) > FEW_TERMINALS:
        raise InputError(
            f"scale_channels takes up to {FEW_TERMINALS} inputs and outputs. For more, give "
            "input_weights and output_weights."
        )


def run_plan(job: Job) -> Outcome:
    """Runs the attempts until one succeeds. After the last failure the plan raises its error."""
    for attempt in plan(job):
        monitor = attempt.job.monitor
        monitor.begin_attempt(attempt.algorithm, attempt.job.treatment_of_penalties)
        try:
            outcome = _outcome(attempt.run)
        except WriteError:
            raise
        except SparsemorError as error:
            monitor.record("failed", error)
            traceback.clear_frames(error.__traceback__)  # they hold the factors and the bases
            attempt.failure = error
            continue
        monitor.record("succeeded", "The model has passed its checks.")
        monitor.enter(None)
        return restored(attempt.job, outcome)
    raise AssertionError("the plan ends by raising")


def _outcome(run: Callable[[], Outcome]) -> Outcome:
    try:
        return run()
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"A small matrix of the reduction is singular: {error}.") from None


def _warn_if_replaced(asked: str, attempts: list[dict[str, str]]) -> None:
    if asked in ("auto", ran := attempts[-1]["algorithm"]):
        return
    reasons = [entry["reason"] for entry in attempts if entry["algorithm"] == asked]
    reason = reasons[-1] if reasons else "It does not serve method 'many-terminal'."
    warn(f"algorithm='{asked}' was asked for, but '{ran}' has made this model. {reason}")


def warn_if_unstable(poles: Array, domain: Domain, remark: str = "", has_all: bool = False) -> None:
    if not len(poles):
        return
    count, listed = counted(len(poles), "pole"), list_poles(poles)
    if not has_all:
        remark += f" The system has at least {len(poles)}; analysis.poles also finds hidden ones."
    if (domain.margin(poles) >= -ACCUMULATED_ROUNDING * np.abs(poles)).all():
        warn(
            f"The model is marginally stable: {count} on the stability boundary ({listed}) went "
            f"into the reduced model; see unstable_poles.{remark}"
        )
    else:
        warn(
            f"The model is unstable: {count} on or beyond the stability boundary ({listed}) went "
            f"into the reduced model unchanged.{remark}"
        )
