"""From the projection at one value to a stable state-space model with its bound."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor.affine import Affine
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import NumericalError, ToleranceError
from sparsemor.galerkin.remainder import PowerWeight
from sparsemor.parametric.on_band.coefficients import Coefficients
from sparsemor.parametric.on_band.fitted_projection import FittedProjection, resolving_sweep
from sparsemor.parametric.on_band.proof import proved_budget
from sparsemor.parametric.on_band.search import allowed_remainder
from sparsemor.parametric.on_band.sweep import Sweep
from sparsemor.parametric.projection import Projection
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import constant_coefficients, named_values
from sparsemor.reduction.assembly import Assembly, BackTransformation
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.checks import UNRELIABLE, CheckedModel, FailedCheck
from sparsemor.reduction.method_selection import MethodSelector
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.result import Result
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.interpolant import Interpolant
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.terms.coefficients import Table

_FOR_FITS = 0.2  # tuned: the effect that the fits aim at, over the allowed remainder
_BETWEEN_POINTS = 2.0  # tuned: a sampled term may be this much higher elsewhere
# Tuned: a proof may take this fraction of the tolerance. If the terms take more than the second,
# the tolerance is out of reach.
_FOR_A_PROOF, _MOST = 0.4, 0.6
# Tuned on noisy tables: beside a misfit the truncation first aims at this fraction of that, and
# each further try at this many times more.
_BESIDE_MISFIT, _RELAXED = 0.1, 6.0


@dataclass(frozen=True)
class _Selector(MethodSelector):
    """It raises a tolerance that is below the `misfit`, or that no causal model reaches."""

    misfit: Budget = field(kw_only=True)
    may_relax: bool = field(kw_only=True)

    def _for_target(self, target: Target, final: bool) -> CheckedModel:
        largest = self.surrogate.largest
        level = target.tolerance(np.array([largest]))
        level = level and max(level, _BESIDE_MISFIT * min(self.misfit.total, largest))
        while True:
            try:
                found = super()._for_target(Target(tol=level) if level else target, final)
                return replace(found, budget=(found.budget or Budget()) + self.misfit)
            except (FailedCheck, ToleranceError):
                if not (level and level < 10 * largest and (self.may_relax or self.misfit.total)):
                    raise
                level *= _RELAXED


@dataclass(frozen=True, eq=False, repr=False)
class BandResult(ParametricResult):
    """Its `model` is the whole projection, with the coefficients as they were given."""

    #: For a system with no parameters: the projection in the norm of a proof, and its weight.
    _proof: tuple[Projection, PowerWeight] | None = field(kw_only=True, default=None)

    @cached_property
    def _D(self) -> Affine | None:
        """The feedthrough, as far as it varies with s."""
        terms = enumerate(self.model.terms, 1 + len(self.model.parameters))
        varying = {j for j, term in terms if "s" in term.coefficient.names}
        own = (self._affine.D or Affine.of({})).items()
        weigh = self._weights.D if self._weights else np.asarray
        chosen = {key: weigh(X) for key, X in own.items() if key[1] in varying}
        return Affine.of(chosen) if chosen else None

    def _evaluated(self, values: Array) -> Result:
        try:
            with serial_blas():
                selector, checked_model = self._selected(values)
        except np.linalg.LinAlgError:
            raise NumericalError(
                "The projected model is singular on the band. If it has a pole at zero, start the "
                "band above zero."
            ) from None
        system = self.model.system
        nothing = constant_model(0.0, self._affine.T.degree * self._affine.size, system.p, system.m)
        if self.right is None:
            nothing = replace(nothing, right=None)
        exact = self.model.at(**named_values(self.model, values))
        transformation = BackTransformation(
            self._options, {}, Polynomial([], [], None), nothing,
            self._feedthrough(constant_coefficients(self.model, values)), self._coordinates,
            exact_model=exact,
        )  # fmt: skip
        return Result._of(Assembly.of(system, transformation, selector, self.report), checked_model)

    @property
    def _options(self) -> Options:
        unit_mass = self.report.get("unit_mass", False)
        return Options(
            self._target, "bt", band=self.band, weights=self._weights, unit_mass=unit_mass
        )

    def _selected(self, values: Array) -> tuple[MethodSelector, CheckedModel]:
        projection, target = self._projection, self._target
        coefficients = Coefficients(self.model, values, projection.domain)
        first = resolving_sweep(projection, coefficients, self._D)[0]
        peak = float(largest_singular_values(first.responses).max())
        for keeps_all in (False, True):
            for _ in range(2):  # the peak may be far lower without the poles that are kept
                level = _FOR_FITS * allowed_remainder(target, peak)
                fitted = FittedProjection(
                    projection, coefficients, first, level, self._D, keeps_all
                )
                before, peak = peak, fitted.peak
                if peak > before / 2:
                    break
            sweep = Sweep(projection, points := fitted.all_points, coefficients.at(points), self._D)
            surrogate, misfit = self._surrogate(fitted, coefficients, sweep)
            has_table = any(isinstance(own, Table) for own in coefficients.varying.values())
            method = METHODS["bt"](surrogate, self._options)
            is_last = bool(coefficients.varying) and not fitted.has_outer_unstable_poles
            selector = _Selector(
                surrogate, method=method, misfit=misfit, may_relax=has_table or is_last
            )
            try:
                return selector, selector.choose(target)
            except (FailedCheck, ToleranceError):
                if not fitted.has_outer_unstable_poles:
                    raise
        raise AssertionError("with all of them kept, none is left outside")

    def _surrogate(
        self, fitted: FittedProjection, coefficients: Coefficients, sweep: Sweep
    ) -> tuple[Surrogate, Budget]:
        """A budget that leaves no room for the truncation is given beside it instead."""
        interpolant, target = Interpolant(fitted, self._affine.T.degree), self._target
        scale, missing = interpolant.scale, self._projection.coercivity.missing_property
        tolerance = target.tolerance(np.array([scale]))
        budget = Budget({
            Term.ESTIMATE: float(sweep.estimates.max()),
            Term.COEFFICIENTS: _fit_effect(fitted, sweep),
            Term.PROJECTION_ROUNDING: _BETWEEN_POINTS * float(sweep.rounding(0.0).max()),
        })  # fmt: skip
        if self._proof is not None:
            discarded = interpolant.balancing.values[target.order or 0 :].max(initial=0)
            allowed = _FOR_A_PROOF * (tolerance or max(discarded, 10 * budget.total))
            try:
                proved = proved_budget(*self._proof, fitted, coefficients, self._D, allowed / 50)
                missing = "it dissipates too little for the proof to meet the tolerance"
                if proved.total <= allowed:
                    budget, missing = proved, None
            except NoProof as failure:
                missing = str(failure)
        misfit = Budget()
        if budget.total > _MOST * (tolerance or UNRELIABLE * scale):
            misfit, budget = budget, Budget()
        report: dict[str, Any] = {
            "missing_property": missing,
            "values": coefficients.named,
            "tolerance": tolerance or scale,
            "response_size": scale,
            "coefficient_fits": [
                {"degree": len(fit.terms[0]), "error": fitted.errors[j]}
                for j, fit in fitted.fits.items()
            ],
        }
        surrogate = interpolant.surrogate(budget, missing is None, [], report)
        steps = [step.described() for step in surrogate.simplifications]
        return replace(surrogate, report=report | {"simplifications": steps}), misfit


def _fit_effect(fitted: FittedProjection, sweep: Sweep) -> float:
    """The measured one, or that to first order, which also covers a narrow peak that has moved."""
    changes = np.abs(fitted.theta(sweep.points) - sweep.theta)
    first_order = sum((changes[:, j] * sweep.sensitivity(j) for j in fitted.fits), np.zeros(1))
    return _BETWEEN_POINTS * float(np.maximum(fitted.distances(sweep), first_order).max())
