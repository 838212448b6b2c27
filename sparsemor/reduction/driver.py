"""From a time-invariant system and options to a checked result."""

import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from sparsemor.arrays import Array
from sparsemor.equations.dense import DENSE_LIMIT
from sparsemor.equations.improper import Polynomial, polynomial_part
from sparsemor.errors import ConvergenceError, ToleranceError, UnstableError, warn
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import STAIRCASE_LIMIT, prepare
from sparsemor.reduction.assembly import Assembly
from sparsemor.reduction.checks import Choice, FailedCheck
from sparsemor.reduction.options import Demand, Options
from sparsemor.reduction.plan import Plan, dense_fallback, make_plan
from sparsemor.reduction.progress import Monitor
from sparsemor.reduction.report import describe_model, describe_work
from sparsemor.reduction.result import Result, list_poles
from sparsemor.reduction.selection import Selector
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.resources import serial_blas
from sparsemor.system import System, counted

logger = logging.getLogger(__name__)

# After a failed check the surrogate is made this much closer, so many times.
_TIGHTENING, _RETRIES = 1e-3, 2
# Up to which size a pencil without a closed form is split by dense rank decisions.
_STAIRCASE_LIMITS = {"auto": STAIRCASE_LIMIT, "dense": DENSE_LIMIT, "adi": 300}


def reduce_invariant(
    system: System,
    options: Options,
    manager: SolverManager,
    monitor: Monitor,
    pencil: Pencil | None = None,
    projectors: Any = None,
) -> Result:
    monitor.enter("structure")
    limit = _STAIRCASE_LIMITS.get(options.gramians, _STAIRCASE_LIMITS["adi"])
    version = monitor.checkpoint.version if monitor.checkpoint else None
    problem = prepare(system, manager, pencil, projectors, version, limit)
    plan = make_plan(problem, options)
    polynomial = polynomial_part(plan.problem.pencil, plan.problem.B, plan.problem.C)
    try:
        selector, choice = _two_stages(plan, polynomial, monitor)
    except (ConvergenceError, UnstableError, FailedCheck, ToleranceError) as error:
        if (fallback := dense_fallback(plan)) is None:
            raise
        logger.info("taking the dense path: %s", error)
        if (plan := fallback).is_slow:
            warn(f"Taking the dense path, which can last minutes, as ADI has failed: {error}")
        selector, choice = _two_stages(plan, polynomial, monitor)
    if monitor.checkpoint is not None:
        monitor.checkpoint.claim()
    monitor.enter(None)
    report = describe_model(system, problem) | describe_work(manager, monitor.times)
    result = Result._of(Assembly.of(system, plan, polynomial, selector, report), choice)
    warn_if_unstable(result.unstable_poles)
    if options.projection == "sr" and result.report["projection"] != "sr":
        warn("Double precision cannot hold this model in balanced form, so it is not balanced.")
    return result


def _two_stages(plan: Plan, polynomial: Polynomial, monitor: Monitor) -> tuple[Selector, Choice]:
    """Surrogate, method, check; and after a failed check the same with a closer surrogate."""
    # On a few cores, BLAS threads lose more to the sparse solver's idle ones than they gain.
    serial = plan.options.gramians != "dense" and plan.problem.manager.threads <= 4
    with serial_blas() if serial else nullcontext():
        monitor.enter("gramians")
        source, demand, earlier = (
            plan.source(polynomial, monitor),
            Demand(plan.options.target),
            math.inf,
        )
        for retries_left in range(_RETRIES, -1, -1):
            surrogate = source.surrogate(demand)
            monitor.enter("projection")
            method = plan.method.approximate(surrogate, plan.options)
            surrogate, miss = replace(surrogate, paired=None), surrogate.miss
            selector, foreseen = Selector(surrogate, method), surrogate.error - miss
            # A measured error that better Gramians did not lower comes from rounding.
            final = not (retries_left and surrogate.improvable) or miss > earlier / 2 > 0
            try:
                # A measured error far above the estimate says that the values are off as well.
                if final or miss <= max(10 * foreseen, 1e-9 * surrogate.hsv.sum()):
                    return selector, selector.choose(demand.target, final=final)
            except (FailedCheck, ToleranceError) as error:
                if final:
                    raise
                logger.info("iterating further: %s", error)
            reached = min(
                1.0, foreseen / (demand.error(surrogate.hsv, surrogate.unstable.order) or 1.0)
            )
            demand, earlier = (
                replace(demand, strictness=demand.strictness * _TIGHTENING * reached),
                miss,
            )
            del surrogate, method, selector
            monitor.enter("gramians")
    raise AssertionError("the last attempt returns or raises")


def warn_if_unstable(poles: Array) -> None:
    if len(poles):
        warn(
            f"The model is unstable: {counted(len(poles), 'pole')} on or beyond the stability "
            f"boundary ({list_poles(poles)}) went into the reduced model unchanged."
        )
