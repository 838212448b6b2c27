"""Puts the penalties that the front end has taken out of a family into the bound at each value.

Their effect is Σ cᵢrᵢ/tᵢ (see `pencils.preprocess.elimination`). Below their own poles, |tᵢ| is
about the penalty, so by Cauchy–Schwarz the effect is a product of two norms, as the remainder is.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense, qr_triangle
from sparsemor.affine import Affine, AffineModel
from sparsemor.frontend.substitution import PenaltyResiduals
from sparsemor.parametric.projection import Projection, Residual
from sparsemor.parametric.ranges import Ranges
from sparsemor.reduction.simplifications import CLEAR_GAP
from sparsemor.weights import Weights

_BELOW = 0.1  # derived: at this fraction of its resonance, |t| is within 1% of the penalty
_CORNERS = 64  # tuned: the most corners at which the masses and the stiffnesses are looked at


def with_penalties(
    projection: Projection,
    penalties: PenaltyResiduals,
    model: AffineModel,
    vectors: Array,
    ranges: Ranges,
    weights: Weights | None,
) -> Projection:
    """`vectors` are the basis in the unknowns of the clean `model`.

    The band ends far above the poles of that model, and below those of the penalties.
    """
    corners = ranges.corners(_CORNERS)
    own = np.abs([penalties.diagonal.coefficients(values) for values in corners])
    mesh = np.abs([model.T.mapped(lambda X: X.diagonal()).coefficients(x) for x in corners])
    fastest, slowest = _rates(mesh).max(initial=0), _rates(own).min(initial=np.inf)
    low, high = projection.domain.limits
    top = min(high if np.isfinite(high) else CLEAR_GAP * fastest, _BELOW * slowest)
    rows = sp.diags_array(own[:, 0].min(axis=0) ** -0.5)
    sides = []
    for side, (loads, terms) in enumerate(zip(penalties.loads, penalties.terms, strict=True)):
        scales = 1.0 if weights is None else (weights.inputs, weights.outputs)[side]
        loads = loads.mapped(lambda X, scales=scales: dense(rows @ X) * scales)  # type: ignore[misc]
        sides.append(_compressed(loads, terms.mapped(lambda X: rows @ (X @ vectors))))
    domain = replace(projection.domain, band=(low, float(top)))
    return replace(projection, penalties=tuple(sides), domain=domain)


def _rates(diagonals: Array) -> Array:
    """The frequencies of single rows, from their diagonal entries by corner and power of s."""
    stiffness, mass = diagonals[:, 0], diagonals[:, -1]
    return np.asarray((stiffness[mass > 0] / mass[mass > 0]) ** (1 / (diagonals.shape[1] - 1)))


def _compressed(loads: Affine, terms: Affine) -> Residual:
    """The same norms from no more rows than there are columns."""
    blocks = *loads.matrices, *terms.matrices
    ends = np.cumsum([X.shape[1] for X in blocks])[:-1]
    parts, count = np.hsplit(qr_triangle(np.hstack(blocks)), ends), len(loads.matrices)
    return Residual(
        replace(loads, matrices=tuple(parts[:count])), replace(terms, matrices=tuple(parts[count:]))
    )
