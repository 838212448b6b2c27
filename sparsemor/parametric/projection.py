"""The projection on the whole basis of the search, and the bound on its error at any value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor.affine import Affine, AffineModel
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.penalty_effect import SAFETY
from sparsemor.galerkin.remainder import PowerWeight, Remainder
from sparsemor.parametric.coercivity import Coercivity
from sparsemor.parametric.member import Member, column_sums, residuals, spectral_norms
from sparsemor.spectrum.poles import MAX_KEPT

# Derived: what `residual_norms` drops of a column, plus the rounding of its coordinates.
_COLUMN_ERROR = 24 * EPS
# Tuned on plates with a growth rate: at this relative distance from a pole the state is its mode,
# and a true one leaves this fraction of the residual that it has a whole rate away.
_BESIDE, _CONFIRMED = 1e-9, 0.02
SHARP = 0.25  # tuned: a supremum is bounded to within this fraction
_BETWEEN_POINTS = 2.0  # tuned: rounding terms are sampled, and may be this much higher elsewhere


@dataclass(frozen=True)
class Residual:
    """The residual of one side is loads − terms·states, in coordinates that keep its norm."""

    loads: Affine
    terms: Affine

    @cached_property
    def _column_errors(self) -> Array:
        return _COLUMN_ERROR * np.array([np.linalg.norm(X, axis=0) for X in self.terms.matrices])

    def at(self, values: Array, states: Array, points: Array) -> Array:
        return residuals(
            self.loads.coefficients(values), self.terms.coefficients(values), states, points
        )

    def rounding(self, values: Array, states: Array, points: Array) -> Array:
        """The loads are no larger than the terms that cancel them, which gives the factor 2."""
        return 2 * column_sums(self.terms.keys, values, self._column_errors, states, points)


@dataclass(frozen=True)
class Projection:
    model: AffineModel
    primal: Residual
    dual: Residual
    #: For each matrix of T, a bound on the error of each column of its projection.
    uncertainties: Array
    coercivity: Coercivity
    domain: Domain
    #: If penalties were taken out, the residuals in their rows, over the roots of the penalties.
    penalties: tuple[Residual, ...] = ()

    def member(self, values: Array) -> Member:
        return Member(self.model, values, self.coercivity.shift)

    def _sides(self, member: Member, points: Array) -> list[tuple[Residual, Array]]:
        sides = [(self.primal, member.states(points))]
        return (
            sides if self.model.is_collocated else [*sides, (self.dual, member.dual_states(points))]
        )

    def _norms(self, member: Member, points: Array) -> list[Array]:
        sides = self._sides(member, points)
        return [spectral_norms(side.at(member.values, states, points)) for side, states in sides]

    def _remainder(self, member: Member) -> Remainder:
        def products(points: Array) -> Array:
            norms = self._norms(member, points)
            return np.asarray(norms[0] * norms[-1])

        is_square = self.model.is_collocated and self.model.T.degree == 1
        poles, growth = np.tile(member.poles, 2 - is_square), 4 * np.isfinite(self.domain.limits[1])
        return Remainder(products, self.coercivity.weight(member.values), poles, growth, is_square)

    def is_truly_unstable(self, member: Member) -> bool:
        """Whether the member has a few unstable poles, and a residual shows one to be true."""
        poles, sizes = member.poles[member.poles.real >= 0], np.sort(np.abs(member.poles))
        if not (
            self.coercivity.missing_property and 0 < len(poles) <= min(MAX_KEPT, len(sizes) / 2)
        ):
            return False
        rates = np.maximum(np.abs(poles), sizes[:3].mean())
        states = member.states(points := poles + _BESIDE * rates)
        own, moved = (self.primal.at(member.values, states, s) for s in (points, points + rates))
        return bool((spectral_norms(own) <= _CONFIRMED * spectral_norms(moved)).any())

    def remainders(self, member: Member, points: Array) -> Array:
        return self._remainder(member).at(points)

    def rounding(self, member: Member, points: Array) -> float:
        """What the rounding of those norms and of the projection adds, at most."""
        values, norms = member.values, self._norms(member, points)
        errors = [side.rounding(values, X, points) for side, X in self._sides(member, points)]
        added = errors[0] * (norms[-1] + errors[-1]) + norms[0] * errors[-1]
        largest = float((self.coercivity.weight(values).at(points) * added).max())
        return _BETWEEN_POINTS * (largest + member.rounding(points, self.uncertainties))

    def budget(self, member: Member, level: float) -> Budget:
        """A bound on the member's distance from the system; below `level` it need not be sharp."""
        remainder = self._remainder(member).largest(self.domain, level, SHARP).bound
        term = Term.ESTIMATE if self.coercivity.missing_property else Term.REMAINDER
        rounding = self.rounding(member, member.points(self.domain))
        budget = Budget({term: remainder, Term.PROJECTION_ROUNDING: rounding})
        return budget.plus(Term.SIMPLIFICATIONS, self._penalty_effect(member, level))

    def _penalty_effect(self, member: Member, level: float) -> float:
        if not self.penalties:
            return 0.0

        def products(points: Array) -> Array:
            pairs = zip(self.penalties, (member.states, member.dual_states), strict=True)
            primal, dual = (side.at(member.values, at(points), points) for side, at in pairs)
            return np.asarray(spectral_norms(primal) * spectral_norms(dual))

        effect = Remainder(products, PowerWeight(SAFETY), np.tile(member.poles, 2), growth=4)
        return effect.largest(self.domain, level / 100, SHARP).bound
