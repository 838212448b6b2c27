"""Square-root balancing: steps 6, 8 and 9 of Algorithm 3.1 in Stykel, "Gramian based model
reduction for descriptor systems".

For Gramians R Rᵀ and L Lᵀ, let LᵀE R = U Σ Vᵀ. Then W = L U Σ^(−1/2) and T = R V Σ^(−1/2) give
WᵀE T = I, and both Gramians of the projected model are Σ.
"""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array, numerical_rank, singular_triples


@dataclass(frozen=True)
class Balancing:
    """The singular value decomposition of LᵀE R, whose `values` are the Hankel singular values."""

    U: Array
    values: Array
    Vt: Array

    @classmethod
    def of(cls, product: Array) -> "Balancing":
        return cls(*singular_triples(product))

    def coefficients(self, order: int | None = None) -> tuple[Array, Array]:
        """The first columns of U Σ^(−1/2) and V Σ^(−1/2); by default, up to the numerical rank."""
        order = numerical_rank(self.values) if order is None else order
        weights = 1 / np.sqrt(self.values[:order])
        return self.U[:, :order].conj() * weights, self.Vt[:order].conj().T * weights

    def bases(self, L: Array, R: Array, order: int | None = None) -> tuple[Array, Array]:
        """W and T, for a model of this order."""
        left, right = self.coefficients(order)
        return L @ left, R @ right
