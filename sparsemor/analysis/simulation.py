"""Time responses of full and reduced models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sparsemor.analysis.integrators import exact_steps, sparse_steps
from sparsemor.arrays import Array, dense
from sparsemor.checks import whole_number
from sparsemor.equations.dense import DENSE_CHOICE
from sparsemor.equations.improper import polynomial_part, smith_blocks
from sparsemor.errors import InputError
from sparsemor.matrices import real_matrix
from sparsemor.pencils.problem import prepare
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System, require_system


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
    system: System,
    times: Any,
    inputs: Any | Callable[[float], Any],
    *,
    states: bool = False,
    solver: str = "auto",
) -> Simulation:
    """The response from rest, to an input that is linear between the given times.

    The polynomial part acts on the input's derivatives, taken by differences; an impulse at the
    first time is left out. In discrete time the last input is held for a noncausal part.

    Parameters
    ----------
    system
        The model.
    times
        Increasing; in discrete time they advance by dt.
    inputs
        One row per time, or a function of time.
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

    Examples
    --------
    >>> run = simulate(System([[-1]], [1], [1]), [0, np.log(2)], lambda t: 1)
    >>> run.outputs.round(8).ravel().tolist()
    [0.0, 0.5]
    """
    require_system(system)
    times = _checked_times(times, system.dt)
    u = _checked_inputs([inputs(t) for t in times] if callable(inputs) else inputs, times, system.m)
    with managed_solvers(solver) as manager:
        problem = prepare(system, manager)
        steps = exact_steps if system.n <= 2 * DENSE_CHOICE else sparse_steps
        outputs, x = steps(problem, times, u, states)
        outputs = outputs + u @ system.D.T
        derivatives = _derivatives(u, times, problem.pencil.index, system.dt is not None)
        coefficients = polynomial_part(problem.pencil, problem.B, problem.C).coefficients
        for M, derivative in zip(coefficients, derivatives, strict=False):
            outputs += derivative @ M.T
        if x is not None:
            blocks = smith_blocks(problem.pencil, dense(problem.B))
            for block, derivative in zip(blocks, derivatives, strict=False):
                x -= derivative @ block.T
            x = problem.coordinates.lift_right(x.T).T
    return Simulation(times, u, outputs, x)


def step_response(
    system: System, times: Any, *, input: int = 0, states: bool = False, solver: str = "auto"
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
    require_system(system)
    if whole_number("input", input, least=0) >= system.m:
        raise InputError(f"There is no input {input}: the system has {system.m}, counted from 0.")
    step = np.eye(1, system.m, input)[0]
    return simulate(system, times, lambda t: step, states=states, solver=solver)


def _derivatives(u: Array, times: Array, count: int, discrete: bool) -> list[Array]:
    series = [u]
    for _ in range(1, count):
        last = series[-1]
        if discrete:
            series.append(np.vstack([last[1:], last[-1:]]))
        else:
            edges: Literal[1, 2] = 2 if len(u) > 2 else 1
            series.append(np.gradient(last - last[0], times, axis=0, edge_order=edges))
    return series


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
