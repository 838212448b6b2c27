"""`reduce`: it checks its arguments, and hands over by the kind of system."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal, overload

from sparsemor._util.distributed import USE_MUMPS
from sparsemor._util.scalars import checked_band, one_of, positive_number
from sparsemor.algebra import model_of
from sparsemor.api.combinations import check_given, check_transient, check_weighting, checked_keep
from sparsemor.checkpoints.session import working_session
from sparsemor.equations.adi.shifts.strategies import normalise
from sparsemor.errors import InputError, warn
from sparsemor.feedback.lqg import DEFAULT_GAP, reduce_lqg
from sparsemor.feedback.lqg_result import LqgResult
from sparsemor.parametric.on_band.reduction import needs_band_search
from sparsemor.parametric.on_ranks import is_for_petsc, reduce_on_ranks
from sparsemor.parametric.reduction import (
    FOR_LOOSE,
    Matrices,
    reduce_by_rule,
    reduce_loosely,
    reduce_parametric,
    reduce_with_terms,
)
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.rules import rule_names
from sparsemor.parametric.system import ParametricSystem, is_complex
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.operators import pencil_of
from sparsemor.periodic.reduction import reduce_periodic
from sparsemor.periodic.result import PeriodicResult, periodic_target
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.progress import Monitor, Progress
from sparsemor.reduction.choice.lanczos import NeedsLanczos
from sparsemor.reduction.derived import Run
from sparsemor.reduction.driver import reduce_invariant
from sparsemor.reduction.first_order_modal import reduce_to_modes
from sparsemor.reduction.horizon import reduce_on_horizon
from sparsemor.reduction.initial_states import checked_states, reduce_from_states
from sparsemor.reduction.job import Job
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import ALGORITHMS, PROJECTIONS, Options
from sparsemor.reduction.result import Result
from sparsemor.reduction.weighted_error import (
    reduce_weighted,
    warn_if_response_is_lost,
    weighted_target,
)
from sparsemor.solvers.runtime.parallel import check_executor
from sparsemor.system import System, has_unit_mass, require_explicit_damping, require_system
from sparsemor.terms.term import SystemWithTerms
from sparsemor.weights import Weights

_TRANSIENT = "initial_states", "horizon"


def method_names() -> tuple[str, ...]:
    """Those of the small stage, and "lqg", which goes on from a balanced truncation."""
    return (*METHODS, "lqg")


def algorithm_names() -> tuple[str, ...]:
    """The values that the option `algorithm` takes, with the rules of the greedy search."""
    return (*ALGORITHMS, *rule_names())


@overload
def reduce(system: System, *, method: Literal["lqg"], **options: Any) -> LqgResult: ...
@overload
def reduce(system: System | SystemWithTerms, **options: Any) -> Result: ...
@overload
def reduce(system: PeriodicSystem, **options: Any) -> PeriodicResult: ...
@overload
def reduce(system: ParametricSystem, **options: Any) -> ParametricResult: ...
def reduce(  # type: ignore[misc]
    system: System | SystemWithTerms | PeriodicSystem | ParametricSystem,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    order: int | Sequence[int] | None = None,
    band: tuple[float, float] | None = None,
    relative: bool = False,
    frequency_weight: System | None = None,
    initial_states: Any = None,
    horizon: float | None = None,
    match_dc: bool = False,
    scale_channels: bool = False,
    input_weights: Sequence[float] | None = None,
    output_weights: Sequence[float] | None = None,
    bases: bool = False,
    method: str | None = None,
    keep: Sequence[Any] | None = None,
    projection: str = "bfsr",
    pretruncation: float | None = None,
    algorithm: str = "auto",
    gramians: str = "auto",
    shifts: str | Sequence[complex] = "adaptive",
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    pencil: Pencil | None = None,
    projectors: tuple[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result | LqgResult | PeriodicResult | ParametricResult | None:
    """Reduce a descriptor system. Its polynomial part and unstable poles are kept exactly.

    Parameters
    ----------
    system
        A `System`, a `PeriodicSystem` or a `ParametricSystem`. For the last, the tolerance applies
        at each value, and of the options for the model only `band` and the weights do. The same
        options apply to a `SystemWithTerms`, which needs a band.
    tol, rtol, order
        Give one at most. `tol` limits the H∞ error bound, and `rtol` limits it relative to the
        largest Hankel singular value (1e-4 if none is given, or 0.02 for method "lqg"). `order`
        counts dynamic states; for a periodic system it is one number for all steps, or one for
        each.
    band
        (low, high) in rad per unit time. The bound then holds on that band, and the order is what
        the band needs. `rtol` refers to the largest response there, if that is below σ1. Any model
        can be reduced on a finite band. That of a complex model may reach below zero.
    relative
        Keep the error at each frequency of a finite band below `rtol` (1e-2 if none is given) times
        the response there. `relative_bound` has the result; `error_bound` stays absolute.
    frequency_weight
        A stable filter W with one input and one output. `tol` then limits ‖W (G − G_r)‖, and
        `rtol` limits that relative to the peak of ‖W G‖. `weighted_bound` has the result.
    initial_states
        One column for each state from which the system may start. The result then serves every
        combination of them; see its `project` and `initial_state_bounds`.
    horizon
        A time T. The bound then limits ‖y − y_r‖/‖u‖ in L2 on [0, T], with any number of unstable
        poles.
    match_dc
        Keep G(0), the steady state, exactly.
    scale_channels
        Weigh the inputs and outputs so that every channel counts alike. The largest weighted peak
        is about 1. The model comes back in the units of the system.
    input_weights, output_weights
        Positive factors of your own. The bound is then that of diag(w_out) (G − G_r) diag(w_in).
    bases
        Make the basis of a side with very many terminals too, at a factorisation for each state.
    method
        "bt", "cross", "hankel", "many-terminal", "second-order", "modal", "craig-bampton",
        "passive", "bounded-real", "stochastic", "irka" or "lqg". If left out it is balanced
        truncation, by the many-terminal algorithm if the inputs or the outputs are very many.
    keep
        For "craig-bampton", the degrees of freedom that stay physical: rows of M from 0, or
        "NODE:DOF" with * for any. With no band and no target, the result is Guyan's reduction.
    projection
        "bfsr" (balancing-free square root) or "sr" (square root, for a balanced model).
    pretruncation
        For method "hankel": first drop the Hankel values below this fraction of the largest.
    algorithm
        "auto", "adi", "smith", "dense", "krylov" for a dissipative model, "lanczos" for a symmetric
        second-order one, "interpolation" on a band, "tangential" for a symmetric pencil with many
        ports, "quadrature" for the many-terminal method, or "greedy" as for a parametric system.
    gramians
        The earlier name of `algorithm`.
    shifts
        "adaptive", "penzl", "wachspress", or the shifts p of A + pE themselves.
    solver
        "auto", "pardiso", "cholmod", "superlu", "amg", "mumps" or "petsc". Under an MPI launcher,
        every rank makes this call with one of the last two. With "mumps", rank 0 gets the result
        and the others None. With "petsc", each gets the result with its own rows of the bases.
    threads
        The size of every thread pool. By default, the processors that this process may use.
    max_memory
        A limit for the whole process, in bytes or as text such as "8G".
    pencil, projectors
        Your own `Pencil`, or the spectral projectors (P_l, P_r), in place of detection.
    checkpoint
        A folder in which the iteration saves itself. The same call resumes from it, and so does
        one with another order or tolerance.
    executor
        Shares the quadrature nodes or a parametric search's factorisations among its workers.
    progress
        Called with a `Progress` at each stage and after each shift.

    Returns
    -------
    Result, PeriodicResult, ParametricResult or LqgResult
        The model G_r, with ‖G − G_r‖∞ ≤ `error_bound`. Only for method "lqg" does the bound, and
        with it the tolerance, refer to the normalised coprime factors instead.

    Raises
    ------
    InputError
        If the model or an option cannot be used.
    NumericalError
        If no model passes its checks.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    Lin, "Cross-Gramian-Based Model Reduction for Descriptor Systems".
    Benner and Werner, "Hankel-Norm Approximation of Large-Scale Descriptor Systems".
    Benner and Schneider, "Balanced Truncation for Descriptor Systems with Many Terminals".
    Benner, Hossain and Stykel, "Model Reduction of Periodic Descriptor Systems Using Balanced
    Truncation".

    Examples
    --------
    >>> from sparsemor import gallery
    >>> result = reduce(gallery.stokes(12), rtol=1e-3)
    >>> result.report["index"], bool(result.error_bound <= 1e-3 * result.hsv[0])
    (2, True)
    """
    check_executor(executor)
    system, frequency_weight = model_of(system), model_of(frequency_weight)
    if "auto" not in (algorithm, gramians) and algorithm != gramians:
        raise InputError("gramians is the earlier name of algorithm. Give only one of the two.")
    algorithm = one_of(
        "algorithm", gramians if algorithm == "auto" else algorithm, algorithm_names()
    )
    resources = solver, threads, max_memory, checkpoint
    #: The options that only some kinds of system take; None stands for the default.
    given = {
        "method": method,
        "band": band,
        "match_dc": match_dc or None,
        "scale_channels": scale_channels or None,
        "input_weights": input_weights,
        "output_weights": output_weights,
        "keep": keep,
        "projection": None if projection == "bfsr" else projection,
        "pretruncation": pretruncation,
        "shifts": None if isinstance(shifts, str) and shifts == "adaptive" else shifts,
        "pencil": pencil,
        "projectors": projectors,
        "initial_states": initial_states,
        "horizon": horizon,
    }
    is_weighted = check_weighting(system, relative, frequency_weight, method, solver, band)
    if isinstance(system, PeriodicSystem):
        given["method"] = None if method == "bt" else method
        check_given(given, ("projection",), "a periodic system", bases=bases, executor=executor)
        target, orders = periodic_target(tol, rtol, order, system.period)
        one_of("projection", projection, PROJECTIONS)
        with working_session(system, *resources) as session:
            if session is None:
                return None
            monitor = Monitor(progress, session[1])
            return reduce_periodic(
                system, target, orders, projection, algorithm, session[0], monitor
            )
    rule, taken = None, ("band", "input_weights", "output_weights")
    if isinstance(system, SystemWithTerms):
        system = ParametricSystem._with(system.system, {}, system.terms)
        given["method"] = None if method == "bt" else method
    if isinstance(system, ParametricSystem):
        given["algorithm"] = None if algorithm in ("auto", *rule_names()) else algorithm
        kind = "a parametric system" if system.parameters else "a system with terms"
        check_given(given, taken, kind, bases=bases and bool(system.parameters))
        rule, plain = None if algorithm == "auto" else algorithm, system.system
    else:
        require_system(
            plain := system, may_be_complex=True, may_be_operators=True, may_be_distributed=True
        )
        if algorithm in rule_names():
            given["method"], rule = None if method == "bt" else method, algorithm
            check_given(given, (*taken, "match_dc"), f"algorithm '{rule}'")
    if keep is not None and all(option is None for option in (tol, rtol, order, band)):
        order = 0
    if method == "lqg" and all(option is None for option in (tol, rtol, order)):
        rtol = DEFAULT_GAP
    options = Options(
        weighted_target(tol, rtol, order, relative),
        None if method is None else one_of("method", method, method_names()),
        projection,
        "auto" if rule else algorithm,
        normalise(shifts),
        pretruncation,
        executor,
        checked_band(
            band,
            plain.dt,
            is_complex(system) if isinstance(system, ParametricSystem) else plain.is_complex,
        ),
        match_dc=match_dc,
        scale_channels=scale_channels,
        weights=Weights.checked(input_weights, output_weights, system.m, system.p),
        bases=bases,
        keep=None if keep is None else checked_keep(plain, keep),
        unit_mass=has_unit_mass(plain),
    )
    is_transient = initial_states is not None or horizon is not None
    if is_transient:
        check_transient(plain, given | {"relative or frequency_weight": is_weighted or None})
        horizon = None if horizon is None else positive_number("horizon", horizon)
        initial_states = None if initial_states is None else checked_states(initial_states, plain)
    if is_for_petsc(system, solver):
        if isinstance(system, ParametricSystem) and (
            system.terms or needs_band_search(system, options)
        ):
            raise InputError(
                f"Solver 'petsc' takes real models with no terms, in continuous time. {USE_MUMPS}"
            )
        given["method"] = None if method == "bt" else method
        given["algorithm"] = None if algorithm in ("auto", FOR_LOOSE) else algorithm
        check_given(given | {"executor": executor}, taken, "solver 'petsc'", USE_MUMPS)
        return reduce_on_ranks(system, options, threads, max_memory, checkpoint, progress)
    matrices = Matrices.of(system) if isinstance(system, ParametricSystem) else system
    with working_session(matrices, *resources) as session:
        if session is None:
            return None
        manager, monitor = session[0], Monitor(progress, session[1])
        if isinstance(system, ParametricSystem) and system.parameters:
            return reduce_parametric(system, options, rule, manager, monitor)
        if is_transient and session[1] is not None:
            warn("With initial_states or a horizon, no checkpoint is written.")
            monitor = monitor.without_checkpoint()
        asked = {name for name, value in given.items() if value is not None} - {*_TRANSIENT}
        may_search = algorithm == "auto" and method in (None, "bt") and asked <= {*taken, "method"}

        def job(plain: System, own: Options) -> Job:
            return Job(plain, own, manager, monitor, pencil_of(plain, pencil, manager), projectors)

        def run(plain: System, own: Options) -> Result:
            if isinstance(system, ParametricSystem):
                return reduce_with_terms(system, own, manager, monitor)
            if rule is not None:
                return reduce_by_rule(plain, own, rule, manager, monitor)
            if may_search and (result := reduce_loosely(plain, own, manager, monitor)) is not None:
                return result
            declared = plain._operators
            if may_search and declared is not None and declared.symmetric and declared.dissipative:
                return reduce_by_rule(plain, own, "greedy", manager, monitor)
            try:
                return reduce_invariant(job(plain, own))
            except NeedsLanczos:
                is_real = not (plain.is_complex or plain._operators)
                if own.method != "modal" or algorithm == "lanczos" or is_weighted or not is_real:
                    raise
            require_explicit_damping(plain)
            return reduce_to_modes(run, plain, own, manager)

        if method == "lqg":
            return reduce_lqg(job(plain, options))
        if is_weighted:
            return reduce_weighted(partial(run, plain), options, frequency_weight)
        timed: Run = (
            run
            if horizon is None
            else partial(reduce_on_horizon, run, horizon=horizon, manager=manager)
        )
        if initial_states is not None:
            return reduce_from_states(timed, plain, options, initial_states)
        result = timed(plain, options)
        if options.has_finite_band and options.target.order is None:
            warn_if_response_is_lost(result)
        return result
