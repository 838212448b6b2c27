"""Time steps of the finite part: exact for small models, rational for large ones.

Each function returns the outputs and, on request, the states, with one row per time.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import scipy.linalg as la

from sparsemor.analysis.decomposition import decompose_problem
from sparsemor.arrays import Array, dense
from sparsemor.errors import warn
from sparsemor.pencils.problem import Problem

# The (2, 3) Padé approximant of exp, as Σ weight/(z − pole): order 5, and it damps stiff modes.
_NUMERATOR, _DENOMINATOR = np.poly1d([3, 24, 60]), np.poly1d([-1, 9, -36, 60])
_POLES = [pole for pole in _DENOMINATOR.roots if pole.imag >= 0]
_WEIGHTS = [(1 + (p.imag > 0)) * _NUMERATOR(p) / _DENOMINATOR.deriv()(p) for p in _POLES]
_TOLERANCE, _MAX_SUBSTEPS = 1e-6, 64
# In discrete time E⁻¹ on the finite part is p(A + pE)⁻¹ with refinement; each pass gains this much.
_FAR_SHIFT, _PASSES = 1e4, 4

Trajectory = tuple[Array, Array | None]


def _rounded(step: float) -> float:
    """Steps that differ only by the rounding of their end points share their factors."""
    return float(f"{step:.10e}")


def exact_steps(problem: Problem, times: Array, u: Array, keep: bool) -> Trajectory:
    parts = decompose_problem(problem)
    size, m = parts.B.shape

    @lru_cache(maxsize=16)
    def propagator(step: float) -> Array:  # acts on (x, u, the change of u over the step)
        if problem.domain.discrete:
            return np.hstack([parts.A, parts.B, np.zeros((size, m))])
        generator = np.eye(size + 2 * m, k=m)
        units = np.abs(step * parts.B).max(axis=0, initial=0) + 1e-300  # of the inputs
        generator[:size] = step * np.hstack([parts.A, parts.B / units, np.zeros((size, m))])
        return np.asarray(la.expm(generator)[:size] * np.concatenate([np.ones(size), units, units]))

    x = np.zeros((len(times), size))
    for k, step in enumerate(np.diff(times)):
        x[k + 1] = propagator(_rounded(step)) @ np.concatenate([x[k], u[k], u[k + 1] - u[k]])
    return x @ parts.C.T, x @ parts.form.right.T if keep else None


def sparse_steps(problem: Problem, times: Array, u: Array, keep: bool) -> Trajectory:
    """Halve the steps until the outputs settle."""
    if problem.domain.discrete:
        return _collect(problem, _discrete_states(problem, u), keep)
    substeps, previous = 1, None
    while True:
        outputs, x = _collect(problem, _continuous_states(problem, times, u, substeps), keep)
        if previous is not None:
            change = np.abs(outputs - previous).max() / (np.abs(outputs).max() or 1.0)
            if change <= 10 * _TOLERANCE:  # the finer run is several times better than this
                return outputs, x
            if substeps >= _MAX_SUBSTEPS:
                warn(f"The simulation is accurate to about {change:.0e} only. Use closer times.")
                return outputs, x
        substeps, previous = 2 * substeps, outputs


def _collect(problem: Problem, states: Iterator[Array], keep: bool) -> Trajectory:
    outputs, kept = [np.zeros(problem.C.shape[0])], [np.zeros(problem.pencil.size)]
    for x in states:
        outputs.append(problem.C @ x[:, 0])
        kept += [x[:, 0]] * keep
    return np.array(outputs), np.array(kept) if keep else None


def _loads(problem: Problem) -> Callable[[Array], Array]:
    """u ↦ P_l B u."""
    if isinstance(problem.B, np.ndarray):
        B = problem.pencil.project_left(problem.B)
        return lambda u: B @ u[:, None]
    return lambda u: problem.pencil.project_left(dense(problem.B @ u[:, None]))


def _continuous_states(problem: Problem, times: Array, u: Array, substeps: int) -> Iterator[Array]:
    pencil, load = problem.pencil, _loads(problem)
    factors = lru_cache(maxsize=2)(
        lambda h: [pencil.factor(-p / h if p.imag else -p.real / h) for p in _POLES]
    )
    x = np.zeros((pencil.size, 1))
    for k, step in enumerate(np.diff(times)):
        h = _rounded(step) / substeps
        start, slope = load(u[k]), load((u[k + 1] - u[k]) / substeps)
        for j in range(substeps):
            memory, x = pencil.apply_E(x) / h, np.zeros_like(x)
            for pole, weight, factor in zip(_POLES, _WEIGHTS, factors(h), strict=True):
                rhs = memory + (start + (j + 1 / pole) * slope) / pole
                x += (weight * factor.solve(rhs if pole.imag else rhs.real)).real
        yield (x := pencil.project_right(x))


def _discrete_states(problem: Problem, u: Array) -> Iterator[Array]:
    pencil, load = problem.pencil, _loads(problem)
    factor, x = pencil.factor(_FAR_SHIFT), np.zeros((pencil.size, 1))
    for value in u[:-1]:
        rhs, x = pencil.apply_A(x) + load(value), np.zeros_like(x)
        for _ in range(_PASSES):
            residual = pencil.project_left(rhs - pencil.apply_E(x))
            x = x + pencil.project_right(_FAR_SHIFT * factor.solve(residual))
        yield x
