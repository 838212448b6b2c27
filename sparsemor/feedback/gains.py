"""`lqr` and `lqe`: the optimal state feedback and the Kalman filter of a descriptor system."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.scalars import one_of
from sparsemor._util.summaries import Summarised
from sparsemor.algebra import takes_results
from sparsemor.checkpoints.session import working_session
from sparsemor.equations.lyapunov import checked_tolerance
from sparsemor.equations.riccati.equation import RiccatiEquation, RiccatiSolution, squared_norm
from sparsemor.equations.riccati.faults import NoStabilisingSolution
from sparsemor.errors import InputError, NumericalError, counted, warn
from sparsemor.feedback.algorithms import ALGORITHMS, RiccatiJob
from sparsemor.feedback.cost import Cost, Design, refusal
from sparsemor.frontend.clean_model import Needs, clean_model
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.operators import pencil_of
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.pencils.preprocess.working import COORDINATES_VERSION
from sparsemor.pencils.problem import prepare
from sparsemor.progress import Monitor, Progress
from sparsemor.reduction.report import describe_model, describe_work
from sparsemor.system import System, require_explicit_damping, require_system

# Tuned: where rounding keeps the true residual above tol, the gain is returned with a warning up to
# this residual, and refused beyond it.
_USABLE = 1e-4
_STABILITY = {
    "eigenvalues": "stable, by its eigenvalues",
    "proved": "stable, by a small-gain proof",
    "probed": "stable, by a random probe of all its poles",
    "partly probed": "stable, unless the weighted inputs and outputs hide a pole",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Gain(Summarised):
    Z: Array | None
    residual: float
    report: dict[str, Any] = field(default_factory=dict)

    def _summary(self, name: str, gain: Array) -> dict[str, str]:
        report, lines = self.report, {}
        if report:
            states = counted(report["states"], "state")
            lines["structure"] = f"{report['structure']}, index {report['index']}, {states}"
            lines["algorithm"] = f"{report['algorithm']}, {report['solver']}"
        lines[name] = "{:,} × {:,}".format(*gain.shape)
        lines["factor Z"] = "not kept" if self.Z is None else counted(self.Z.shape[1], "column")
        lines["residual"] = f"{self.residual:.1e}"
        if report:
            lines["closed loop"] = _STABILITY[report["stability"]]
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Regulator(_Gain):
    """What `lqr` returns.

    Attributes
    ----------
    K
        The m×n gain of the feedback u = −K x.
    Z
        The solution is X = Z Zᵀ, and the least cost from a consistent state x is ‖ZᵀE x‖². It is
        None with `gain_only`.
    residual
        The 2-norm of the true residual over that of the constant term.
    report
        Structure, algorithm, the test of stability, counts and times. It is not stored in a file.
    """

    K: Array

    def _rows(self) -> dict[str, str]:
        return self._summary("gain K", self.K)


@dataclass(frozen=True, eq=False, repr=False)
class Estimator(_Gain):
    """What `lqe` returns.

    Attributes
    ----------
    L
        The n×p gain of the filter E x̂' = A x̂ + B u + L (y − C x̂ − D u).
    Z
        The covariance of the error x − x̂ in the dynamic states is Z Zᵀ. It is None with
        `gain_only`.
    residual, report
        As in `Regulator`.
    """

    L: Array

    def _rows(self) -> dict[str, str]:
        return self._summary("gain L", self.L)


@takes_results
def lqr(
    system: System,
    Q: Any = None,
    R: Any = None,
    tol: float = 1e-8,
    *,
    gain_only: bool = False,
    algorithm: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    pencil: Pencil | None = None,
    projectors: tuple[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Regulator:
    """The stabilising feedback u = −K x with the least integral, or sum, of yᵀQ y + uᵀR u.

    Parameters
    ----------
    system
        A real model of any size and index, stable or not, in either time domain.
    Q, R
        The weights of the outputs and of the inputs: a number, a diagonal or a symmetric
        semidefinite matrix. Each is the identity if left out.
    tol
        Limits the relative residual of the Riccati equation.
    gain_only
        Keep no factor of the solution. The memory then does not grow with the steps.
    algorithm
        "auto", "dense", "radi", or "krylov" for a dissipative model.
    solver, threads, max_memory, pencil, projectors, checkpoint, progress
        As in `reduce`.

    Returns
    -------
    Regulator
        The gain, a low-rank factor of the solution, and its residual.

    Raises
    ------
    UnstableError
        If there is no stabilising solution. The message names the pole at fault.
    InputError
        If the weights cannot be used, or the weighted outputs follow derivatives of the inputs.
    ConvergenceError
        If the solution has no low-rank factor.

    References
    ----------
    Benner, Bujanović, Kürschner and Saak, "RADI: a low-rank ADI-type algorithm for large scale
    algebraic Riccati equations".

    Examples
    --------
    >>> round(lqr(System([[3.0]], [1.0], [4.0])).K.item(), 8)
    8.0
    """
    options = _Options(tol, gain_only, algorithm, pencil, projectors, progress)
    found = _solved(system, True, Q, R, options, (solver, threads, max_memory, checkpoint))
    return found and Regulator(np.ascontiguousarray(found[0].T), **found[1])  # type: ignore[return-value]


@takes_results
def lqe(
    system: System,
    Q: Any = None,
    R: Any = None,
    tol: float = 1e-8,
    *,
    gain_only: bool = False,
    algorithm: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    pencil: Pencil | None = None,
    projectors: tuple[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Estimator:
    """The Kalman filter for white noise that is added to the inputs and to the outputs.

    It is the dual of `lqr`. In discrete time L is the gain of the one-step predictor.

    Parameters
    ----------
    system
        A real model of any size and index, stable or not, in either time domain.
    Q, R
        The covariances of the noise on the inputs and on the outputs, in the forms of `lqr`.
    tol, gain_only, algorithm
        As in `lqr`.
    solver, threads, max_memory, pencil, projectors, checkpoint, progress
        As in `reduce`.

    Returns
    -------
    Estimator
        The gain, a low-rank factor of the error covariance, and its residual.

    Raises
    ------
    UnstableError, InputError, ConvergenceError
        As in `lqr`.

    Examples
    --------
    >>> round(lqe(System([[3.0]], [4.0], [1.0])).L.item(), 8)
    8.0
    """
    options = _Options(tol, gain_only, algorithm, pencil, projectors, progress)
    found = _solved(system, False, Q, R, options, (solver, threads, max_memory, checkpoint))
    return found and Estimator(found[0], **found[1])  # type: ignore[return-value]


@dataclass(frozen=True)
class _Options:
    tol: float
    gain_only: bool
    algorithm: str
    pencil: Pencil | None
    projectors: Any
    progress: Callable[[Progress], object] | None

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ALGORITHMS)
        if not checked_tolerance(self.tol) < 1:
            raise InputError(f"tol is a relative residual, so it must be below 1, not {self.tol}.")
        if not isinstance(self.gain_only, bool | np.bool_):
            raise InputError(f"gain_only must be True or False, but it is {self.gain_only!r}.")


def _solved(
    system: System, is_regulator: bool, Q: Any, R: Any, options: _Options, resources: Any
) -> tuple[Array, dict[str, Any]] | None:
    """The gain of the filter equation and the other fields; None on a rank that only serves."""
    require_system(system, may_be_operators=True)
    require_explicit_damping(system)
    cost = Cost.checked(system, is_regulator, Q, R)
    with working_session(system, *resources) as session:
        if session is None:
            return None
        manager, store = session
        monitor = Monitor(options.progress, store)
        monitor.enter("structure")
        clean, pencil = None, pencil_of(system, options.pencil, manager)
        is_older = store is not None and store.version < COORDINATES_VERSION
        if not is_older and pencil is None and options.projectors is None:
            clean = clean_model(system, Needs(signals=False, feedback=True), manager)
        problem = prepare(clean.system if clean else system, manager, pencil, options.projectors)
        design = Design.of(problem, cost)
        saved = store and store.resume(_checkpoint_options(design, options))
        monitor.enter("riccati")
        job = RiccatiJob(design, options.tol, options.gain_only, monitor, saved or {})
        try:
            solution = job.solve(options.algorithm)
        except NoStabilisingSolution as fault:
            raise refusal(fault, is_regulator) from None
        residual = _checked_residual(design.equation, solution, options.tol)
        Z, basis = solution.Z, design.problem.coordinates.right
        factor = None if Z is None or options.gain_only else Z.drained(basis)
        outer = Coordinates() if clean is None else clean.coordinates
        outer = outer.T if is_regulator else outer
        factor = None if factor is None else outer.lift_right(factor)
        gain = design.gain(system, solution.XH, outer)
        monitor.enter(None)
    report = describe_model(system, problem.pencil.structure, problem.pencil.index)
    if clean is not None:
        clean.warn_of_dropped_rows()
        report = clean.described(report)
    report |= describe_work(manager, monitor.times) | solution.report
    report |= {"attempts": monitor.attempts, "residual": residual}
    report["simplifications"] = [*problem.rank_decisions]
    if problem.eliminations:
        report["simplifications"].append("states that a penalty holds were eliminated")
    return gain, {"Z": factor, "residual": residual, "report": report}


def _checkpoint_options(design: Design, options: _Options) -> dict[str, Any]:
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
    judged = solution.residual / (max(constant, quadratic) or 1.0)
    if not judged <= max(tol, _USABLE):
        raise NumericalError(
            f"The true relative residual of the Riccati equation is {residual:.1e}, so the gain "
            "cannot be trusted. The model or its weights are too ill-conditioned for double "
            "precision."
        )
    if judged > tol or residual > max(tol, _USABLE):
        warn(f"Rounding keeps the relative residual at {residual:.1e}, above tol = {tol:g}.")
    return residual
