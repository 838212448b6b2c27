"""Balanced truncation of a model in modal form, whose Gramians are known in closed form.

For A = −diag(λ) the Gramian is (B Bᴴ)ᵢⱼ/(λᵢ + λ̄ⱼ). On a band, each entry is multiplied by
(θᵢ + θ̄ⱼ)/π, where θ is the angle under which the pole sees the band.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, Sparse
from sparsemor.linalg.balancing import Balancing
from sparsemor.statespace.modal import ModalForm

_RESOLVED = 1e-14  # derived: an eigenvalue of a Gramian below this fraction of the largest is noise


@dataclass(frozen=True)
class ModalBalancing:
    """`left` is `right` for a symmetric model, whose truncations are then symmetric and passive."""

    model: ModalForm
    values: Array
    left: Array
    right: Array

    @classmethod
    def of(
        cls, model: ModalForm, limits: tuple[float, float], is_symmetric: bool
    ) -> "ModalBalancing":
        rates, T = -model.poles, model.real_states()
        low, high = (
            np.arctan(end / rates) if end < np.inf else np.pi / 2 + 0 * rates for end in limits
        )
        angles = (high - low)[:, None] / np.pi
        kernel = (angles + angles.conj().T) / (rates[:, None] + rates.conj())

        def decomposed(B: Array, T: Sparse) -> tuple[Array, Array]:
            gramian = kernel * (B @ B.conj().T)
            if np.iscomplexobj(gramian):
                gramian = (T.conj().T @ gramian @ T).real
            values, vectors = la.eigh(gramian.T, overwrite_a=True, driver="evd")
            kept = np.flatnonzero(values > _RESOLVED * values[-1])[::-1]
            return values[kept], vectors[:, kept]

        values, vectors = decomposed(model.B, T)
        if is_symmetric:
            return cls(model, values * la.norm(model.C) / la.norm(model.B), vectors, vectors)
        dual_values, dual_vectors = decomposed(model.C.T, T.conj())
        R, L = vectors * np.sqrt(values), dual_vectors * np.sqrt(dual_values)
        balancing = Balancing.of(L.T @ R)
        left, right = balancing.bases(L, R)
        return cls(model, balancing.values, T.conj() @ left, T @ right)

    def truncated(self, order: int) -> tuple[ModalForm, Array]:
        """The model of this order in its own modes, and those modes in the ones of `model`."""
        W, V, model = self.left[:, :order], self.right[:, :order], self.model
        A = (W.T @ (model.poles[:, None] * V)).real
        if self.left is self.right or not order:
            poles, X = np.linalg.eigh(A) if order else (np.zeros(0), A)
            modes = V @ X
            B = modes.T @ model.B
            C = B.T if np.array_equal(model.C, model.B.T) else model.C @ modes
            return ModalForm(poles, B, C), modes
        poles, X = la.eig(A)
        poles = poles if poles.imag.any() else poles.real
        return ModalForm(
            poles, np.linalg.solve(X, (W.T @ model.B).real), (model.C @ V).real @ X
        ), V @ X
