"""From a system and its cost to a checked gain, for all times or on a horizon."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Matrix, dense
from sparsemor._util.scalars import one_of, positive_number
from sparsemor.equations.lyapunov import checked_tolerance
from sparsemor.equations.riccati.equation import RiccatiEquation, RiccatiSolution, squared_norm
from sparsemor.equations.riccati.faults import NoStabilisingSolution
from sparsemor.errors import InputError, NumericalError, UnstableError, warn
from sparsemor.feedback.algorithms import ALGORITHMS, RiccatiJob
from sparsemor.feedback.cost import Cost, Design, checked_weight, refusal, weight_factor
from sparsemor.feedback.finite_horizon import FiniteRegulator, project
from sparsemor.feedback.unscaled import Solution, solve_unscaled
from sparsemor.frontend.clean_model import CleanModel, Needs, clean_model
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.operators import pencil_of
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.pencils.preprocess.working import COORDINATES_VERSION
from sparsemor.pencils.problem import prepare
from sparsemor.progress import Monitor, Progress
from sparsemor.reduction.report import describe_model, describe_work
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.system import System

# Tuned: a gain is refused if the residual exceeds this fraction of the larger of the constant and
# the quadratic term. Below that it is returned, with a warning if the residual is above tol.
_USABLE = 1e-4
# Tuned to a second, and to a minute: the states up to which the unscaled solver tests a residual
# or a pole at fault, and up to which it follows any other failure.
_FEW_STATES, _MOST_STATES = 150, 600


@dataclass(frozen=True)
class RiccatiOptions:
    tol: float
    gain_only: bool
    algorithm: str
    pencil: Pencil | None
    projectors: Any
    progress: Callable[[Progress], object] | None
    horizon: float | None = None
    final_weight: Any = None

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ALGORITHMS)
        if not checked_tolerance(self.tol) < 1:
            raise InputError(f"tol is a relative residual, so it must be below 1, not {self.tol}.")
        if not isinstance(self.gain_only, bool | np.bool_):
            raise InputError(f"gain_only must be True or False, but it is {self.gain_only!r}.")
        if self.horizon is not None:
            positive_number("horizon", self.horizon)
        elif self.final_weight is not None:
            raise InputError("final_weight needs a horizon.")


@dataclass(frozen=True)
class _Prepared:
    """The equation of the clean model. `outer` leads from that model to the given one."""

    design: Design
    clean: CleanModel | None
    outer: Coordinates

    @classmethod
    def of(
        cls,
        system: System,
        cost: Cost,
        options: RiccatiOptions,
        manager: SolverManager,
        monitor: Monitor,
    ) -> "_Prepared":
        clean, pencil, store = None, pencil_of(system, options.pencil, manager), monitor.checkpoint
        is_older = store is not None and store.version < COORDINATES_VERSION
        if not is_older and pencil is None and options.projectors is None:
            clean = clean_model(system, Needs(signals=False, feedback=True), manager)
        problem = prepare(clean.system if clean else system, manager, pencil, options.projectors)
        outer = Coordinates() if clean is None else clean.coordinates
        return cls(Design.of(problem, cost), clean, outer.T if cost.is_regulator else outer)

    def report(self, system: System) -> dict[str, Any]:
        problem = self.design.problem
        report = describe_model(system, problem.pencil.structure, problem.pencil.index)
        if self.clean is not None:
            self.clean.warn_of_dropped_rows()
            report = self.clean.described(report)
        penalties = ["states that a penalty holds were eliminated"] * bool(problem.eliminations)
        return report | {"simplifications": [*problem.rank_decisions, *penalties]}


def stationary(
    system: System, cost: Cost, options: RiccatiOptions, manager: SolverManager, monitor: Monitor
) -> tuple[Solution, dict[str, Any]]:
    """If the algorithms fail or miss tol, a small model is solved again, with no scaling."""
    found, failure = None, None
    report: dict[str, Any] = describe_model(system, "regular", 0) | {"simplifications": []}
    try:
        found, report = _by_algorithms(system, cost, options, manager, monitor)
    except (NumericalError, InputError) as error:
        failure = error
    is_open = (
        options.algorithm in ("auto", "dense") and options.pencil is options.projectors is None
    )
    is_second_opinion = failure is None or isinstance(failure, UnstableError)
    is_small = (
        0 < system.n <= (_FEW_STATES if is_second_opinion else _MOST_STATES)
        and not system._operators
    )
    if is_open and is_small and (found is None or found.residual > options.tol):
        monitor.begin_attempt("dense", None)
        with serial_blas():
            other = solve_unscaled(system, cost)
        if other is not None and (found is None or other.residual < found.residual):
            monitor.record("succeeded", "The equation was solved again, with no scaling.")
            found, report = other, report | {"algorithm": "dense", "stability": "eigenvalues"}
    if found is None:
        raise failure or AssertionError("there is a solution or a failure")
    if found.residual > options.tol:
        warn(
            f"Rounding keeps the relative residual at {found.residual:.1e}, above "
            f"tol = {options.tol:g}."
        )
    monitor.enter(None)
    report |= describe_work(manager, monitor.times)
    return found, report | {"attempts": monitor.attempts, "residual": found.residual}


def _by_algorithms(
    system: System, cost: Cost, options: RiccatiOptions, manager: SolverManager, monitor: Monitor
) -> tuple[Solution, dict[str, Any]]:
    prepared, store = _Prepared.of(system, cost, options, manager, monitor), monitor.checkpoint
    design, outer = prepared.design, prepared.outer
    saved = store and store.resume(_checkpoint_options(design, options))
    monitor.enter("riccati")
    try:
        job = RiccatiJob(design, options.tol, options.gain_only, monitor, saved or {})
        solution = job.solve(options.algorithm)
    except NoStabilisingSolution as fault:
        raise refusal(fault, cost.is_regulator) from None
    residual, Z = _checked_residual(design.equation, solution, options.tol), None
    if solution.Z is not None and not options.gain_only:
        Z = outer.lift_right(solution.Z.drained(design.problem.coordinates.right))
    found = Solution(*design.gain(system, solution.XH, outer), Z, residual)
    return found, prepared.report(system) | solution.report


def on_horizon(
    system: System,
    cost: Cost,
    outputs: Matrix,
    options: RiccatiOptions,
    manager: SolverManager,
    monitor: Monitor,
) -> FiniteRegulator:
    """`final_weight` weighs these outputs, which do not read the states of integral action."""
    horizon, dt = float(options.horizon or 0), system.dt
    if dt is not None and not np.isclose(horizon / dt, max(round(horizon / dt), 1)):
        raise InputError(f"The horizon must be a whole number of steps of dt = {dt:g}.")
    prepared = _Prepared.of(system, cost, options, manager, monitor)
    design, final = prepared.design, np.zeros((prepared.design.equation.pencil.size, 0))
    if options.final_weight is not None:
        root = weight_factor(
            checked_weight("final_weight", options.final_weight, "output", outputs.shape[0])
        )
        loads = np.pad(dense(outputs.T @ root), [(0, system.n - outputs.shape[1]), (0, 0)])
        loads = prepared.outer.then(design.problem.coordinates).inputs(loads)
        final = design.equation.pencil.project_left(dense(loads))
    monitor.enter("riccati")
    with serial_blas():
        V, small, start, change = project(
            design.equation, final, horizon, options.tol, design.similarity
        )
    basis, offset = design.gain_terms(system, V, prepared.outer)
    monitor.enter(None)
    report = prepared.report(system) | describe_work(manager, monitor.times)
    return FiniteRegulator(
        horizon, change, report | {"algorithm": "krylov", "columns": V.shape[1]},
        _small=small, _final=start, _basis=basis, _offset=offset, _normaliser=design.normaliser,
    )  # fmt: skip


def _checkpoint_options(design: Design, options: RiccatiOptions) -> dict[str, Any]:
    cost, problem = design.cost, design.problem
    weights = b"".join(
        np.round(X / (np.abs(X).max() or 1), 12).tobytes() for X in (cost.root, cost.R, problem.D)
    )
    sizes = ", ".join(f"{np.abs(X).max():.12e}" for X in (cost.root, cost.R, problem.D))
    return {
        "algorithm": "lqr" if cost.is_regulator else "lqe",
        "Q, R and D": hashlib.sha256(weights + sizes.encode()).hexdigest()[:12],
        "gain_only": bool(options.gain_only),
        "structure": problem.pencil.structure,
        "scaling": problem.coordinates.digest(),
    }


def _checked_residual(equation: RiccatiEquation, solution: RiccatiSolution, tol: float) -> float:
    """The relative residual. Where the gain's term is the larger one, it sets the rounding."""
    constant = equation.sizes[-1]
    quadratic = squared_norm(equation.gain(solution.XH), equation.scalings[-1])
    residual = solution.residual / (constant or quadratic or 1.0)
    if not solution.residual <= max(tol, _USABLE) * (max(constant, quadratic) or 1.0):
        raise NumericalError(
            f"The true relative residual of the Riccati equation is {residual:.1e}, so the gain "
            "cannot be trusted. The model or its weights are too ill-conditioned for double "
            "precision."
        )
    return residual
