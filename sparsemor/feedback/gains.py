"""`lqr` and `lqe`: the optimal state feedback and the Kalman filter of a descriptor system."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.summaries import Summarised
from sparsemor.algebra import takes_results
from sparsemor.checkpoints.session import working_session
from sparsemor.errors import UnstableError, counted, warn, without_numerical_warnings
from sparsemor.feedback.certified import margins_of_loop
from sparsemor.feedback.cost import Cost
from sparsemor.feedback.margins import Margins
from sparsemor.feedback.solving import RiccatiOptions, on_horizon, stationary
from sparsemor.feedback.weights import dual, is_for_states, weighted
from sparsemor.pencils.base import Pencil
from sparsemor.progress import Monitor, Progress
from sparsemor.system import System, require_explicit_damping, require_system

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
    _system: System | None = None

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
        None with `gain_only`, and with a weight on more than 600 states.
    residual
        The 2-norm of the true residual over that of the constant term, in the given coordinates.
    report
        Structure, algorithm, the test of stability, counts and times. It is not stored in a file.
    """

    K: Array

    @cached_property
    def margins(self) -> Margins | None:
        """Those of the loop at the inputs, at the cost of one reduction; None after loading."""
        if (own := self._system) is None:
            return None
        return margins_of_loop(System(own.A, own.B, self.K, None, own.E, own.dt))

    def _rows(self) -> dict[str, str]:
        return self._summary("gain K", self.K)


@dataclass(frozen=True, eq=False, repr=False)
class Estimator(_Gain):
    """What `lqe` returns.

    Attributes
    ----------
    L
        The n×p gain of the filter E x̂' = A x̂ + B u + L (y − C x̂ − D u).
    M
        In discrete time, the gain of the measurement update: x̂ + M (y − C x̂ − D u) is the
        estimate that includes the present output. Otherwise None.
    Z
        The covariance of the error x − x̂ in the dynamic states is Z Zᵀ. It is None with
        `gain_only`.
    residual, report
        As in `Regulator`.
    """

    L: Array
    M: Array | None = None

    def _rows(self) -> dict[str, str]:
        return self._summary("gain L", self.L)


@takes_results
def lqr(
    system: System,
    Q: Any = None,
    R: Any = None,
    tol: float = 1e-8,
    *,
    state_weight: Any = None,
    cross_weight: Any = None,
    integral_weight: Any = None,
    horizon: float | None = None,
    final_weight: Any = None,
    gain_only: bool = False,
    algorithm: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    pencil: Pencil | None = None,
    projectors: tuple[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Any:
    """The stabilising feedback u = −K x with the least integral, or sum, of yᵀQ y + uᵀR u.

    Parameters
    ----------
    system
        A real model of any size and index, stable or not, in either time domain.
    Q, R
        The weights of the outputs and of the inputs: a number, a diagonal or a symmetric
        semidefinite matrix. Each is the identity if left out. A Q with the shape of A weighs the
        states in place of the outputs.
    tol
        Limits `residual`; with a horizon, the last change of the gain.
    state_weight
        A number, a diagonal or a sparse semidefinite W, which adds xᵀW x.
    cross_weight
        An n×m matrix N, which adds 2xᵀN u; or a p×m one, which adds 2yᵀN u.
    integral_weight
        Like Q, for the integrals or sums z of the outputs. The feedback is then u = −K [x; z], with
        one z for each output that has a weight.
    horizon, final_weight
        A time T at which the cost ends, and a weight like Q on C x(T).
    gain_only
        Keep no factor of the solution. The memory then does not grow with the steps.
    algorithm
        "auto", "dense", "radi", or "krylov" for a dissipative model.
    solver, threads, max_memory, pencil, projectors, checkpoint, progress
        As in `reduce`.

    Returns
    -------
    Regulator or FiniteRegulator
        The gain, a low-rank factor of the solution, and its residual. With a horizon, the gain is
        a function of time.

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
    options = RiccatiOptions(
        tol, gain_only, algorithm, pencil, projectors, progress, horizon, final_weight
    )
    further = state_weight, cross_weight, integral_weight
    return _solved(system, True, Q, R, further, options, (solver, threads, max_memory, checkpoint))


@takes_results
def lqe(
    system: System,
    Q: Any = None,
    R: Any = None,
    tol: float = 1e-8,
    *,
    state_noise: Any = None,
    cross_covariance: Any = None,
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

    It is the dual of `lqr`. In discrete time L is the gain of the one-step predictor, and M
    that of the filter.

    Parameters
    ----------
    system
        A real model of any size and index, stable or not, in either time domain.
    Q, R
        The covariances of the noise on the inputs and on the outputs, in the forms of `lqr`.
    state_noise, cross_covariance
        The covariance of further noise on E x', and its n×p covariance with the noise on the
        outputs. They are the duals of `state_weight` and `cross_weight`.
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
    options = RiccatiOptions(tol, gain_only, algorithm, pencil, projectors, progress)
    further, resources = (
        (state_noise, cross_covariance, None),
        (solver, threads, max_memory, checkpoint),
    )
    estimator: Estimator = _solved(system, False, Q, R, further, options, resources)
    return estimator


def _solved(
    system: System,
    is_regulator: bool,
    Q: Any,
    R: Any,
    further: Any,
    options: RiccatiOptions,
    resources: Any,
) -> Any:
    """None on a rank that only serves."""
    require_system(system, may_be_operators=True)
    require_explicit_damping(system)
    if is_for_states(Q, system, system.p if is_regulator else system.m) and further[0] is None:
        Q, further = 0.0, (Q, *further[1:])
    cost, is_compressed = Cost.checked(system, is_regulator, Q, R), False
    with working_session(system, *resources) as session, without_numerical_warnings():
        if session is None:
            return None
        manager, monitor = session[0], Monitor(options.progress, session[1])
        monitor.enter("structure")
        has_further = any(weight is not None for weight in further)
        if session[1] is not None and (has_further or options.horizon is not None):
            warn("With these weights or a horizon, no checkpoint is written.")
            monitor = monitor.without_checkpoint()
        outputs = system.C
        if has_further:
            own = weighted(system if is_regulator else dual(system), Q, R, further, manager)
            system, is_compressed = (
                own.system if is_regulator else dual(own.system),
                own.is_compressed,
            )
            cost = Cost.checked(system, is_regulator, None, own.R)
        if options.horizon is not None:
            return on_horizon(system, cost, outputs, options, manager, monitor)
        try:
            found, report = stationary(system, cost, options, manager, monitor)
        except UnstableError as error:
            if further[2] is None:
                raise
            raise UnstableError(
                f"{error} That includes the integrators: weigh no more outputs than there are "
                "inputs, and none with a zero at the origin."
            ) from None
    Z = None if options.gain_only or is_compressed else found.Z
    common: dict[str, Any] = {
        "Z": Z,
        "residual": found.residual,
        "report": report,
        "_system": system,
    }
    if is_regulator:
        return Regulator(np.ascontiguousarray(found.gain.T), **common)
    return Estimator(found.gain, None if system.dt is None else found.update, **common)
