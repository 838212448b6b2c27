"""Truncation for a band of frequencies, by Gramians that are integrals over that band.

See Gawronski and Juang, "Model reduction in limited time and frequency intervals". With one of
the two Gramians taken over all frequencies, the truncation is stable (Enns).
"""

from collections.abc import Iterator

import numpy as np

from sparsemor._util.arrays import Array, qr_triangle
from sparsemor._util.domain import Domain
from sparsemor.analysis.frequency_weight import FrequencyWeight
from sparsemor.linalg.quadrature import gramian_factor, trapezoid_weights
from sparsemor.linalg.supremum import Boundary
from sparsemor.reduction.methods.balanced import balancing_free
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Model

# Tuned: a little of the whole Gramians keeps a truncation stable more often, at the price of some
# states.
_BLENDS = (0.0, 1e-4, 1e-2)


def band_limited_truncation(surrogate: Surrogate, options: Options) -> Approximations:
    model, domain = surrogate.model, surrogate.domain
    if not model.order:
        return Approximations(np.zeros(1), lambda order: [model])
    C = qr_triangle(model.C) if len(model.C) > model.order else model.C
    points, weights = band_quadrature(model.poles(), domain, options.emphasis)
    dual = Model(model.E.T, model.A.T, C.T, model.B.T)
    R, L = (gramian_factor(side.quick_states(points), weights) for side in (model, dual))
    whole = np.diag(np.sqrt(surrogate.hsv[: model.order]))
    pairs = [(np.hstack([R, b * whole]), np.hstack([L, b * whole])) for b in _BLENDS] + [(R, whole)]
    balanced: dict[int, Model] = {}

    def models(order: int) -> Iterator[Model]:
        for k, pair in enumerate(pairs):
            balanced[k] = balanced.get(k) or model.balanced(*pair)[0]
            if order <= balanced[k].order:
                candidate = balanced[k].leading(order, projection="sr")
                if (domain.margin(candidate.poles()) > 0).all():
                    if options.projection == "bfsr":
                        yield balancing_free(balanced[k], order)
                    yield candidate
                    break
        # The caller keeps the candidate of least absolute error, so plain balanced truncation
        # would displace a frequency-weighted model.
        if options.emphasis is None:
            yield model.leading(order, projection="sr")

    return Approximations(np.zeros(model.order + 1), models, guaranteed=False)


def band_quadrature(
    poles: Array, domain: Domain, emphasis: FrequencyWeight | None
) -> tuple[Array, Array]:
    """Points that resolve every peak in the band, and their weights in a Gramian."""
    if emphasis is not None:
        points = emphasis.points(poles, domain)
        return points, trapezoid_weights(points, domain) * emphasis.normalised(points)
    points = Boundary(poles, domain).resolving_points(3.0 * (1 + bool(domain.band)), 80)
    return points, trapezoid_weights(points, domain)
