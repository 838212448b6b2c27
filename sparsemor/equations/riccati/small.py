"""Small dense Riccati equations, by the sign function or the QZ method, and Newton's refinement."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array, frobenius
from sparsemor._util.domain import Domain
from sparsemor.errors import NumericalError

_NEWTON_STEPS = 4  # tuned: each doubles the digits, and one is usually enough
# Tuned: the size from which the sign function saves time, its most steps, and the change at which
# it has converged far enough for Newton's method.
_LEAST_FOR_SIGN, _SIGN_STEPS, _SETTLED = 100, 30, 1e-6


@dataclass(frozen=True)
class SmallRiccati:
    """A `RiccatiEquation` with E = I and a dense A."""

    A: Array
    B: Array
    H: Array
    F: Array
    domain: Domain

    def gain(self, X: Array) -> Array:
        if not self.domain.discrete:
            return np.asarray(X @ self.H + self.B @ self.F)
        load = self.A @ X @ self.H + self.B @ self.F
        return np.asarray(np.linalg.solve(self.innovation(X), load.T).T)

    def innovation(self, X: Array) -> Array:
        identity = np.eye(self.H.shape[1])
        return identity + self.H.T @ X @ self.H if self.domain.discrete else identity

    def closed_loop(self, X: Array) -> Array:
        return np.asarray(self.A - self.gain(X) @ self.H.T)

    def residual(self, X: Array) -> Array:
        A, L = self.A, self.gain(X)
        linear = A @ X @ A.T - X if self.domain.discrete else A @ X + X @ A.T
        return np.asarray(linear - L @ self.innovation(X) @ L.T + self.B @ self.B.T)

    def solution(self, refined: bool = True) -> Array:
        """The stabilising X. Raises a `NumericalError` if the closed loop is not stable."""
        if not len(self.A):
            return np.zeros((0, 0))
        solve = la.solve_discrete_are if self.domain.discrete else la.solve_continuous_are
        identity = np.eye(self.H.shape[1])
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the closed loop and the residual are the checks
            try:
                if (X := self._by_sign_function()) is not None:
                    return X
                X = solve(self.A.T, self.H, self.B @ self.B.T, identity, s=self.B @ self.F)
                X = self._refined(X) if refined else X
                poles = la.eigvals(self.closed_loop(X))
            except (la.LinAlgError, ValueError) as error:
                raise NumericalError(f"The dense Riccati solver has failed: {error}") from None
        if not (self.domain.margin(poles) > 0).all():
            worst = poles[np.argmin(self.domain.margin(poles))]
            raise NumericalError(
                f"The Riccati equation has no stabilising solution in double precision: the "
                f"closed loop keeps a pole at {worst:.6g}."
            )
        return np.asarray(X)

    def _by_sign_function(self) -> Array | None:
        """X from the sign of the Hamiltonian matrix; None where the QZ method must be used."""
        if self.domain.discrete or (size := len(self.A)) < _LEAST_FOR_SIGN:
            return None
        cross = self.B @ self.F
        A, Q, G = self.A - cross @ self.H.T, self.B @ self.B.T - cross @ cross.T, self.H @ self.H.T
        if not (Q.any() and G.any()):
            return None
        unit = np.sqrt(frobenius(Q) / frobenius(G))
        Z = np.block([[A.T, -unit * G], [-Q / unit, -A]])
        with suppress(la.LinAlgError, ValueError):
            for _ in range(_SIGN_STEPS):
                inverse = np.linalg.inv(Z)
                scale = np.sqrt(frobenius(inverse) / frobenius(Z))
                Z, before = (scale * Z + inverse / scale) / 2, Z
                if frobenius(Z - before) <= _SETTLED * frobenius(Z):
                    first, second = np.hsplit(Z + np.eye(2 * size), 2)
                    X = -unit * la.lstsq(second, first, lapack_driver="gelsy")[0]
                    X = self._refined((X + X.T) / 2, steps=1)
                    terms = frobenius(self.A @ X) + frobenius(self.gain(X)) ** 2 + frobenius(Q)
                    is_accurate = frobenius(self.residual(X)) <= ACCUMULATED_ROUNDING * terms
                    is_stable = is_accurate and la.eigvals(self.closed_loop(X)).real.max() < 0
                    return X if is_stable else None
        return None

    def _refined(self, X: Array, steps: int = _NEWTON_STEPS) -> Array:
        residual = self.residual(X)
        for _ in range(steps):
            if self.domain.discrete:
                step = la.solve_discrete_lyapunov(self.closed_loop(X), residual)
            else:
                step = la.solve_continuous_lyapunov(self.closed_loop(X), -residual)
            better = X + (step + step.T) / 2
            ratio = frobenius(smaller := self.residual(better)) / (frobenius(residual) or 1.0)
            if ratio < 1:
                X, residual = better, smaller
            if not ratio < 0.1:
                break
        return X
