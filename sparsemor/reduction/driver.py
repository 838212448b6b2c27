"""`reduce`: from a system and options to a checked result."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sparsemor.arrays import Array
from sparsemor.checks import one_of
from sparsemor.equations.dense import DENSE_LIMIT
from sparsemor.equations.improper import Polynomial, polynomial_part
from sparsemor.equations.shifts.choice import normalise
from sparsemor.errors import ConvergenceError, InputError, ToleranceError, UnstableError, warn
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import STAIRCASE_LIMIT, Problem, prepare
from sparsemor.reduction import routes
from sparsemor.reduction.factors import Factors, Source
from sparsemor.reduction.options import GRAMIANS, METHODS, PROJECTIONS, Options, Target
from sparsemor.reduction.parts import polynomial_piece
from sparsemor.reduction.report import describe_run
from sparsemor.reduction.result import Assembly, Result, list_poles
from sparsemor.reduction.run import Monitor, Progress
from sparsemor.reduction.selection import Choice, FailedCheck, Selector
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System, counted

logger = logging.getLogger(__name__)

# After a failed check the Gramians are made this much more accurate, so many times.
_TIGHTENING, _RETRIES = 1e-3, 2


def reduce(
    system: System,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    order: int | None = None,
    method: str | None = None,
    projection: str = "bfsr",
    gramians: str = "auto",
    shifts: str | Sequence[complex] = "adaptive",
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    pencil: Pencil | None = None,
    projectors: tuple[Any, Any] | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Reduce a descriptor system. Its polynomial part and unstable poles are kept exactly.

    Parameters
    ----------
    tol, rtol, order
        Give one at most. `tol` limits the H∞ error bound, and `rtol` limits it relative to the
        largest Hankel singular value (1e-4 if none is given). `order` counts dynamic states.
    method
        "bt", "cross", "hankel" or "many-terminal". If left out it is balanced truncation, by the
        many-terminal route when one side has too many terminals for ADI.
    projection
        "bfsr" (balancing-free square root) or "sr" (square root, for a balanced model).
    gramians
        "auto", "adi", "smith" or "dense".
    shifts
        "adaptive", "penzl", "wachspress", or the shifts p of A + pE themselves.
    solver
        "auto", "pardiso", "cholmod", "superlu" or "amg".
    threads
        The size of every thread pool. By default, the processors that this process may use.
    max_memory
        A limit for the whole process, in bytes or as text such as "8G".
    pencil, projectors
        Your own `Pencil`, or the spectral projectors (P_l, P_r), in place of detection.
    progress
        Called with a `Progress` at each stage and after each shift.

    Raises
    ------
    InputError
        If the model or an option cannot be used.
    NumericalError
        If no model passes its checks.

    Examples
    --------
    >>> from sparsemor import gallery
    >>> result = reduce(gallery.stokes(12), rtol=1e-3)
    >>> result.report["index"], bool(result.error_bound <= 1e-3 * result.hsv[0])
    (2, True)
    """
    options = Options(
        Target.of(tol, rtol, order),
        "auto" if method is None else one_of("method", method, METHODS),
        one_of("projection", projection, PROJECTIONS),
        one_of("gramians", gramians, GRAMIANS),
        normalise(shifts),
    )
    if options.gramians == "dense" and options.shifts != "adaptive":
        raise InputError("The dense Gramian solver uses no shifts. Leave out one of the two.")
    monitor = Monitor(progress)
    with managed_solvers(solver, threads, max_memory) as manager:
        monitor.enter("structure")
        limit = {"auto": STAIRCASE_LIMIT, "dense": DENSE_LIMIT}.get(options.gramians, 300)
        problem = prepare(system, manager, pencil=pencil, projectors=projectors, dense_limit=limit)
        route = routes.plan(problem, options)
        polynomial = polynomial_part(route.problem.pencil, route.problem.B, route.problem.C)
        try:
            factors, selector, choice = _solve(route, polynomial, monitor)
        except (ConvergenceError, UnstableError, FailedCheck, ToleranceError) as error:
            if (fallback := routes.dense_fallback(route)) is None:
                raise
            logger.info("taking the dense path: %s", error)
            route = fallback
            factors, selector, choice = _solve(route, polynomial, monitor)
        assembly = _assemble(system, route, polynomial, factors, selector)
        monitor.enter(None)
    report = {**describe_run(system, problem, monitor.times), **assembly.report}
    result = replace(assembly, report=report).result(choice)
    if len(result.unstable_poles):
        count = counted(len(result.unstable_poles), "pole")
        warn(
            f"The model is unstable: {count} on or beyond the stability boundary "
            f"({list_poles(result.unstable_poles)}) went into the reduced model unchanged."
        )
    return result


def _solve(
    route: routes.Route, polynomial: Polynomial, monitor: Monitor
) -> tuple[Factors, Selector, Choice]:
    monitor.enter("gramians")
    source: Source = route.source(polynomial, monitor)
    target, strictness = route.options.target, route.strictness

    def wanted(hsv: Array, kept: int) -> float:
        return strictness * target.allowance(hsv, kept)

    for retries_left in range(_RETRIES, -1, -1):
        factors = source.factors(wanted)
        monitor.enter("projection")
        selector = Selector(
            route.approximations(factors),
            route.problem.domain,
            factors.samples,
            factors.allowance,
            factors.scale,
            factors.unstable.order,
        ).with_measured_error()
        final = not (retries_left and factors.improvable)
        surprise = selector.allowance - factors.allowance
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
    system: System, route: routes.Route, polynomial: Polynomial, factors: Factors, selector: Selector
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
    return Assembly(
        selector,
        factors.unstable,
        polynomial_piece(polynomial, problem.pencil.size, *problem.D.shape),
        polynomial.hankel_values(),
        problem.D,
        problem.coordinates,
        factors.proved,
        report,
        system.output_names,
        polynomial.states[0] if polynomial.states and not route.transposed else None,
        route.transposed,
    )
