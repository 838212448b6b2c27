"""A weight w(ω) on the error: the gain of a filter, or one over the response itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense, largest_singular_values, random_block
from sparsemor._util.domain import Domain
from sparsemor.analysis.verdict import Verification
from sparsemor.errors import InputError
from sparsemor.linalg.supremum import Boundary, local_maxima
from sparsemor.statespace.model import Model
from sparsemor.system import System
from sparsemor.weights import Weights

_LARGEST_FILTER = 200  # states (tuned)
_INFINITE = 1e12  # tuned: this many times the top of the band stands for a zero at infinity
_SPAN = 1e-10  # tuned: in a Gramian, no weight is below this fraction of the largest
_LEAST_POINTS = 60  # tuned: a sweep has this many, however few the poles are
_PEAKS = 12  # of the weight, that `verify` adds to its sweep, with as many points between (tuned)


def small_model(system: System, weights: Weights | None = None) -> Model:
    system = system if weights is None else weights.system(system)
    E, A, B, C, D = (dense(getattr(system, name)) for name in "EABCD")
    return Model(E, A, B, C, D=D)


def checked_filter(weight: Any, dt: float | None) -> System:
    if not isinstance(weight, System) or weight.D.shape != (1, 1) or weight.n > _LARGEST_FILTER:
        raise InputError(
            "frequency_weight must be a System with one input, one output and at most "
            f"{_LARGEST_FILTER} states. To weigh channels, give input_weights and output_weights."
        )
    poles = small_model(weight).poles()
    if weight.dt != dt or weight.is_complex or not (Domain(dt).margin(poles) > 0).all():
        raise InputError(
            "frequency_weight must be real and stable, with a nonsingular E and the system's dt."
        )
    return weight


@dataclass(frozen=True)
class FrequencyWeight:
    """`at` gives w at points of the stability boundary. No peak of it is sharper than its poles."""

    at: Callable[[Array], Array]
    poles: Array
    #: Whether w is the modulus of a rational function with these poles.
    is_rational: bool = True

    @classmethod
    def of_filter(cls, system: System) -> "FrequencyWeight":
        model = small_model(system)
        return cls(lambda points: np.abs(model.quick_responses(points))[:, 0, 0], model.poles())

    @classmethod
    def relative(cls, model: Model, domain: Domain) -> "FrequencyWeight":
        """1/‖G‖. Where that norm has a sharp dip, a random mixture of the channels has a zero."""
        (p, m), order = np.shape(model.D), model.order
        u, v = random_block(p, 1).T, random_block(m, 1)
        B, C = model.B @ v, u @ model.C
        sizes = [la.norm(model.A) / (la.norm(X) or 1.0) or 1.0 for X in (B, C)]
        bordered = np.block([
            [model.A, sizes[0] * B], [sizes[1] * C, np.prod(sizes) * (u @ model.D @ v)],
        ])  # fmt: skip
        with np.errstate(all="ignore"):
            zeros = la.eigvals(bordered, la.block_diag(model.E, 0.0)) if order else np.zeros(0)
        far = _INFINITE * (1.0 if domain.discrete else np.abs(domain.limits).max())

        def at(points: Array) -> Array:
            with np.errstate(all="ignore"):
                values = model.quick_responses(points)
                is_finite = np.asarray(np.isfinite(values).all(axis=(1, 2)))
                norms = largest_singular_values(np.where(is_finite[:, None, None], values, 0))
            return np.where(is_finite, 1 / (norms + 1e-300), 0.0)

        return cls(at, np.where(np.abs(zeros) < far, zeros, -far), p * m == 1)

    def normalised(self, points: Array) -> Array:
        """w divided by its least value, so that the weight makes no Gramian smaller."""
        values = self.at(points).clip(1e-300)
        return np.asarray(values / max(values.min(), _SPAN * values.max())).clip(1.0)

    def points(self, poles: Array, domain: Domain) -> Array:
        """Rising points that resolve this weight, and a function with these poles."""
        return Boundary(np.append(self.poles, poles), domain).resolving_points(3.0, _LEAST_POINTS)


def with_weight(
    found: Verification, result: Any, measure: Callable[[Array], Verification] | None
) -> Verification:
    """The sweep, judged by the result's weighted bound too. `measure` adds the weight's peaks."""
    if result.relative_bound is not None:
        weights = Weights.checked(
            result.input_weights, result.output_weights, *result.model.D.T.shape
        )
        domain, model = Domain(result.model.dt, result.band), small_model(result.model, weights)
        weight, bound = FrequencyWeight.relative(model, domain), result.relative_bound
    else:
        domain, bound = Domain(result.model.dt, result.band), result.weighted_bound
        weight = FrequencyWeight.of_filter(result.frequency_weight)
    if measure is not None:
        points = weight.points(np.zeros(0), domain)
        values = weight.at(points)
        places = np.append(local_maxima(values, _PEAKS), np.linspace(0, len(points) - 1, _PEAKS))
        places = np.array([k for k in places.astype(int) if values[k] and points[k]], dtype=int)
        found = found._joined(measure(np.unique(domain.rates(points[places]).imag)))
    if result.relative_bound is not None:
        return replace(
            found, weighted_bound=bound, weights=1 / (found.full + 1e-300), is_relative=True
        )
    return replace(found, weighted_bound=bound, weights=weight.at(domain.points(found.frequencies)))
