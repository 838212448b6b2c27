"""The error budget: the terms whose sum is `error_bound`. `docs/bound.md` derives them.

With the system G, the surrogate G̃ and the returned model Gᵣ, in the H∞ norm or on the band,

    ‖G − Gᵣ‖ ≤ ‖G − G̃‖ + ‖G̃ − Gᵣ‖ ≤ remainder + truncation + the other terms.

For a dissipative model, the remainder is the supremum over ω of ‖r_B‖‖r_C‖. There r_B and r_C are
the residuals of (iωE − A)x = B and (iωE − A)ᵀy = Cᵀ for the approximate x and y, in the norm of
R⁻¹, and R is the symmetric part of −A after a scaling of the rows. The Lanczos algorithm and
rational interpolation have the same product in other norms; `docs/architecture.md` lists them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from sparsemor._util.arrays import EPS

# Tuned on the benchmarks, not derived: the products that form the Hankel matrix and the projection
# leave about 10ε·σ1, and a safety factor of 100 is put on that. The worst case, nε·σ1 for sums of
# length n, is far from ever being reached.
_PRODUCT_ROUNDINGS = 1000


class Term(StrEnum):
    """Each value is the term's key in `report["bound_terms"]`."""

    #: The distance of the returned model from the surrogate: twice the sum of the discarded Hankel
    #: singular values, or the supremum of the two small models' difference where that is larger
    #: or no theorem applies.
    TRUNCATION = "truncation"
    #: The distance of the surrogate from the system: ‖r_B‖‖r_C‖, as above.
    REMAINDER = "remainder"
    #: In its place where there is no proof: an estimate of what the Gramian factors still lack.
    ESTIMATE = "estimated remainder"
    #: The effect of the rational functions that stand for coefficients which vary with s.
    COEFFICIENTS = "fit of the coefficients"
    #: An estimate: the modes above the band may have other damping ratios than their Ritz vectors.
    STRAIN_ENERGIES = "damping of the higher modes"
    #: What the residuals of an iterative linear solver add to the remainder.
    INEXACT_SOLVES = "inexact solves"
    #: Errors that were measured against solves with the system, beyond all the other terms. A
    #: bound with this term is an estimate.
    MEASURED = "measured error"
    #: The effect of the changes to the model that `report["simplifications"]` lists.
    SIMPLIFICATIONS = "simplifications"
    #: The asymmetry of E, and of the constraints, that the proof took for rounding.
    ASYMMETRY = "asymmetry"
    #: To first order, the backward error of the sparse direct solves.
    SOLVE_ROUNDING = "rounding in solves"
    #: To first order, the error of the eigenvectors that set the kept poles apart.
    SPLITTING = "rounding in the kept poles"
    #: To first order, the rounding of the projected matrices and their decompositions.
    PROJECTION_ROUNDING = "rounding in the projected matrices"
    #: The rounding of the long inner products.
    PRODUCT_ROUNDING = "rounding in products"
    #: To first order, storing the returned matrices and solving with them.
    MODEL_ROUNDING = "rounding in the model"


@dataclass(frozen=True)
class Budget:
    """Some terms of a bound. Budgets add term by term."""

    terms: Mapping[Term, float] = field(default_factory=dict)

    @property
    def total(self) -> float:
        return float(sum(self.terms.values()))

    @property
    def has_sampled_term(self) -> bool:
        return bool(self[Term.ESTIMATE] or self[Term.MEASURED])

    def __getitem__(self, term: Term) -> float:
        return self.terms.get(term, 0.0)

    def __add__(self, other: "Budget") -> "Budget":
        present = [term for term in Term if term in self.terms or term in other.terms]
        return Budget({term: self[term] + other[term] for term in present})

    def plus(self, term: Term, value: float) -> "Budget":
        return self + Budget({term: float(value)})

    def at_least(self, measured: float) -> "Budget":
        """Raised to a measured error, if that is above the total."""
        return self.plus(Term.MEASURED, measured - self.total) if measured > self.total else self

    def described(self) -> dict[str, float]:
        """For the report, without the terms that are zero."""
        return {term.value: float(self[term]) for term in Term if self[term]}


@dataclass(frozen=True)
class Simplification:
    """A change to the model, and its effect on the response, which is a bound if `is_bounded`."""

    name: str
    effect: float = 0.0
    is_bounded: bool = False

    def described(self) -> dict[str, Any]:
        """The entry of `report["simplifications"]`."""
        return {"step": self.name, "effect": self.effect, "bounded": self.is_bounded}


def product_rounding(largest: float) -> Budget:
    """For a model whose largest Hankel singular value is this."""
    return Budget({Term.PRODUCT_ROUNDING: _PRODUCT_ROUNDINGS * EPS * largest})
