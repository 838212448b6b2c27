"""Balancing of a projection by Gramians that are integrals over the band.

In the variable ν = 1/(s − σ), the model C (I − tF)⁻¹B is the standard one (F, B, C F, C B). It is
balanced in that form, where neither a constant nor a polynomial part needs special treatment. The
Gramians are sums over points of the band, so they exist whether the model is stable or not. See
Gawronski and Juang, "Model reduction in limited time and frequency intervals".
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.interpolation.shift_invert import ShiftInvertModel
from sparsemor.linalg.balancing import Balancing
from sparsemor.linalg.quadrature import gramian_factor, trapezoid_weights


@dataclass(frozen=True)
class BandBalancing:
    """`values` are the band-limited Hankel singular values, and `model` is balanced."""

    model: ShiftInvertModel
    values: Array

    @classmethod
    def of(
        cls, model: ShiftInvertModel, points: Array, domain: Domain, emphasis: Array | float = 1.0
    ) -> "BandBalancing":
        if not model.order:
            return cls(model, np.zeros(0))
        weights, is_real = emphasis * trapezoid_weights(points, domain), not domain.is_complex
        R = gramian_factor(model.states(points), weights, is_real)
        L = model.F.T @ gramian_factor(model.dual_states(points), weights, is_real)
        balancing = Balancing.of(L.T @ R)
        W, V = balancing.bases(L, R)
        F, B, C = W.T @ model.F @ V, W.T @ model.B, model.C @ model.F @ V
        return cls(ShiftInvertModel(F, B, C, model.centre, W, V), balancing.values)

    def modes(self, order: int) -> tuple[Array, Array, Array]:
        """The poles of the truncation to this order, and the directions of their residues."""
        model = self.model
        values, X = la.eig(model.F[:order, :order]) if order else (np.zeros(0), np.zeros((0, 0)))
        B = np.linalg.lstsq(X, model.B[:order], rcond=0)[0]
        return model.poles_of(values) + 0j, B, model.C[:, :order] @ X
