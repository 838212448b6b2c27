"""The Galerkin projection of a Riccati equation on a rational Krylov basis.

With A V = E V S + W Λᵀ and B = E V b + W, let Y solve the small equation of (S, b, VᵀH), with the
gain k. For X = V Y Vᵀ the gain is E V k + W F, and the residual is W Nᵀ + N Wᵀ, where

    N = E V (Y Λ + b − k Fᵀ) + W (I − F Fᵀ)/2.

See Simoncini, "Analysis of the rational Krylov subspace projection method for large-scale
algebraic Riccati equations".
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, semidefinite_factor, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.rational_krylov.side import symmetric_product_norm
from sparsemor.equations.riccati.equation import RiccatiEquation, RiccatiSolution
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.equations.tall import TallMatrix
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.solvers.runtime.products import product


@dataclass(frozen=True)
class ProjectedEquation:
    equation: RiccatiEquation
    basis: KrylovBasis
    small: SmallRiccati
    Y: Array

    @classmethod
    def solved(cls, equation: RiccatiEquation, basis: KrylovBasis) -> "ProjectedEquation":
        small = SmallRiccati(basis.S, basis.b, basis.V.inner(equation.H), equation.F, Domain())
        return cls(equation, basis, small, small.solution())

    @property
    def _coefficients(self) -> Array:
        gain = self.small.gain(self.Y)
        return np.asarray(self.Y @ self.basis.L + self.basis.b - gain @ self.equation.F.T)

    def relative_residual(self) -> float:
        equation, W, F = self.equation, self.basis.W, self.equation.F
        N = equation.pencil.apply_E(self.basis.V.times(self._coefficients))
        N = N + product(W, (np.eye(len(F)) - F @ F.T) / 2)
        norms = []
        for scales, size in zip(equation.scalings, equation.sizes, strict=True):
            X, U = (N, W) if scales is None else (scales * N, scales * W)
            norms.append(symmetric_product_norm(U, X) / size)
        return float(max(norms))

    def worst_frequency(self) -> float:
        """The geometric mean of the poles in which N lies."""
        x, S = self._coefficients, self.basis.S
        return float(np.sqrt(spectral_norm(S @ x) / spectral_norm(np.linalg.solve(S, x))))

    def loop_sensitivity(self) -> float:
        """No less than the H∞ norm of Δ = F + (Λᵀ − F HᵀV)(s − S + k HᵀV)⁻¹k.

        The return difference of the system is (I + G_W Δ) times that of the projection, where
        G_W = Hᵀ(sE − A)⁻¹W. So the closed loop is stable if the open one is and ‖G_W‖‖Δ‖ < 1. The
        norm is bounded by twice the sum of the Hankel singular values.
        """
        F, closed, gain = self.equation.F, self.small.closed_loop(self.Y), self.small.gain(self.Y)
        R = standard_factor(closed.T, gain.T, Domain())
        L = standard_factor(closed, self.basis.L.T - F @ self.small.H.T, Domain())
        return spectral_norm(F) + 2 * float(la.svdvals(L.T @ R).sum())

    def solution(self) -> RiccatiSolution:
        V = self.basis.V
        Z, XH = TallMatrix.of(V.times(semidefinite_factor(self.Y))), V.times(self.Y @ self.small.H)
        return RiccatiSolution(Z, XH, self.equation.residual_norm(Z, XH))
