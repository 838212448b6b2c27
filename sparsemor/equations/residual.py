"""The true residual of a low-rank solution, which takes nothing on trust from the iteration."""

import numpy as np

from sparsemor.arrays import Array, frobenius, random_block, spectral_norm
from sparsemor.equations.tall import TallFactor
from sparsemor.pencils.base import Pencil

_POWER_STEPS = 5


def true_residual(pencil: Pencil, Z: TallFactor, B: Array) -> float:
    """‖A Z Zᵀ Eᵀ + E Z Zᵀ Aᵀ + B Bᵀ‖₂ / ‖B Bᵀ‖₂, by the power method."""
    x, norm = random_block(pencil.size, 1), 0.0
    for _ in range(_POWER_STEPS):
        x /= frobenius(x) or 1.0
        both = Z.times(Z.inner(np.hstack([pencil.apply_E(x, True), pencil.apply_A(x, True)])))
        x = pencil.apply_A(both[:, :1]) + pencil.apply_E(both[:, 1:]) + B @ (B.T @ x)
        norm = frobenius(x)
    return norm / (spectral_norm(B.T @ B) or 1.0)
