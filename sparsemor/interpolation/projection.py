"""The Galerkin projection as a small model, with the poles that must be kept set apart."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.interpolation.residuals import LEAST_DAMPING, ResidualEstimate
from sparsemor.interpolation.shift_invert import ShiftInvertModel
from sparsemor.linalg.supremum import band_points

# Tuned on lossless lines and cavities: rounding leaves an undamped pole this damping ratio.
_UNDAMPED = 1e-10
# Tuned on the same: beside an undamped pole, the error is estimated from this relative distance on.
_BESIDE = 1e-4
# Tuned on the brake: an unstable pole is confirmed if the product of the relative residuals of its
# left and right eigenvector, which is about its relative error, is below this.
_CONFIRMED = 1e-7
# Tuned on rotated rotors: a peak below this fraction of the median response is rounding error.
_NEGLIGIBLE = 1e-11
# Tuned on the same: B or C misses a mode if it has less than this fraction of its norm there.
_UNTOUCHED = 1e-12
# Tuned on the campaign of hidden resonances: they are expected down to this fraction of the slowest
# pole, or of the top of the band.
_SLOWEST = 1e-2


@dataclass(frozen=True)
class SmallPolynomial:
    """The projected T(s), B and C(s), in the notation of `MatrixPolynomial`."""

    terms: list[Array]
    B: Array
    outputs: list[Array]


class SplitOnBand(ABC):
    """`whole` is the sum of `kept`, `rest` and the undamped poles that leave no trace.

    The poles of `kept` lie on the stability boundary, or are unstable and confirmed. They lie in
    the band, unless `keeps_all`. Any other unstable pole stays in `rest`, where a fit replaces it.
    The first `size` rows of each `right` give the coefficients of a state in the basis.
    """

    #: Tuned: a pole below this fraction of the band's top is as uncertain as one there.
    slowest_rounding = 0.1

    def __init__(self, whole: ShiftInvertModel, size: int, domain: Domain, keeps_all: bool) -> None:
        self.whole, self.size, self.domain = whole, size, domain
        poles = self.whole.poles
        rates, top = domain.rates(poles), float(np.abs(domain.band or 0).max())
        scales = np.maximum(np.abs(rates), _BESIDE * top)
        reach = np.maximum(np.abs(rates), self.slowest_rounding * top)
        is_undamped = np.abs(rates.real) <= _UNDAMPED * reach
        is_inside = _in_band(rates, domain, _BESIDE * scales)
        self._undamped = poles[is_undamped & is_inside]
        self._radii = _BESIDE * scales[is_undamped & is_inside] * (domain.dt or 1.0)
        self._slowest = _SLOWEST * min(top, scales.min(initial=top))
        is_unstable = (rates.real > 0) & ~is_undamped
        kept, dropped = self._classified(
            (is_undamped & is_inside) | (is_unstable & (is_inside | keeps_all))
        )
        self.kept, self.rest = self.whole.split(kept)
        #: How many undamped poles no input drives or no output sees.
        self.dropped = len(dropped)
        self.rest = self.rest.split(_nearest(self.rest.poles, dropped))[1]
        #: Whether there are unstable poles outside the band that a fit must replace.
        self.has_outer_unstable_poles = bool((is_unstable & ~is_inside).any()) and not keeps_all

    def _classified(self, is_suspect: Array) -> tuple[Array, Array]:
        """Of these poles, those to keep and those to drop."""
        suspects = self.whole.poles[is_suspect]
        if not suspects.size:
            return suspects, suspects
        part, domain = self.whole.split(suspects)[0], self.domain
        values, X = la.eig(part.F)
        Y, poles = la.pinv(X, rtol=0).T, part.poles_of(values)
        seen, driven = la.norm(part.C @ X, axis=0), la.norm(Y.T @ part.B, axis=1)
        residues = seen * driven / np.abs(values)
        sizes = np.maximum(np.abs(domain.rates(poles)), self._slowest) * (domain.dt or 1.0)
        heights = residues / np.maximum(-domain.margin(poles), LEAST_DAMPING * sizes)
        typical = np.median(largest_singular_values(self.whole.responses(self.points)))
        is_negligible = heights <= _NEGLIGIBLE * typical
        is_negligible |= (seen <= _UNTOUCHED * la.norm(self.whole.C)) & (heights < typical)
        is_negligible |= (driven <= _UNTOUCHED * la.norm(self.whole.B)) & (heights < typical)
        is_undamped = np.isin(poles := _nearest(suspects, poles), self._undamped)
        vectors = (part.right @ X)[: self.size], part.left @ Y
        is_kept = (is_undamped | self._is_confirmed(poles, *vectors, sizes)) & ~is_negligible
        return self._paired(poles[is_kept]), self._paired(poles[is_negligible])

    @abstractmethod
    def _is_confirmed(self, poles: Array, right: Array, left: Array, sizes: Array) -> Array:
        """Whether each pole, with these vectors and of about this size, is one of the system."""

    def _paired(self, poles: Array) -> Array:
        if self.domain.is_complex:
            return poles
        return np.unique(_nearest(self.whole.poles, np.append(poles, poles.conj())))

    @cached_property
    def points(self) -> Array:
        """Points of the band that resolve every peak, but none right beside an undamped pole."""
        poles = self.whole.poles
        widened = self._undamped + self._radii * (self._undamped if self.domain.discrete else 1.0)
        return self.away(
            band_points(np.append(poles[~np.isin(poles, self._undamped)], widened), self.domain)
        )

    def away(self, points: Array) -> Array:
        """The points that are not right beside an undamped pole."""
        return points[(np.abs(points[:, None] - self._undamped) >= self._radii).all(axis=1)]

    @cached_property
    def sizes(self) -> Array:
        """The norm of `rest` at each of the `points`."""
        return largest_singular_values(self.rest.responses(self.points))

    @cached_property
    def peak(self) -> float:
        """The largest norm of `rest`, or the rounding level of the poles that are kept."""
        kept = largest_singular_values(self.kept.responses(self.points))
        return float(max(self.sizes.max(), 1e-6 * np.median(kept)))


class BandProjection(SplitOnBand):
    """The projection of a matrix polynomial, with the estimate of its error."""

    def __init__(
        self,
        small: SmallPolynomial,
        centre: float,
        estimate: ResidualEstimate,
        domain: Domain,
        keeps_all: bool,
    ) -> None:
        self.small, self._estimate = small, estimate
        whole = ShiftInvertModel.of(small.terms, small.B, small.outputs, centre)
        super().__init__(whole, len(small.B), domain, keeps_all)

    def _is_confirmed(self, poles: Array, right: Array, left: Array, sizes: Array) -> Array:
        slopes, doubts = sizes * np.abs(poles) ** (len(self.small.terms) - 2), np.ones(len(poles))
        for side, vectors in enumerate([right, left]):
            unit = (vectors / la.norm(vectors, axis=0)).T[:, :, None]
            products = self._estimate.rows(side) @ unit
            doubts *= self._estimate.norms(poles, products, side, loaded=False) / slopes
        return doubts <= _CONFIRMED

    def solutions(self, points: Array) -> tuple[Array, Array]:
        """The coefficients of T(s)⁻¹B and of T(s)⁻ᵀC(s)ᵀ in the basis, at each point."""
        x = self.whole.tested(points, self.whole.right[: len(self.small.B)])
        return x, self.whole.tested(points, self.whole.left, dual=True)

    @cached_property
    def errors(self) -> Array:
        """The estimated error at each of the `points`."""
        return self.errors_at(self.points)

    def errors_at(self, points: Array) -> Array:
        whole, estimate = self.whole, self._estimate
        x = whole.tested(points, estimate.rows(0) @ whole.right[: len(self.small.B)])
        y = whole.tested(points, estimate.rows(1) @ whole.left, dual=True)
        return estimate.errors(points, x, y, self.domain, self._slowest)


def _in_band(rates: Array, domain: Domain, margins: Array) -> Array:
    """Whether each pole has a frequency in the band, and is not much faster than the band."""
    low, high = domain.band or (0.0, np.inf)
    frequencies = rates.imag if domain.is_complex else np.abs(rates.imag)
    is_slow = np.abs(rates.real) <= max(abs(low), abs(high))
    return np.asarray((frequencies >= low - margins) & (frequencies <= high + margins) & is_slow)


def _nearest(candidates: Array, values: Array) -> Array:
    """For each value, the candidate that is nearest to it."""
    return (
        candidates[np.abs(values[:, None] - candidates).argmin(axis=1)] if values.size else values
    )
