"""The proof for the Galerkin projections on both rational Krylov bases.

It is that of `proof`, with other x̃ and ỹ. Their residuals are fixed blocks times small rational
functions that are no longer unitary, so the largest product over all frequencies is bounded.

The remainder is at most α, the product of their norms in K⁻¹. It is also at most β/(ω − μ), with
the norms in M⁻¹ (see `dissipation.mass_factor`). For any ν > 0, the lesser of the two is at most
((ν + μ)α + β)/|ν + iω|, and by Cauchy–Schwarz that numerator is at most the product of the norms
in (ν + μ)K⁻¹ + M⁻¹.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import (
    Array,
    frobenius,
    largest_singular_values,
    real_times,
    spectral_norm,
)
from sparsemor._util.domain import Domain
from sparsemor.bounds.adi_remainder import reference_values, state_response
from sparsemor.bounds.budget import Budget, Term, product_rounding
from sparsemor.bounds.dissipativity.energy import Energy
from sparsemor.bounds.dissipativity.mass_norm import stored_gram
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.reference import Reference
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.rational_krylov.galerkin import Galerkin
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.galerkin.remainder import PowerWeight, Remainder
from sparsemor.solvers.runtime.products import sparse_product

_FEW_STATES = 40  # up to which a solve at each point costs nothing (tuned)
_SHARP = 0.05  # tuned: the supremum is bounded to within this fraction
_CORNERS = np.array([0.5, 2.0, 10.0])
_SPLIT = 0.02  # tuned: t in (y + e)ᵀK(y + e) ≤ (1 + t) yᵀK y + (1 + 1/t) eᵀK e


@dataclass(frozen=True)
class ProjectedProof:
    """For each side: the projection, and no less than its residual's Gram matrix in K⁻¹ and in M⁻¹.

    `hankel` is YᵀE Z, and `corner` is ν. An infinite one stands for α alone.
    """

    iteration: KrylovIteration
    energy: Energy
    hankel: Array
    sides: list[Galerkin]
    losses: list[Array]
    stores: list[Array]
    corner: float = np.inf

    @classmethod
    def of(cls, iteration: KrylovIteration, energy: Energy, hankel: Array) -> "ProjectedProof":
        if energy.factor is None:
            iteration.cache_solves()
        losses = [dissipation_gram(iteration, basis, energy) for basis in iteration.bases]
        stores = []
        for basis in iteration.bases if energy.turning < np.inf else ():
            load = basis.W if basis.transposed else basis.weighed(basis.W)
            origin = basis.start * frobenius(load) / frobenius(basis.W)
            if (gram := stored_gram(energy.mass, load, origin)) is not None:
                stores.append(gram)
        sharing = 2 // len(losses)  # a shared basis has one residual block, with the same norms
        losses, stores = losses * sharing, stores * sharing
        sides = list(map(Galerkin.of, iteration.sides))
        return cls(iteration, energy, hankel, sides, losses, stores if len(stores) == 2 else [])

    def sharpened(self, points: Array) -> tuple["ProjectedProof", Array]:
        """The proof with the corner frequency that is best at these points, and its remainders."""
        factors = [side.at(points)[1] for side in self.sides]
        proofs = [self, *(replace(self, corner=corner) for corner in self._corners())]
        pairs = ((proof, proof._weight.at(points) * proof._norms(factors)) for proof in proofs)
        return min(pairs, key=lambda pair: pair[1].max())

    def modal(self) -> "ProjectedProof":
        """In modal coordinates, if those pay. They are quick at many points, but add rounding."""
        if max(self.hankel.shape) <= _FEW_STATES:
            return self
        right, left = self.sides
        modes = right.eigenvectors()
        other = modes if left.S is right.S else left.eigenvectors()
        return replace(self, sides=[replace(right, modes=modes), replace(left, modes=other)])

    @property
    def poles(self) -> Array:
        return np.concatenate([side.poles for side in self.sides])

    def _norms(self, factors: list[Array]) -> Array:
        grams, norms = self.losses, np.ones(len(factors[0]))
        if self.corner < np.inf:
            pairs = zip(self.losses, self.stores, strict=True)
            grams = [
                (self.corner + self.energy.turning) * dissipation + stored
                for dissipation, stored in pairs
            ]
        for gram, a in zip(grams, factors, strict=True):
            values, vectors = la.eigh(gram)
            norms *= largest_singular_values(
                real_times(np.sqrt(np.abs(values))[:, None] * vectors.T, a)
            )
        return norms

    @property
    def _weight(self) -> PowerWeight:
        return PowerWeight(1.0, 1, -self.corner) if self.corner < np.inf else PowerWeight()

    @property
    def remainder(self) -> Remainder:
        def norms(points: Array) -> Array:
            return self._norms([side.at(points)[1] for side in self.sides])

        return Remainder(norms, self._weight, self.poles)

    def largest_remainder(self, level: float) -> float:
        return self.remainder.largest(Domain(), level, _SHARP).bound

    def _corners(self) -> Array:
        """Around the pole at which the residuals lie."""
        if not self.stores:
            return np.zeros(0)
        pairs = zip(self.stores, self.losses, strict=True)
        rate = np.sqrt(
            [stored.trace() / dissipation.trace() for stored, dissipation in pairs]
        ).prod()
        return np.asarray((rate + self.energy.turning) * _CORNERS)

    def own_rounding(self) -> float:
        """What the rounding of the small matrices, and of their modes, can do to first order."""
        (right, left), H = self.sides, self.hankel
        (x, defect), (y, dual_defect) = right.sizes(), left.sizes()
        primal = y @ np.abs(left.coordinates.T @ H) @ defect
        return float(primal + dual_defect @ np.abs(H @ right.coordinates) @ x)

    def budget(self, remainder: float, largest: float) -> Budget:
        """The distance of the system from the reference, given the largest remainder and σ1."""
        return product_rounding(largest) + Budget({
            Term.REMAINDER: remainder,
            Term.ASYMMETRY: self.energy.defect * largest,
            Term.SOLVE_ROUNDING: self._solve_rounding(),
            Term.SPLITTING: self.energy.splitting_error,
            Term.PROJECTION_ROUNDING: self.own_rounding(),
        })  # fmt: skip

    def _solve_rounding(self) -> float:
        """The first-order effect of a componentwise backward error in each shifted solve."""
        A = self.iteration.A
        pairs = zip(self.iteration.sides, self.sides, strict=True)
        x, y = (np.abs(side.V.times(np.linalg.solve(g.S, g.b))) for side, g in pairs)
        growth = max(side.cancellation() for side in self.sides)
        return growth * self.energy.backward_error * spectral_norm(y.T @ sparse_product(abs(A), x))

    def states(self) -> tuple[StateResponse, StateResponse]:
        """The approximate state x̃ and dual state ỹ, as functions of s."""
        right, left = self.iteration.sides
        return state_response(right.V, Galerkin.of(right)), state_response(
            left.V, Galerkin.of(left)
        )

    def reference(self, direct: Array, crossed: Array) -> Reference:
        """From C Z, and Yᵀ times the residual block of B."""
        right, left = (side.coordinates for side in self.sides)
        values = partial(
            reference_values, Domain(), self.sides, direct @ right, left.T @ crossed, None
        )
        work = sum(s.b.size * 2 if s.modes else s.S.size * 2 for s in self.sides)
        return Reference(values, self.poles, Domain(), work)


def dissipation_gram(iteration: KrylovIteration, side: KrylovBasis, energy: Energy) -> Array:
    """No less than WᵀK⁻¹W, for the residual block W of this side."""
    if energy.factor is not None:
        return energy.gram(side.W, side.transposed, None)[0]
    assert side.cached_solve is not None
    gram, cached_solve = (
        energy.gram(side.W, side.transposed, y)[0] for y in (side.static(), side.cached_solve[1])
    )
    drift = iteration.drift(side)
    return np.asarray((1 + _SPLIT) * gram + (1 + 1 / _SPLIT) * drift.T @ cached_solve @ drift)
