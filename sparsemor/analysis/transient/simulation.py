"""Time responses of full and reduced models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import Array, dense
from sparsemor._util.scalars import whole_number
from sparsemor._util.validation import real_matrix
from sparsemor.algebra import model_of
from sparsemor.analysis.given import GivenPencil
from sparsemor.analysis.transient import varying
from sparsemor.analysis.transient.integration import DENSE_STATES, Integration
from sparsemor.errors import InputError, warn
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System, require_explicit_damping, require_system


@dataclass(frozen=True)
class Simulation:
    """A time response.

    Attributes
    ----------
    times, inputs, outputs
        One row per time.
    states
        The same, or None unless they were asked for.
    """

    times: Array
    inputs: Array
    outputs: Array
    states: Array | None


def simulate(
    system: Any,
    times: Any,
    inputs: Any | Callable[[float], Any],
    *,
    initial_state: Any = None,
    parameters: Any = None,
    states: bool = False,
    solver: str = "auto",
) -> Simulation:
    """The response to an input that is linear between the given times.

    Each value is the limit from the left, so no output precedes its input, and impulses at the
    input's corners are left out. The first value is the limit from the right. In discrete time the
    last input is held for a noncausal part. A warning says if the error may exceed 1e-5 of the
    largest output.

    Parameters
    ----------
    system
        The model, or a result. With `parameters`, a parametric system or result.
    times
        Increasing; in discrete time they advance by dt.
    inputs
        One row per time, or a function of time.
    initial_state
        The state just before the first time; zero if left out. Its algebraic part is replaced by
        the one that the equations require. For a result it is a state of the full system, which
        `Result.project` maps.
    parameters
        For each name a number, one value per time, or a function of time. They too are linear
        between the times.
    states
        Whether to keep the states too.
    solver
        As in `reduce`.

    Returns
    -------
    Simulation
        One row per time.

    Raises
    ------
    InputError
        If the times, the inputs or the initial state do not fit.

    Examples
    --------
    >>> run = simulate(System([[-1]], [1], [1]), [0, np.log(2)], lambda t: 1)
    >>> run.outputs.round(8).ravel().tolist()
    [0.0, 0.5]
    """
    given, system = system, getattr(system, "model", system)
    if parameters is None:
        require_system(system)
    elif not hasattr(system, "_in_time"):
        raise InputError("Only a parametric system or result takes parameters.")
    times = _checked_times(times, getattr(system, "system", system).dt)
    u = _checked_inputs([inputs(t) for t in times] if callable(inputs) else inputs, times, system.m)
    if given is not system and initial_state is not None:
        if not hasattr(given, "project"):
            raise InputError(
                "This result cannot map a state of the full system. Simulate its model from a "
                "state of that model, such as a combination of its reduced_initial_states."
            )
        initial_state = given.project(initial_state)
    start = checked_state(initial_state, system.n)
    if times[-1] - times[0] > (1 + 1e-9) * (getattr(given, "horizon", None) or np.inf):
        warn(f"The times span more than the horizon {given.horizon:g}, where the bound ends.")
    if parameters is not None:
        at = system._in_time(times, parameters)
        run_in = (
            varying.in_continuous_time if system.system.dt is None else varying.in_discrete_time
        )
        path = run_in(at, times, u, start)
        y = [
            np.hstack([*map(dense, at(t)[3:])]) @ z
            for t, z in zip(times, np.c_[path, u], strict=True)
        ]
        return Simulation(times, u, np.array(y), path if states else None)
    require_explicit_damping(system)
    outputs = u @ system.D.T
    x = np.zeros((len(times), system.n)) if states else None
    with managed_solvers(solver) as manager:
        for part, positions in _decoupled_parts(system):
            pencil = GivenPencil(part, manager)
            units = pencil.coordinates.lift_right(np.ones((part.n, 1)))
            run = Integration(pencil, times, u, start[positions, None] / units, states)
            trajectory = run.in_continuous_time() if system.dt is None else run.in_discrete_time()
            outputs = outputs + trajectory.outputs
            if x is not None and trajectory.states is not None:
                x[:, positions] = trajectory.states * units.T
    return Simulation(times, u, outputs, x)


def step_response(
    system: Any, times: Any, *, input: int = 0, states: bool = False, solver: str = "auto"
) -> Simulation:
    """The response from rest to a unit step.

    Parameters
    ----------
    system
        The model.
    times
        Increasing; in discrete time they advance by dt.
    input
        The one that steps, counted from 0.
    states
        Whether to keep the states too.
    solver
        As in `reduce`.

    Returns
    -------
    Simulation
        One row per time.

    Raises
    ------
    InputError
        If the times or the inputs do not fit.
    """
    require_system(model := model_of(system))
    if whole_number("input", input, least=0) >= model.m:
        raise InputError(f"There is no input {input}: the system has {model.m}, counted from 0.")
    step = np.eye(1, model.m, input)[0]
    return simulate(system, times, lambda t: step, states=states, solver=solver)


def _decoupled_parts(system: System) -> list[tuple[System, Array]]:
    """The system and its states; or for a small one, its blocks with and without a regular E.

    A reduced model holds its polynomial part in a block of its own, and the rest can then take
    the matrix exponential.
    """
    whole = [(system, np.arange(system.n))] if system.n else []
    if not 0 < system.n <= DENSE_STATES:
        return whole
    E, A = sp.csr_array(system.E), sp.csr_array(system.A)
    blocks = connected_components(abs(E) + abs(A), directed=False)[1]
    is_algebraic = np.isin(blocks, blocks[E.diagonal() == 0])
    if is_algebraic.all() or not is_algebraic.any():
        return whole
    B, C = sp.csr_array(system.B), sp.csr_array(system.C)
    return [
        (System(A[k][:, k], B[k], C[:, k], E=E[k][:, k], dt=system.dt), k)
        for k in (np.flatnonzero(~is_algebraic), np.flatnonzero(is_algebraic))
    ]


def checked_state(state: Any, n: int) -> Array:
    if state is None:
        return np.zeros(n)
    x = dense(real_matrix("initial_state", state))
    if x.size != n or max(x.shape, default=1) != n:
        raise InputError(f"initial_state has shape {x.shape}, but the system has {n:,} states.")
    return x.ravel()


def _checked_times(times: Any, dt: float | None) -> Array:
    values = dense(real_matrix("times", times)).ravel()
    if len(values) < 2 or not (np.diff(values) > 0).all():
        raise InputError("times must hold two or more increasing values.")
    if dt is not None and not np.allclose(np.diff(values), dt, rtol=1e-6, atol=0):
        raise InputError(f"The system is in discrete time, so times must advance by dt = {dt:g}.")
    return values


def _checked_inputs(inputs: Any, times: Array, m: int) -> Array:
    u = dense(real_matrix("inputs", inputs))
    u = u[:, None] if u.ndim == 1 and m == 1 else u
    if u.shape != (len(times), m):
        raise InputError(
            f"inputs has shape {u.shape}, but {len(times)} times and {m} inputs need "
            f"{(len(times), m)}."
        )
    return u
