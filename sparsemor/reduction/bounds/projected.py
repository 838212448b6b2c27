"""The proof for the Galerkin projections on both ADI bases.

It is that of `proof`, with other x̃ and ỹ. Their residuals are fixed blocks times small rational
functions that are no longer unitary, so the largest product over all frequencies is bounded.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, largest_singular_values
from sparsemor.equations.adi.galerkin import Galerkin
from sparsemor.equations.supremum import supremum
from sparsemor.reduction.bounds.proof import Proof, reference_values
from sparsemor.reduction.bounds.reference import Reference


@dataclass(frozen=True)
class ProjectedProof:
    """For each side: the projection, and R with RᵀR the Gram matrix of its residual in K⁻¹."""

    proof: Proof
    sides: list[Galerkin]
    roots: list[Array]
    #: The residual block of B.
    residual: Array

    @classmethod
    def of(cls, proof: Proof, before: "ProjectedProof | None") -> "ProjectedProof":
        adi, energy, sides, roots, residuals = proof.adi, proof.energy, [], [], []
        for k, side in enumerate(adi.sides):
            known = np.zeros((0, 0)) if before is None else before.sides[k].gram
            sides.append(
                Galerkin.of(side, adi.shifts, 1 / energy.scales if k else energy.scales, known)
            )
            given = adi.static[k] if energy.factor is None and adi.static else None
            residual, static = sides[-1].residual(side, given)
            values, vectors = la.eigh(energy.gram(residual, bool(k), static)[0])
            roots.append(np.sqrt(np.abs(values))[:, None] * vectors.T)
            residuals.append(residual)
        return cls(proof, sides, roots, residuals[0])

    @property
    def poles(self) -> Array:
        return np.concatenate([side.poles for side in self.sides])

    @property
    def is_stable(self) -> bool:
        """As it is in exact arithmetic."""
        return bool((self.poles.real < 0).all())

    def remainders(self, points: Array) -> Array:
        """‖r_b‖‖r_c‖, which is the norm of a rational function: their Kronecker product."""
        pairs = zip(self.roots, self.sides, strict=True)
        return np.asarray(
            np.prod([largest_singular_values(R @ side.at(points)[1]) for R, side in pairs], axis=0)
        )

    def remainder(self, level: float) -> float:
        return supremum(self.remainders, self.poles, self.proof.domain, level, 0.05).bound

    def rounding(self, largest: float) -> float:
        return self.proof.rounding(largest, max(side.cancellation() for side in self.sides))

    def reference(self) -> Reference:
        adi, domain = self.proof.adi, self.proof.domain
        direct, crossed = adi.sides[0].Z.inner(adi.rhs[1]).T, adi.sides[1].Z.inner(self.residual)
        values = partial(reference_values, domain, self.sides, direct, crossed, None)
        return Reference(values, self.poles, domain, len(self.poles) ** 2)
