"""What rounding does to a Galerkin projection on a band, to first order.

A change δT of the projected matrices moves the response by −yᵀδT x, where x and y hold the
coefficients of the state and of the dual state. The entry (i, j) is an inner product of a unit
vector with T vⱼ or Tᵀvᵢ, and so is uncertain by a few ε times the norm of that product. The error
of the small realisation shows in its residual r, as yᵀr.
"""

import numpy as np

from sparsemor._util.arrays import EPS, Array, largest_singular_values, real_times
from sparsemor.bounds.moved_poles import MovedPoles
from sparsemor.errors import counted
from sparsemor.interpolation.iteration import BandIteration
from sparsemor.interpolation.projection import BandProjection
from sparsemor.statespace.model import Model

# Derived: the product and the inner product each round an entry.
_ROUNDINGS = 2
# Derived from the spacing of the points: a peak between two of them is at most this much higher.
_BETWEEN = 1.4
_NEAR = 1e-2  # tuned: a pole below this fraction of the top of the band is near zero


def band_rounding(iteration: BandIteration) -> Array:
    """At each point, the effect of rounding the projected matrices and their realisation.

    Beside a pole that is kept, rounding moves that pole, which is no error of the rest.
    """
    projection = iteration.project()
    points = projection.points
    responses = projection.whole.responses(points)
    weights = _weights(projection.sizes, responses) if projection.kept.order else 1.0
    return np.asarray(weights * _rounding(projection, iteration.basis.norms, points, responses))


def poles_near_zero(iteration: BandIteration, kept: Model) -> MovedPoles | None:
    """What `band_rounding` and the estimate leave out, beside the kept poles near zero."""
    projection, norms, domain = iteration.project(), iteration.basis.norms, iteration.domain
    (low, high), distances = domain.band or (0.0, np.inf), np.abs(domain.rates(kept.poles()))
    is_near = distances <= _NEAR * high
    if domain.is_complex or low > _NEAR * high or not is_near.any():
        return None
    reach = distances[~is_near].min(initial=np.inf) / 2

    def change(points: Array) -> Array:
        rest, frequencies = projection.rest.responses(points), np.abs(domain.rates(points))
        with np.errstate(all="ignore"):
            responses = kept.responses(points) + rest
            hidden = 1 - _weights(largest_singular_values(rest), responses)
            errors = hidden * _rounding(projection, norms, points, responses)
            errors += projection.errors_at(points) * ~np.isin(points, projection.away(points))
        return np.where(frequencies < reach, errors, 0.0)

    name = f"{counted(int(is_near.sum()), 'pole')} near zero placed by the projection"
    distance = max(distances[is_near].max(), EPS * high) * (domain.dt or 1.0)
    poles = np.append(projection.whole.poles, domain.from_half_plane(0.0))
    return MovedPoles(name, change, np.tile(poles, 2), distance)


def _weights(rest: Array, responses: Array) -> Array:
    return np.asarray(np.minimum(rest / (_norms(responses) + 1e-300), 1) ** 2)


def _rounding(projection: BandProjection, norms: Array, points: Array, responses: Array) -> Array:
    """`norms` are those of the products of each term with each vector of the basis."""
    small, (x, y), s = projection.small, projection.solutions(points), points[:, None, None]
    residuals = small.B - sum(s**k * real_times(T, x) for k, T in enumerate(small.terms))
    defects = sum(s**k * real_times(C, x) for k, C in enumerate(small.outputs)) - responses
    realisation = _norms(y.swapaxes(1, 2) @ residuals + defects)
    sizes = sum(np.abs(s) ** k * own[:, None] for k, own in enumerate(norms))
    entries = _ROUNDINGS * EPS * (_norms(y) * _norms(sizes * x) + _norms(x) * _norms(sizes * y))
    return np.asarray(_BETWEEN * (entries + realisation))


def _norms(stack: Array) -> Array:
    return np.asarray(np.linalg.norm(stack, axis=(1, 2)))
