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
from sparsemor.pencils.problem import STAIRCASE_LIMIT, Problem, prepare
from sparsemor.reduction import routes
from sparsemor.reduction.cross import CrossGramianReduction
from sparsemor.reduction.factors import Factors, Source
from sparsemor.reduction.options import Options
from sparsemor.reduction.parts import polynomial_piece
from sparsemor.reduction.report import describe_model, describe_work
from sparsemor.reduction.result import Assembly, Result, list_poles
from sparsemor.reduction.run import Monitor
from sparsemor.reduction.selection import Choice, FailedCheck, Selector
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.resources import serial_blas
from sparsemor.system import System, counted

logger = logging.getLogger(__name__)

# After a failed check the Gramians are made this much more accurate, so many times.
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
    problem = prepare(
        system,
        manager,
        pencil=pencil,
        projectors=projectors,
        dense_limit=limit,
        checkpoint_version=monitor.checkpoint.version if monitor.checkpoint else None,
    )
    route = routes.plan(problem, options)
    polynomial = polynomial_part(route.problem.pencil, route.problem.B, route.problem.C)
    try:
        factors, selector, choice = _solve(route, polynomial, monitor)
    except (ConvergenceError, UnstableError, FailedCheck, ToleranceError) as error:
        if (fallback := routes.dense_fallback(route)) is None:
            raise
        logger.info("taking the dense path: %s", error)
        if fallback.is_slow:
            warn(f"Taking the dense path, which can last minutes, as ADI has failed: {error}")
        route = fallback
        factors, selector, choice = _solve(route, polynomial, monitor)
    if monitor.checkpoint is not None:
        monitor.checkpoint.claim()
    assembly = _assemble(system, route, polynomial, factors, selector)
    monitor.enter(None)
    report = (
        describe_model(system, problem) | assembly.report | describe_work(manager, monitor.times)
    )
    result = replace(assembly, report=report).result(choice)
    warn_if_unstable(result.unstable_poles)
    if options.projection == "sr" and result.report["projection"] != "sr":
        warn("Double precision cannot hold this model in balanced form, so it is not balanced.")
    return result


def warn_if_unstable(poles: Array) -> None:
    if len(poles):
        warn(
            f"The model is unstable: {counted(len(poles), 'pole')} on or beyond the stability "
            f"boundary ({list_poles(poles)}) went into the reduced model unchanged."
        )


def _solve(
    route: routes.Route, polynomial: Polynomial, monitor: Monitor
) -> tuple[Factors, Selector, Choice]:
    # On a few cores, BLAS threads lose more to the sparse solver's idle ones than they gain.
    serial = route.options.gramians != "dense" and route.problem.manager.threads <= 4
    with serial_blas() if serial else nullcontext():
        return _solve_and_check(route, polynomial, monitor)


def _solve_and_check(
    route: routes.Route, polynomial: Polynomial, monitor: Monitor
) -> tuple[Factors, Selector, Choice]:
    monitor.enter("gramians")
    source: Source = route.source(polynomial, monitor)
    target, strictness = route.options.target, 1.0

    def wanted(hsv: Array, kept: int) -> float:
        return strictness * target.allowance(hsv, kept)

    earlier = math.inf
    for retries_left in range(_RETRIES, -1, -1):
        factors = source.factors(wanted)
        monitor.enter("projection")
        selector = Selector(
            route.approximations(factors),
            route.problem.domain,
            factors.samples,
            factors.allowance,
            factors.lost,
            factors.unstable.order,
            factors.exact,
            factors.whole,
        ).with_measured_error()
        surprise = selector.allowance - factors.allowance
        # A measured error that better Gramians did not lower comes from rounding.
        final = not (retries_left and factors.improvable) or surprise > earlier / 2 > 0
        earlier = surprise
        try:
            # A measured error far above the estimate says that the values are off as well.
            if final or surprise <= max(10 * factors.allowance, 1e-9 * factors.scale):
                return factors, selector, selector.choose(target, final=final)
        except (FailedCheck, ToleranceError) as error:
            if final:
                raise
            logger.info("iterating further: %s", error)
        need = wanted(selector.models.hsv, selector.kept)
        strictness *= _TIGHTENING * min(1.0, factors.allowance / (need or 1.0))
        del factors, selector
        monitor.enter("gramians")
    raise AssertionError("the last attempt returns or raises")


def _assemble(
    system: System,
    route: routes.Route,
    polynomial: Polynomial,
    factors: Factors,
    selector: Selector,
) -> Assembly:
    problem: Problem = route.problem
    poles = factors.unstable.poles()
    report = {
        "method": route.options.method,
        "projection": route.options.projection,
        "polynomial_degree": polynomial.degree,
        "unstable_poles": [[pole.real, pole.imag] for pole in poles.tolist()],
        **factors.details,
    }
    if isinstance(selector.models, CrossGramianReduction):
        report["cross_gramian_magnitudes"] = selector.models.magnitudes.tolist()
    return Assembly(
        selector,
        factors.unstable,
        polynomial_piece(polynomial, problem.pencil.size, problem.C.shape[0], problem.B.shape[1]),
        polynomial.hankel_values(),
        problem.D,
        problem.coordinates,
        factors.proved,
        report,
        system.output_names,
        polynomial.states[0]
        if polynomial.states and not route.transposed and route.directions is None
        else None,
        route.transposed,
        route.directions,
    )
