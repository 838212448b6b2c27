"""The Galerkin projection on a rational Krylov basis, from small matrices alone.

The state V ξ with ξ = (s − S)⁻¹b has the residual W (F + Lᵀξ). F mixes the terminals from the
basis's first block, and is the identity unless both sides share one basis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, frobenius, real_times
from sparsemor._util.domain import Domain
from sparsemor.equations.rational_krylov.side import KrylovSide
from sparsemor.linalg.hammarling import hammarling, standard_factor

_SYMMETRIC = 1e-13  # tuned: an asymmetry below this is rounding, whose effect `sizes` measures
_POINTS = 6  # at which sizes are compared (tuned)


@dataclass(frozen=True)
class Galerkin:
    """With `modes`, the eigenvalues and vectors of S, `at` gives ξ in their coordinates."""

    S: Array
    L: Array
    b: Array
    T: Array
    F: Array
    modes: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, side: KrylovSide) -> "Galerkin":
        basis = side.basis
        return cls(basis.S, basis.L, basis.b @ side.mixture, basis.T, side.mixture)

    def eigenvectors(self) -> tuple[Array, Array]:
        """The `modes`. The slow ones weigh most, and come best from the inverse."""
        inverse = np.linalg.inv(self.S)
        if frobenius(inverse - inverse.T) < _SYMMETRIC * frobenius(inverse):
            times, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
            return 1 / times, vectors
        found = np.linalg.eig(inverse)
        return 1 / found[0], found[1]

    @property
    def inputs(self) -> int:
        return int(self.b.shape[1])

    @property
    def coordinates(self) -> Array:
        return np.eye(len(self.S)) if self.modes is None else self.modes[1]

    @cached_property
    def poles(self) -> Array:
        return np.asarray(la.eigvals(self.S) if self.modes is None else self.modes[0] + 0j)

    @cached_property
    def _loads(self) -> Array:
        return np.linalg.solve(self.coordinates, self.b)

    @cached_property
    def _residuals(self) -> Array:
        return np.asarray(self.L.T @ self.coordinates)

    def _solved(self, s: Array) -> Array:
        return np.linalg.solve(s[:, None, None] * np.eye(len(self.S)) - self.S, self.b[None])

    def at(self, s: Array) -> tuple[Array, Array]:
        """ξ and F + Lᵀξ at these points, one matrix for each."""
        if self.modes is None:
            states = self._solved(s)
        else:
            states = self._loads * (1 / (s[:, None] - self.poles))[:, :, None]
        return states, self.F + real_times(self._residuals, states)

    def gramian_factor(self) -> Array:
        """R, with the Gramian about (V R)(V R)ᵀ."""
        if self.modes is None or self.modes[0].dtype != float:
            return standard_factor(self.S.T, self.b.T, Domain())
        values, X = self.modes
        return np.asarray(
            X @ hammarling(np.diag(values), np.eye(len(X)), self._loads.T, Domain()).T
        )

    @cached_property
    def _typical(self) -> Array:
        """ξ at s = 0, and across the poles."""
        sizes = np.abs(self.poles)
        points = 1j * np.append(0.0, np.geomspace(sizes.min(), sizes.max(), _POINTS))
        return np.asarray(self.coordinates @ self.at(points)[0])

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
        terms = np.abs(la.solve_triangular(self.T, np.hstack(list(self._typical)))).sum(axis=0)
        sums = np.linalg.norm(self._typical, axis=1)
        return float(
            max(1.0, (terms.reshape(sums.shape).max(axis=0) / (sums.max(axis=0) + 1e-300)).max())
        )
