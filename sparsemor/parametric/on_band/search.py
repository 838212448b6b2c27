"""The search for a basis: each factorisation serves as a preconditioner for as long as it pays."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, largest_singular_values, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.errors import ConvergenceError
from sparsemor.galerkin.loop import Limits, Step
from sparsemor.galerkin.products import Term
from sparsemor.linalg.supremum import local_maxima
from sparsemor.parametric.basis import ParametricBasis, supports_of
from sparsemor.parametric.coercivity import Coercivity, definite_norm
from sparsemor.parametric.on_band.coefficients import Coefficients, extended
from sparsemor.parametric.on_band.fitted_projection import (
    FittedProjection,
    first_points,
    resolving_sweep,
)
from sparsemor.parametric.on_band.sweep import Sweep
from sparsemor.parametric.projection import Projection
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.residual_norms import ResidualSpace
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.parametric.solves import Factorisations
from sparsemor.parametric.system import ParametricSystem
from sparsemor.reduction.options import Target
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import sparse_product

logger = logging.getLogger(__name__)

# All are tuned on the sandwich, on heat with delays, and on the seeded models of the tests.
_FRACTION, _FOR_AN_ORDER = 0.1, 1e-7  # of the tolerance, or else of the peak, for the remainder
_SAFETY = 5.0  # the estimate's factor, and its least margin over a true error
_CORNERS, _RANDOM = 32, 8  # the most corners, and the random values for each parameter
_PEAKS, _DIRECTIONS = 2, 8  # of the estimate that a step serves, and the most vectors for each side
_PATIENCE, _GAIN = 3, 0.3  # a factor is kept while so many steps lower the estimate by this factor
_AT_FLOOR = 10.0  # the excess that is accepted if a round does not halve it
_SHIFT = 1e-3  # the rate in the norm, as a fraction of the top of the band
_FOR_THE_PEAK = 1e-3  # of the median response: the accuracy with which kept poles are set apart


@dataclass
class _Value:
    """One value of the parameters, its points, and its excess for a basis of this size."""

    coefficients: Coefficients
    points: Array
    theta: Array
    #: Without the poles that are kept, once those are known.
    peak: float = np.inf
    excess: float = np.inf
    size: int = 0


def allowed_remainder(target: Target, peak: float) -> float:
    if target.order is not None:
        return _FOR_AN_ORDER * peak + 1e-300
    return _FRACTION * min(target.tol or (target.rtol or 0.0) * peak, 0.1 * peak) + 1e-300


def typical_coefficients(coefficients: Coefficients, model: AffineModel) -> Array:
    """Real ones for the norm. A term that varies or is imaginary is taken as a stiffening."""
    theta = extended(coefficients.at(first_points(coefficients.domain)))
    signs = np.ones(theta.shape[1])
    for (_, index), X in model.T.items().items():
        signs[index] = np.sign(X.trace())
    is_constant = (theta == theta[0].real).all(axis=0)
    return np.asarray(
        np.where(is_constant, theta[0].real, signs * np.median(abs(theta), axis=0))[1:]
    )


class BandSearch:
    limits = Limits(columns=600, rounds=60, idle_rounds=3)  # tuned so that a sweep takes seconds

    def __init__(
        self,
        family: ParametricSystem,
        scaled: ScaledModel,
        domain: Domain,
        target: Target,
        manager: SolverManager,
    ) -> None:
        self._model, self._domain, self._target = scaled.model, domain, target
        ranges, points = Ranges.of(family), first_points(domain)
        rows = np.vstack([ranges.middle, ranges.corners(_CORNERS)])
        rows = (
            np.vstack([rows, ranges.random(_RANDOM * len(ranges.low), 0)])
            if rows.size
            else rows[:1]
        )
        listed = [Coefficients(family, row, domain) for row in rows]
        self.values = [_Value(one, points, one.at(points)) for one in listed]
        # P is the mean over the values, so that it is not far below T at any of them.
        weights = np.mean([typical_coefficients(one, self._model) for one in listed], axis=0)
        rate = _SHIFT * float(np.abs(domain.band or 0).max())
        shift = rate if domain.dt is None else 1 + rate * domain.dt
        norm = definite_norm(scaled, self._model.T.at(weights, shift), manager)
        weakest = weights if norm else np.zeros(0)
        norm = norm or definite_norm(scaled, sp.eye_array(self._model.size, format="csr"), manager)
        assert norm is not None
        missing = "no part of the damping was shown to act on every state throughout the band"
        self._coercivity = Coercivity(weakest, 0 * weakest, np.zeros(0), shift, _SAFETY, missing)
        T = self._model.T
        terms = [Term(X, accurate=power < T.degree) for (power, _), X in T.items().items()]
        supports = supports_of(
            self._model, ~scaled.is_multiplier, np.zeros(len(weights), bool), self._model.rows
        )
        self.basis = ParametricBasis(
            scaled,
            terms,
            ResidualSpace(self._model, norm, manager, T.degree > 1 and bool(family.parameters)),
            supports,
        )
        self._factors = Factorisations(self._model, manager, weights)
        self.projection: Projection
        #: The largest estimate before each round, over the allowed remainder.
        self.history: list[float] = []

    @property
    def columns(self) -> int:
        return self.basis.size

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"With {self.columns} basis vectors the error is still estimated at "
            f"{self.history[-1] * _FRACTION:.1e} times the tolerance. Give a narrower band or a "
            "larger tolerance. If the model has poles at zero, start the band above zero."
        )

    def state(self) -> Any:
        return self.basis.galerkin.state()

    def restore(self, state: Any) -> None:
        self.basis.galerkin.restore(state)

    def converge(self) -> Iterator[Step]:
        """Yields before each factorisation."""
        if not self.columns:
            self._start(self.values[0])
        self._project()
        resolved = 0
        while True:
            worst = self._worst()
            is_flat = self.history and self.history[-1] / 2 < worst.excess < _AT_FLOOR
            is_open = worst.excess > 1 and not is_flat
            if not is_open and resolved != self.columns:
                resolved = self.columns
                for value in self.values:
                    self._resolve(value)
                continue
            self.history.append(max(worst.excess, 1.0))
            first = max(self.history)
            yield Step(len(self.history), self.history[-1] / first, 1 / first, worst.excess)
            factor, is_borne_out = self._factor(worst)
            if not is_open and is_borne_out:
                return
            self._improve(worst, factor)
            del factor  # it must be free before the next one is made

    def _start(self, value: _Value) -> None:
        low, high = self._domain.band or (0.0, 0.0)
        point = self._domain.points(np.array([0.67 * low + 0.33 * high]))
        theta = extended(value.coefficients.at(point))[0, 1:]
        factor = self._factors.factor(theta, point[0])
        sides = zip((self._model.B, self._model.Ct), (False, True), strict=True)
        self.basis.absorb(
            np.hstack([factor.solve(X.at(theta, point[0]), transposed=dual) for X, dual in sides])
        )
        self._project()
        self._improve(value, factor)
        if value.excess <= 1:  # the factor then serves the peaks between the first points too
            self._resolve(value)
            self._improve(value, factor)

    def _project(self) -> None:
        self.projection = self.basis.projection(self._coercivity, self._domain)

    def _examined(self, value: _Value) -> Sweep:
        sweep = Sweep(self.projection, value.points, value.theta)
        peak = min(value.peak, float(largest_singular_values(sweep.responses).max()))
        value.excess = float(sweep.estimates.max()) / allowed_remainder(self._target, peak)
        value.size = self.columns
        return sweep

    def _worst(self) -> _Value:
        """Estimates tend to fall, so only the leader is brought up to date while it is too high."""
        while True:
            ranked = sorted(self.values, key=lambda value: -value.excess)
            stale = [value for value in ranked if value.size != self.columns]
            if not stale or (stale[0] is not ranked[0] and ranked[0].excess > 1):
                return ranked[0]
            self._examined(stale[0])

    def _resolve(self, value: _Value) -> None:
        """Gives it the points between which no peak of the projection hides."""
        sweep, has_kept_poles = resolving_sweep(self.projection, value.coefficients)
        value.points, value.theta, value.size = sweep.points, sweep.theta, 0
        if has_kept_poles:
            level = _FOR_THE_PEAK * float(np.median(largest_singular_values(sweep.responses)))
            value.peak = FittedProjection(self.projection, value.coefficients, sweep, level).peak

    def _residuals(self, sweep: Sweep, k: int, most: int | None) -> list[Array]:
        """Those of both sides at point k; or so many of their largest directions."""
        theta, point, blocks = extended(sweep.theta)[k, 1:], sweep.points[k], []
        sides = self._model.B, self._model.Ct
        for dual, small in enumerate(sweep.residuals(sweep.theta)):
            state, loads = (sweep.y if dual else sweep.x)[k], sides[dual].at(theta, point)
            if most is not None:
                _, sizes, Vt = np.linalg.svd(small[k], full_matrices=False)
                directions = Vt[sizes >= _GAIN * sizes[0]][:most].conj().T
                state, loads = state @ directions, loads @ directions
            residual = self.basis.residual if most is None else self._rough_residual
            blocks.append(residual(theta, point, state, loads, bool(dual)))
        return blocks

    def _rough_residual(
        self, theta: Array, point: complex, state: Array, loads: Array, dual: bool
    ) -> Array:
        """By plain products. A solve turns their rounding into motions that the basis holds."""
        x, T = self.basis.galerkin.times(state), self._model.T
        parts = np.hstack([x.real, x.imag])
        for weight, X in zip(T.factors(theta, point), T.matrices, strict=True):
            real, imaginary = np.hsplit(
                sparse_product(X.T if dual and not self._model.is_symmetric else X, parts), 2
            )
            loads = loads - weight * (real + 1j * imaginary)
        return loads

    def _factor(self, value: _Value) -> tuple[Factor, bool]:
        """At the worst point, and whether the true error there is well below its estimate."""
        sweep = self._examined(value)
        k = int(sweep.estimates.argmax())
        factor = self._factors.factor(extended(sweep.theta)[k, 1:], sweep.points[k])
        primal, dual = self._residuals(sweep, k, None)
        measured = spectral_norm(dual.T @ factor.solve(primal))
        allowed = sweep.estimates[k] / min(value.excess, 1.0) + sweep.rounding(0.0)[k]
        if (ratio := _SAFETY * measured / (allowed + 1e-300)) > 2:
            calibration = ratio * self._coercivity.calibration
            self._coercivity = replace(self._coercivity, calibration=calibration)
            self._project()
            for other in self.values:
                other.size = 0
        return factor, ratio <= 2

    def _improve(self, value: _Value, factor: Factor) -> None:
        excesses: list[float] = []
        while True:
            sweep, size = self._examined(value), self.columns
            excesses.append(value.excess)
            logger.debug("%d vectors: excess %.1e", size, value.excess)
            earlier = min(excesses[:-_PATIENCE], default=np.inf)
            if len(excesses) > 1 and not 1 < min(excesses[-_PATIENCE:]) <= _GAIN * earlier:
                return
            peaks = local_maxima(sweep.estimates, _PEAKS if excesses[1:] else 1)
            sides = zip(*(self._residuals(sweep, k, _DIRECTIONS) for k in peaks), strict=True)
            loads = [np.hstack(side) for side in sides][: 2 - self._model.is_collocated]
            loads = [np.hstack(loads)] if self._model.is_symmetric else loads
            blocks = [factor.solve(load, transposed=bool(dual)) for dual, load in enumerate(loads)]
            self.basis.absorb(np.hstack(blocks))
            self._project()
            if not size < self.columns <= self.limits.columns:
                return
