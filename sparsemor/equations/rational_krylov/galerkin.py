"""The Galerkin projection on a rational Krylov basis, from small matrices alone.

The state V ξ with ξ = (s − S)⁻¹b has the residual W (I + Lᵀξ).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.linalg.hammarling import standard_factor

_POINTS = 6  # at which sizes are compared (tuned)


@dataclass(frozen=True)
class Galerkin:
    """With `modes`, the eigenvalues and vectors of S, `at` gives ξ in their coordinates."""

    S: Array
    L: Array
    b: Array
    T: Array
    modes: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, basis: KrylovBasis) -> "Galerkin":
        return cls(basis.S, basis.L, basis.b, basis.T)

    def modal(self) -> "Galerkin":
        """Quick at many points. The slow modes weigh most, and come best from the inverse."""
        times, vectors = np.linalg.eig(np.linalg.inv(self.S))
        return replace(self, modes=(1 / times, vectors))

    @property
    def inputs(self) -> int:
        return int(self.L.shape[1])

    @property
    def coordinates(self) -> Array:
        return np.eye(len(self.S)) if self.modes is None else self.modes[1]

    @cached_property
    def poles(self) -> Array:
        return np.asarray(la.eigvals(self.S) if self.modes is None else self.modes[0] + 0j)

    @cached_property
    def _loads(self) -> Array:
        return np.linalg.solve(self.coordinates, self.b)

    def _solved(self, s: Array) -> Array:
        return np.linalg.solve(s[:, None, None] * np.eye(len(self.S)) - self.S, self.b[None])

    def at(self, s: Array) -> tuple[Array, Array]:
        """ξ and I + Lᵀξ at these points, one matrix for each."""
        if self.modes is None:
            states = self._solved(s)
        else:
            states = self._loads * (1 / (s[:, None] - self.poles))[:, :, None]
        return states, np.eye(self.inputs) + self.L.T @ self.coordinates @ states

    def gramian_factor(self) -> Array:
        """R, with the Gramian about (V R)(V R)ᵀ."""
        return standard_factor(self.S.T, self.b.T, Domain())

    @cached_property
    def _typical(self) -> Array:
        """ξ at s = 0, and across the poles."""
        sizes = np.abs(self.poles)
        return self._solved(1j * np.append(0.0, np.geomspace(sizes.min(), sizes.max(), _POINTS)))

    def sizes(self) -> tuple[Array, Array]:
        """The most that each coordinate of ξ reaches, and that rounding leaves in each equation."""
        if self.modes is None:
            reach = np.linalg.norm(self._typical, axis=2).max(axis=0)
            return reach, EPS * np.abs(self.S) @ reach
        values, X = self.modes
        reach = np.linalg.norm(self._loads, axis=1) / np.abs(values.real)
        defect = np.abs(self.S @ X - X * values) + EPS * np.abs(self.S) @ np.abs(X)
        return reach, defect @ reach + np.linalg.norm(self.b - X @ self._loads, axis=1)

    def cancellation(self) -> float:
        """By how much the solutions in V ξ outweigh their sum, which magnifies their rounding."""
        terms = np.abs(np.linalg.solve(self.T, np.hstack(list(self._typical)))).sum(axis=0)
        sums = np.linalg.norm(self._typical, axis=1)
        return float(max(1.0, (terms.reshape(sums.shape).max(axis=0) / sums.max(axis=0)).max()))
