"""The response of E(t) x′ = A(t) x + B(t) u, by Radau IIA steps of order 5 with step doubling."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.validation import real_matrix
from sparsemor.errors import InputError, NumericalError

#: E, A, B, C and D at a time.
Matrices = Callable[[float], list[Matrix]]

_NODES = np.array([0.4 - 0.1 * np.sqrt(6), 0.4 + 0.1 * np.sqrt(6), 1.0])
# From the increments at the nodes to the derivatives of the collocation polynomial there.
_POWERS = np.arange(1, 4)
_DERIVATIVE = (_POWERS * _NODES[:, None] ** (_POWERS - 1)) @ np.linalg.inv(
    _NODES[:, None] ** _POWERS
)
# Tuned on heat sinks: the local error relative to the largest state so far, and the most halvings.
_TOLERANCE, _HALVINGS = 1e-7, 30
_DENSE = 250  # tuned: up to so many states, dense time steps are the faster ones


def checked_courses(parameters: Any, times: Array) -> dict[str, Array]:
    """The value of each parameter at each time."""
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must map each name to a number, one per time, or a function.")
    courses = {}
    for name, given in parameters.items():
        given = [given(t) for t in times] if callable(given) else given
        if (own := dense(real_matrix(str(name), given)).ravel()).size not in (1, len(times)):
            raise InputError(f"{name} has {own.size} values, but there are {len(times)} times.")
        courses[name] = np.broadcast_to(own, times.shape)
    return courses


def combinations(stacks: list[list[Matrix]], coefficients: Callable[[float], Array]) -> Matrices:
    """Each matrix is the first of its stack, plus the others times the coefficients."""
    form = dense if stacks[0][0].shape[0] <= _DENSE else sp.csr_array
    stacks = [list(map(form, stack)) for stack in stacks]

    def at(time: float) -> list[Matrix]:
        theta = np.append(1.0, coefficients(time))
        return [sum(x * X for x, X in zip(theta, stack, strict=True)) for stack in stacks]

    return at


def in_continuous_time(at: Matrices, times: Array, u: Array, x: Array) -> Array:
    """The states, one row for each time. The first has consistent algebraic unknowns."""
    size = np.abs(x).max()

    def step(x: Array, start: float, length: float) -> Array:
        stages, rows, loads = start + length * _NODES, [], []
        for i, t in enumerate(stages):
            E, A, B = at(t)[:3]
            rows.append([_DERIVATIVE[i, j] * E - length * (i == j) * A for j in range(3)])
            loads.append(length * (A @ x + B @ [np.interp(t, times, own) for own in u.T]))
        return np.asarray(x + _solve(rows, np.concatenate(loads))[2 * len(x) :])

    def advance(x: Array, start: float, length: float, rough: Array, depth: int) -> Array:
        nonlocal size
        middle = step(x, start, length / 2)
        fine = step(middle, start + length / 2, length / 2)
        size = max(size, np.abs(fine).max())
        if np.abs(fine - rough).max() <= _TOLERANCE * size:
            return fine
        if depth == _HALVINGS or not np.isfinite(size):
            raise NumericalError(f"The time steps do not converge at t = {start:.6g}.")
        x, start = advance(x, start, length / 2, middle, depth + 1), start + length / 2
        return advance(x, start, length / 2, step(x, start, length / 2), depth + 1)

    lengths = np.diff(times)
    is_algebraic = np.asarray(abs(at(times[0])[0]).sum(axis=1) == 0).any()
    states = [step(x, times[0], 2.0**-_HALVINGS * lengths[0]) if is_algebraic else x]
    for start, length in zip(times, lengths, strict=False):
        states.append(x := advance(x, start, length, step(x, start, length), 0))
    return np.array(states)


def in_discrete_time(at: Matrices, times: Array, u: Array, x: Array) -> Array:
    """E must be regular."""
    states = [x]
    for t, own in zip(times[:-1], u, strict=False):
        E, A, B = at(t)[:3]
        states.append(_solve([[E]], A @ states[-1] + dense(B @ own)))
    return np.array(states)


def _solve(blocks: list[list[Matrix]], load: Array) -> Array:
    from scipy.sparse.linalg import splu

    try:
        if sp.issparse(blocks[0][0]):
            return np.asarray(splu(sp.block_array(blocks, format="csc")).solve(load))
        return np.linalg.solve(np.block(blocks), load)
    except (RuntimeError, np.linalg.LinAlgError):
        raise NumericalError("The equations of a time step are singular.") from None
