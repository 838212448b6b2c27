"""Stable models of a projection that is known on a band only.

Band-limited balanced truncation gives the poles, some of which may be unstable. A least-squares fit
on the band then replaces them by stable ones. Each model's distance is bounded directly.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor.interpolation.band_balancing import BandBalancing
from sparsemor.linalg.supremum import band_points
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.interpolant import Interpolant
from sparsemor.statespace.model import Basis, Model
from sparsemor.statespace.stable_fit import Samples, stable_fit
from sparsemor.statespace.standard import StandardModel

# Tuned: with `match_dc`, the weight of s = 0 in the fit, which leaves little for D to correct.
_DC_WEIGHT = 1e3
# Tuned on the hysteretic bracket: a stable fit may need so many states beyond the Hankel values
# that are above the surrogate's error.
_SPARE_STATES = 12
# Tuned on a delay: for a given order, so many steps weigh each point by its error, but by no less
# than this fraction of the largest.
_LAWSON_STEPS, _LEAST_SHARE = 5, 0.1


def band_fit(surrogate: Surrogate, options: Options) -> Approximations:
    interpolant, domain = surrogate.required(Interpolant), surrogate.domain
    balancing, rest = interpolant.balancing, interpolant.projection.rest
    needed = int(np.count_nonzero(balancing.values > surrogate.error / 10))
    most = min(needed + _SPARE_STATES, balancing.model.order)
    points = band_points(balancing.modes(most)[0], domain)
    weights = np.ones(len(points))
    if (emphasis := options.emphasis) is not None:
        points = interpolant.projection.away(emphasis.points(balancing.modes(most)[0], domain))
        weights = emphasis.normalised(points)
        balancing = BandBalancing.of(rest, points, domain, weights)
        most = min(most, balancing.model.order)
    values = rest.responses(points)
    samples = Samples(
        1j * domain.to_half_plane(points).imag, values, weights, not domain.is_complex
    )
    if options.match_dc and surrogate.gain is not None:
        samples = replace(
            samples,
            points=np.append(samples.points, 0.0),
            values=np.vstack([values, surrogate.gain[None]]),
            weights=np.append(weights, _DC_WEIGHT * weights.max()),
        )
    states = interpolant.states(points)

    @cache
    def models(order: int) -> list[Model]:
        poles, B, C = balancing.modes(order)
        fit = stable_fit(samples, domain.to_half_plane(poles), B, C)
        if order and order == options.target.order:
            fit = _levelled(fit, samples)
        fit = fit.back_in_its_time(domain.discrete)
        model = Model(np.eye(order), fit.A, fit.B, fit.C, D=fit.D, report={"projection": "fit"})
        return [_with_right_basis(model, points, states, domain.is_complex)]

    return Approximations(np.zeros(most + 1), models, guaranteed=False)


def _levelled(fit: StandardModel, samples: Samples) -> StandardModel:
    """Lawson's iteration, which moves a least-squares fit towards the least largest error."""
    found: list[tuple[float, StandardModel]] = []
    while True:
        poles, X = np.linalg.eig(fit.A)
        B, C = np.linalg.solve(X, fit.B), fit.C @ X
        values = C / (samples.points[:, None, None] - poles) @ B + fit.D
        errors = largest_singular_values(values - samples.values)
        found.append((errors.max(), fit))
        if len(found) > _LAWSON_STEPS or not errors.any():
            return min(found, key=lambda pair: pair[0])[1]
        shares = (errors / errors.max()).clip(_LEAST_SHARE)
        samples = replace(samples, weights=samples.weights * np.sqrt(shares))
        fit = stable_fit(samples, poles + 0j, B, C)


def _with_right_basis(model: Model, points: Array, states: Array, is_complex: bool) -> Model:
    """The states of the system, fitted as a function of the model's states and of the input."""
    m = model.B.shape[1]
    inputs = np.broadcast_to(np.eye(m), (len(points), m, m))
    known = np.hstack([model.quick_states(points), inputs])
    known, wanted = (X.swapaxes(1, 2).reshape(-1, X.shape[1]) for X in (known, states))
    if not is_complex:
        known, wanted = (np.vstack([X.real, X.imag]) for X in (known, wanted))
    norms = np.linalg.norm(known, axis=0) + 1e-300
    right, static = np.hsplit(np.linalg.lstsq(known / norms, wanted)[0].T / norms, [model.order])
    return replace(model, right=Basis(right), static=Basis(static))
