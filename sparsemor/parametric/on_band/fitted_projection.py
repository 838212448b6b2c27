"""The projection at one value, with rational functions in place of its coefficients."""

from dataclasses import replace

import numpy as np

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.affine import Affine, AffineModel
from sparsemor.interpolation.projection import SplitOnBand
from sparsemor.interpolation.shift_invert import ShiftInvertModel
from sparsemor.linalg.rational_fit import RationalFit
from sparsemor.parametric.on_band.coefficients import Coefficients, extended, joined
from sparsemor.parametric.on_band.fits import fitted, sampled_frequencies
from sparsemor.parametric.on_band.linearisation import Linearisation
from sparsemor.parametric.on_band.sweep import Sweep, random_loads
from sparsemor.parametric.projection import Projection
from sparsemor.terms.coefficients import Table

# Tuned on the sandwich and on delays: the even steps of a first sweep, and the fraction of the
# band's top at which it starts.
_EVEN, _LOWEST = 40, 1e-4
_FOR_POLES = 3e-3  # tuned on the same: the accuracy, over the median response, that shows the poles
_ROUGHEST = 1e-3  # tuned on the same: a fit is at least this close, so that the poles are right
# Tuned on delays: an unstable pole is confirmed if the residual of its mode, with the coefficients
# themselves, is what moving the pole by this fraction would leave.
_CONFIRMED, _MOVE = 0.02, 1e-4


def first_points(domain: Domain) -> Array:
    return domain.points(sampled_frequencies(domain, _EVEN, _LOWEST))


def centre_of(domain: Domain) -> float:
    """A real point amid the band's rates, which is no round number and so no pole."""
    low, high = np.sort(np.abs(domain.band or 0))
    rate = float(0.93 * np.sqrt(max(low, _LOWEST * high) * high))
    return rate if domain.dt is None else 1 + rate * domain.dt


class FittedProjection(SplitOnBand):
    """The fits change the response by about `level`, as far as `sweep` shows."""

    # A branch point at zero gives the fit slow poles that are damped.
    slowest_rounding = 0.0

    def __init__(
        self,
        projection: Projection,
        coefficients: Coefficients,
        sweep: Sweep,
        level: float,
        D: Affine | None = None,
        keeps_all: bool = False,
    ) -> None:
        self._projection, self._coefficients, domain = projection, coefficients, projection.domain
        self.fits: dict[int, RationalFit] = {}
        self.errors: dict[int, float] = {}
        centre = centre_of(domain)
        for j, coefficient in coefficients.varying.items():
            allowed = level / len(coefficients.varying) / (sweep.sensitivity(j).max() + 1e-300)
            allowed = min(allowed, _ROUGHEST * np.abs(sweep.theta[:, j]).max())
            own = coefficient.at(coefficients.named)
            self.fits[j], self.errors[j] = fitted(own, domain, centre, allowed)
        self._constants = sweep.theta[0] * ~np.isin(np.arange(sweep.theta.shape[1]), [*self.fits])
        self._model, self._first = (
            replace(joined(projection.model, coefficients.family), D=D),
            sweep.points,
        )
        self._level = level
        super().__init__(self.realised(is_dual=False), self._model.size, domain, keeps_all)

    def realised(self, is_dual: bool) -> ShiftInvertModel:
        """A linear model whose `right` gives the states of the projection, or its dual ones."""
        model, domain = self._model, self._projection.domain

        def solved(points: Array) -> tuple[Array, Array]:
            sweep = Sweep(
                self._projection, points, self.theta(points), None if is_dual else model.D
            )
            return (sweep.y, sweep.responses.mT) if is_dual else (sweep.x, sweep.responses)

        own = AffineModel(model.T.mapped(np.transpose), model.Ct, model.B) if is_dual else model
        constants = self._constants if self._constants.imag.any() else self._constants.real
        linear = Linearisation(own, constants, self.fits, centre_of(domain))
        return linear.projected(solved, self._first, domain, self._level)

    @property
    def all_points(self) -> Array:
        """Its own and those of the given sweep, by rising frequency."""
        points = np.append(self.points, self.away(self._first))
        return np.asarray(points[np.argsort(self.domain.rates(points).imag)])

    def theta(self, points: Array) -> Array:
        """The fitted coefficients."""
        theta = np.tile(self._constants, (len(points), 1))
        for j, fit in self.fits.items():
            theta[:, j] = fit(points)
        return theta

    def _is_confirmed(self, poles: Array, right: Array, left: Array, sizes: Array) -> Array:
        terms, domain = self._projection.primal.terms, self.domain

        def forces(points: Array) -> Array:
            theta = self.theta(points)
            for j, coefficient in self._coefficients.varying.items():
                if not isinstance(coefficient, Table):
                    theta[:, j] = coefficient.unchecked(
                        domain.rates(points), self._coefficients.named
                    )
                else:  # it is known on the band alone, and its fit is worthless near a pole of that
                    own = self.fits[j].terms[0]
                    gaps = np.abs(points[:, None] - own[domain.margin(own) <= 0])
                    theta[gaps.min(axis=1, initial=np.inf) < -2 * domain.margin(points), j] = np.nan
            weights = points ** terms.keys[:, :1] * extended(theta).T[terms.keys[:, 1]]
            return np.asarray(
                sum(X @ (w * right) for w, X in zip(weights, terms.matrices, strict=True))
            )

        with np.errstate(all="ignore"):
            residuals = forces(poles)
            slopes = np.linalg.norm(forces(poles + _MOVE * sizes) - residuals, axis=0) / _MOVE
            return np.asarray(np.linalg.norm(residuals, axis=0) <= _CONFIRMED * slopes)

    def distances(self, sweep: Sweep) -> Array:
        """The norm of this model's difference from the sweep's response, at each point."""
        return largest_singular_values(self.whole.responses(sweep.points) - sweep.responses)


def resolving_sweep(
    projection: Projection, coefficients: Coefficients, D: Affine | None = None
) -> tuple[Sweep, bool]:
    """A sweep between whose points no pole hides; and whether some poles must be kept.

    A random load shows every mode of the projection, also one that B and C barely touch.
    """
    load = Affine.of({(0, 0): random_loads(projection)[1].sum(axis=1, keepdims=True)})
    probed = replace(projection, model=AffineModel(projection.model.T, load, load))
    points = first_points(projection.domain)
    sweep = Sweep(probed, points, coefficients.at(points))
    level = _FOR_POLES * float(np.median(np.abs(sweep.responses)))
    fitted = FittedProjection(probed, coefficients, sweep, level)
    points = fitted.all_points
    return Sweep(projection, points, coefficients.at(points), D), bool(fitted.kept.order)
