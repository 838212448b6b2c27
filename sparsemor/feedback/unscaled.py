"""A small Riccati equation on the matrices as they were given, by SciPy's solvers and Newton's.

It serves where equilibration does harm, as along a chain of delays, and for a singular R.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, dense, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.feedback.cost import Cost, weight_factor
from sparsemor.system import System

_NEWTON_STEPS = 4  # tuned: each doubles the digits
# Derived: without a stabilising solution, each Newton step halves the distance of a pole from the
# boundary, so a distance that keeps this fraction is a true one.
_SETTLED = 0.8
_ABOVE_ROUNDING = 1e3 * EPS  # tuned: the least distance from the boundary, over the largest pole
_USABLE = 1e-6  # tuned: the largest residual, over the size of the terms of the equation


@dataclass(frozen=True)
class Solution:
    """The gain of the filter equation, that of its measurement update, Z, and the residual."""

    gain: Array
    update: Array
    Z: Array | None
    residual: float


def solve_unscaled(system: System, cost: Cost) -> Solution | None:
    """None unless E is regular, and the closed loop is stable beyond doubt."""
    E, A, B, C, D = (dense(getattr(system, name)) for name in "EABCD")
    if not cost.is_regulator:
        E, A, B, C, D = E.T, A.T, C.T, B.T, D.T
    C, D, found = cost.root.T @ C, cost.root.T @ D, []
    for is_balanced in True, False:
        with suppress(la.LinAlgError, ValueError):
            inverse = np.linalg.inv(E)
            if not la.norm(np.abs(inverse) @ np.abs(E), np.inf) * EPS < _USABLE:
                return None
            equation = _Equation(
                inverse @ A, inverse @ B, C.T @ C, cost.R + D.T @ D, C.T @ D, Domain(system.dt)
            )
            found += equation.solutions(is_balanced)
    if not found:
        return None
    residual, X = min(found, key=lambda pair: pair[0])
    update = inverse.T @ la.solve(equation.innovation(X), equation.B.T @ X).T
    return Solution(equation.gain(X).T, update, inverse.T @ weight_factor(X), residual)


@dataclass(frozen=True)
class _Equation:
    """That of the cost xᵀQ x + 2xᵀS u + uᵀR u."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array
    domain: Domain

    def innovation(self, X: Array) -> Array:
        return self.R + self.B.T @ X @ self.B if self.domain.discrete else self.R

    def gain(self, X: Array) -> Array:
        load = self.B.T @ (X @ self.A if self.domain.discrete else X) + self.S.T
        return np.asarray(np.linalg.solve(self.innovation(X), load))

    def terms(self, X: Array) -> list[Array]:
        A, K = self.A, self.gain(X)
        linear = [A.T @ X @ A, -X] if self.domain.discrete else [A.T @ X, X @ A]
        return [*linear, -K.T @ self.innovation(X) @ K, self.Q]

    def solutions(self, is_balanced: bool) -> list[tuple[float, Array]]:
        """SciPy's solution and Newton's iterates, with their relative residuals."""
        discrete, found, margins = self.domain.discrete, [], []
        solve = la.solve_discrete_are if discrete else la.solve_continuous_are
        X = solve(self.A, self.B, self.Q, self.R, s=self.S, balanced=is_balanced)
        for _ in range(_NEWTON_STEPS):
            closed, terms = self.A - self.B @ self.gain(X), self.terms(X)
            poles, residual, sizes = (
                la.eigvals(closed),
                np.sum(terms, axis=0),
                [*map(spectral_norm, terms)],
            )
            margins.append(self.domain.margin(poles).min())
            is_stable = margins[-1] > _ABOVE_ROUNDING * np.abs(poles).max()
            if is_stable and spectral_norm(residual) <= _USABLE * sum(sizes):
                found.append((spectral_norm(residual) / (sizes[3] or sizes[2] or 1.0), X))
            if discrete:
                step = la.solve_discrete_lyapunov(closed.T, residual, "bilinear")
            else:
                step = la.solve_continuous_lyapunov(closed.T, -residual)
            X = X + (step + step.T) / 2
        is_halving = all(0 < b < _SETTLED * a for a, b in pairwise(margins))
        return [] if is_halving else found
