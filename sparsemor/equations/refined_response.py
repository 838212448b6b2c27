"""One value of a large transfer function, refined with residuals in twice the precision."""

import numpy as np

from sparsemor._util.arrays import EPS, Array, Matrix, spectral_norm, without_underflow
from sparsemor.linalg import compensated
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

# Tuned: the relative accuracy of a distance, and the most steps of refinement.
_DIGITS, _REFINEMENTS = 1e-3, 12


def refined_response(
    pencil: Pencil, factor: Factor, point: complex, B: Array, C: Matrix, near: Array | None
) -> tuple[Array, float]:
    """C (point·E − A)⁻¹B and its uncertainty; `factor` is of A − point·E.

    A residual in working precision shows how large the noise is. Only if that could change the
    distance from `near` are the costly residuals taken.
    """
    X = -factor.solve(without_underflow(B)) + 0j
    value = C @ X
    noise = spectral_norm(C @ factor.solve(B - point * pencil.apply_E(X) + pencil.apply_A(X)))
    floor = 2 * EPS * spectral_norm(abs(C) @ np.abs(X))
    if (matrices := pencil.sparse_pair()) is None:  # those residuals need the entries
        return np.asarray(value), noise + floor
    (E, A), previous = matrices, np.inf
    for _ in range(_REFINEMENTS):
        enough = 0.0 if near is None else _DIGITS * spectral_norm(value - near)
        if not max(enough / 10, floor) < noise < previous:
            break
        correction = -factor.solve(compensated.residual(E, A, point, X, B))
        previous = noise if np.isfinite(previous) else 1e300
        X, noise = X + correction, spectral_norm(C @ correction)
        value = C @ X
    return np.asarray(value), noise + floor
