"""The true residual of a low-rank solution, which takes nothing on trust from the iteration."""

import numpy as np

from sparsemor._util.arrays import Matrix, frobenius, random_block
from sparsemor.equations.tall import TallMatrix
from sparsemor.pencils.base import Pencil

# Tuned: the steps of the power iteration for the norm of the residual.
_POWER_STEPS = 5


def true_residual(pencil: Pencil, Z: TallMatrix, B: Matrix) -> float:
    """‖A Z Zᵀ Eᵀ + E Z Zᵀ Aᵀ + P_l B Bᵀ P_lᵀ‖₂ over ‖P_l B‖₂², both by the power method."""
    norms = []
    for whole in (True, False):
        x = random_block(pencil.size, 1)
        for _ in range(_POWER_STEPS):
            x /= frobenius(x) or 1.0
            image = pencil.project_left(B @ (B.T @ pencil.project_left(x, True)))
            if whole:
                both = Z.times(
                    Z.inner(np.hstack([pencil.apply_E(x, True), pencil.apply_A(x, True)]))
                )
                image = image + pencil.apply_A(both[:, :1]) + pencil.apply_E(both[:, 1:])
            x = image
        norms.append(frobenius(x))
    return norms[0] / (norms[1] or 1.0)
