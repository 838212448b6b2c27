"""What rounding does to a Galerkin projection on a band, to first order.

A change δT of the projected matrices moves the response by −yᵀδT x, where x and y hold the
coefficients of the state and of the dual state. The entry (i, j) is an inner product of a unit
vector with T vⱼ or Tᵀvᵢ, and so is uncertain by a few ε times the norm of that product. The error
of the small realisation shows in its residual r, as yᵀr.
"""

import numpy as np

from sparsemor._util.arrays import EPS, Array, real_times
from sparsemor.interpolation.iteration import BandIteration

# Derived: the product and the inner product each round an entry.
_ROUNDINGS = 2
# Derived from the spacing of the points: a peak between two of them is at most this much higher.
_BETWEEN = 1.4


def band_rounding(iteration: BandIteration) -> Array:
    """At each point, the effect of rounding the projected matrices and their realisation."""
    projection = iteration.project()
    points, small = projection.points, projection.small
    (x, y), s = projection.solutions(points), points[:, None, None]
    residuals = small.B - sum(s**k * real_times(T, x) for k, T in enumerate(small.terms))
    responses = projection.whole.responses(points)
    defects = sum(s**k * real_times(C, x) for k, C in enumerate(small.outputs)) - responses
    realisation = _norms(y.swapaxes(1, 2) @ residuals + defects)
    norms = sum(np.abs(s) ** k * sizes[:, None] for k, sizes in enumerate(iteration.basis.norms))
    entries = _ROUNDINGS * EPS * (_norms(y) * _norms(norms * x) + _norms(x) * _norms(norms * y))
    # Beside a pole that is kept, rounding moves that pole, which is no error of the rest.
    weights = np.minimum(projection.sizes / (_norms(responses) + 1e-300), 1) ** 2
    return np.asarray(
        _BETWEEN * (weights if projection.kept.order else 1) * (entries + realisation)
    )


def _norms(stack: Array) -> Array:
    return np.asarray(np.linalg.norm(stack, axis=(1, 2)))
