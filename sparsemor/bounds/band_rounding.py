"""What rounding does to a Galerkin projection on a band, to first order.

A change δT of the projected matrices moves the response by −yᵀδT x, where x and y hold the
coefficients of the state and of the dual state. The entry (i, j) is an inner product of a unit
vector with T vⱼ or Tᵀvᵢ, and so is uncertain by a few ε times the norm of that product.
"""

import numpy as np

from sparsemor._util.arrays import EPS, Array, spectral_norm
from sparsemor.bounds.budget import Budget, Term
from sparsemor.interpolation.iteration import BandIteration

# Derived: the product, the inner product, a Taylor shift and an inversion each round an entry. For
# F these are the inversion, the Schur form and the back substitution.
_ROUNDINGS = 4


def band_rounding(iteration: BandIteration) -> Budget:
    """The rounding of the projected matrices, and of the matrix F that is made from them."""
    projection, rest = iteration.project(), iteration.project().rest
    points = projection.points
    x, y = (np.linalg.norm(side, axis=2) for side in projection.solutions(points))
    norms = sum(
        np.abs(points[:, None]) ** k * sizes for k, sizes in enumerate(iteration.basis.norms)
    )
    projected = _norms(y) * _norms(norms * x) + _norms(x) * _norms(norms * y)
    # Beside a pole that is kept, rounding moves that pole, which is no error of the rest.
    projected *= (
        np.minimum(projection.sizes / (_norms(projection.whole.responses(points)) + 1e-300), 1) ** 2
    )
    inverted = _norms(rest.states(points)) * _norms(rest.dual_states(points))
    inverted *= 1 + np.abs(points - rest.centre) * spectral_norm(rest.F)
    return Budget(
        {Term.PROJECTION_ROUNDING: _ROUNDINGS * EPS * float((projected + inverted).max())}
    )


def _norms(stack: Array) -> Array:
    return np.asarray(np.linalg.norm(stack.reshape(len(stack), -1), axis=1))
