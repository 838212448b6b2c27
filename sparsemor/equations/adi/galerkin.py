"""The Galerkin projection on the columns of an ADI iterate, from small matrices alone.

The steps leave A Z = E Z Ã + W Lᵀ and B = W − E Z L. So for any F, the state Z ξ with
ξ = (s − Ã − F Lᵀ)⁻¹ (F − L) has the residual (W − E Z F)(I + Lᵀξ). F = 0 is ADI itself. The F that
makes the residual orthogonal to Z needs about half the steps for the same accuracy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array
from sparsemor.domain import Domain
from sparsemor.equations.adi.iterate import Iterate
from sparsemor.equations.adi.step import realisation
from sparsemor.equations.hammarling import standard_factor

_DEPENDENT = 1e-14  # an eigenvalue of the Gram matrix below this share is rounding


@dataclass(frozen=True)
class Galerkin:
    """`gram` is ZᵀD E Z, for the row scales D that make that symmetric."""

    steps: Array
    L: Array
    F: Array
    gram: Array

    @classmethod
    def of(cls, side: Iterate, shifts: list[complex], scales: Array, known: Array) -> "Galerkin":
        """`known` is the leading block of the Gram matrix."""
        Z, m, count = side.Z, side.W.shape[1], len(known)
        blocks = [side.pencil.apply_E(block) for _, block in Z.blocks(count)]
        is_plain = scales.min() == scales.max() == 1
        products = np.hstack(
            [Z.inner(X if is_plain else scales[:, None] * X) for X in (*blocks, side.W)]
        )
        new, loads = products[:, :-m], products[:, -m:]
        gram = np.block([[known, new[:count]], [new[:count].T, (new[count:] + new[count:].T) / 2]])
        norms = np.sqrt(np.abs(gram.diagonal()))[:, None] + 1e-300
        inverse = la.pinvh(gram / norms / norms.T, rtol=_DEPENDENT)
        steps, inputs = realisation(shifts, m, False)
        return cls(steps, -inputs, inverse @ (loads / norms) / norms, gram)

    @property
    def inputs(self) -> int:
        return int(self.L.shape[1])

    @cached_property
    def A(self) -> Array:
        return np.asarray(self.steps + self.F @ self.L.T)

    @cached_property
    def poles(self) -> Array:
        return np.asarray(la.eigvals(self.A))

    def at(self, s: Array) -> tuple[Array, Array]:
        """ξ and I + Lᵀξ at these points, one matrix for each."""
        states = np.linalg.solve(
            s[:, None, None] * np.eye(len(self.A)) - self.A, (self.F - self.L)[None]
        )
        return states, np.eye(self.inputs) + self.L.T @ states

    def residual(self, side: Iterate, static: Array | None) -> tuple[Array, Array | None]:
        """W − E Z F; and −A⁻¹ times that, if `static` is A⁻¹B."""
        if static is None:
            return side.W - side.pencil.apply_E(side.Z.times(self.F)), None
        # At s = 0 the identity reads A⁻¹B + Z ξ = A⁻¹(W − E Z F)(I + Lᵀξ), which is best solved
        # with ADI's own ξ, as its last factor is orthogonal.
        own, moved = np.linalg.solve(self.steps, self.L), np.linalg.solve(self.steps, self.F)
        mixture = (np.eye(self.inputs) + self.L.T @ own).T @ (
            np.eye(self.inputs) + self.L.T @ moved
        )
        shift, rest = np.hsplit(side.Z.times(np.hstack([self.F, moved - own @ mixture])), 2)
        return side.W - side.pencil.apply_E(shift), rest - static @ mixture

    def gramian_factor(self) -> Array:
        """R, with the Gramian about (Z R)(Z R)ᵀ."""
        return standard_factor(self.A.T, (self.F - self.L).T, Domain())

    def cancellation(self) -> float:
        """By how much the terms of Z ξ outweigh their sum, which magnifies the solves' rounding."""
        states = self.at(1j * np.append(0.0, np.abs(self.poles)))[0]
        terms = np.sqrt(np.abs(self.gram.diagonal())) @ np.abs(states)
        sums = np.sqrt(np.abs(np.einsum("pim,ij,pjm->pm", states.conj(), self.gram, states)))
        return float(max(1.0, (terms.max(axis=0) / (sums.max(axis=0) + 1e-300)).max()))
