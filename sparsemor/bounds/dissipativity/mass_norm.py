"""The norm in which a residual is measured at high frequencies.

Let M = D E, and N be the skew part of D A. If |xᴴN x| ≤ μ xᴴM x, the imaginary part of
xᴴD(iωE − A)x = xᴴD w gives ‖x‖_M ≤ ‖D w‖_{M⁻¹} / (ω − μ) for ω > μ.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from sparsemor._util.arrays import Array, Sparse, frobenius, is_diagonal
from sparsemor.solvers.runtime.products import product

_NOISE = 1e-13  # of the right-hand side that the residual came from (tuned)
# Tuned: the most conjugate gradient steps with the mass matrix.
_MOST_STEPS = 100


def turning_rate(skew: Sparse, mass: Sparse, rows: Array) -> float:
    """μ, by row sums, for the skew part on these rows; infinite if they do not give it."""
    diagonal = mass.diagonal()[rows]
    if not (is_diagonal(mass) and (diagonal > 0).all()):
        return np.inf
    weights = 1 / np.sqrt(diagonal)
    return float((weights * (abs(skew) @ weights)).max())


def stored_gram(mass: Sparse, load: Array, origin: float) -> Array | None:
    """loadᵀM⁻¹load, or None if M is not solved with to the rounding of a block of norm `origin`.

    A mass matrix is close to its diagonal, so conjugate gradients cost less than its factor.
    """
    diagonal = mass.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    noise, solution = _NOISE * origin, np.multiply(load, inverse[:, None], order="F")
    if frobenius(load[diagonal <= 0]) > noise:
        return None
    for j in () if is_diagonal(mass) else range(load.shape[1]):
        settings = {"rtol": 0.0, "atol": noise, "maxiter": _MOST_STEPS}
        solution[:, j], failed = cg(
            mass, load[:, j] * (diagonal > 0), M=sp.diags_array(inverse), **settings
        )
        if failed:
            return None
    return product(solution.T, load)
