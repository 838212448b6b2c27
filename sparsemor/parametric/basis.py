"""The basis of the search, with all that a projection on it needs."""

import numpy as np

from sparsemor._util.arrays import EPS, Array, singular_triples
from sparsemor._util.domain import Domain
from sparsemor._util.rows import Rows
from sparsemor.affine import AffineModel
from sparsemor.galerkin.basis import GalerkinBasis
from sparsemor.galerkin.products import Term
from sparsemor.parametric.coercivity import Coercivity
from sparsemor.parametric.projection import Projection
from sparsemor.parametric.residual_norms import ResidualNorms
from sparsemor.parametric.scaling import ScaledModel

_ROUNDINGS = 4 * EPS  # derived: a product, an inner product, and the sum over the terms
_NEW = 1e-8  # tuned on Stokes flow: a smaller part of a vector is mostly the error of its solve


class ParametricBasis:
    """An orthonormal basis for all parameter values. Each vector lies within one of `supports`."""

    def __init__(
        self, scaled: ScaledModel, terms: list[Term], norms: ResidualNorms, supports: list[Array]
    ) -> None:
        self._scaled, self._norms, self.galerkin = scaled, norms, GalerkinBasis(terms)
        self._supports = supports
        self._has_constraints = self.galerkin.rows.any(scaled.is_multiplier)

    @property
    def size(self) -> int:
        return self.galerkin.size

    def absorb(self, vectors: Array) -> None:
        for support in self._supports:
            part = vectors * support[:, None]
            self.galerkin.absorb(self._admissible(part) if self._has_constraints else part)

    def _admissible(self, vectors: Array) -> Array:
        """What is new in these vectors, projected so that it meets the constraints to rounding."""
        galerkin, rows = self.galerkin, self.galerkin.rows
        block = np.hstack([vectors.real, vectors.imag]) / (np.tile(rows.norm(vectors), 2) + 1e-300)
        block -= galerkin.times(galerkin.inner(block))
        _, sizes, Vt = singular_triples(rows.triangle(block))
        count = max(np.count_nonzero(sizes > _NEW), 1)
        return self._norms.admissible(block @ Vt[:count].T / (sizes[:count] + 1e-300))

    def residual(
        self,
        values: Array,
        point: complex,
        state: Array,
        loads: Array,
        dual: bool,
        is_real: bool = False,
    ) -> Array:
        """loads − T V·state, or the same with Tᵀ; with `is_real`, only its real part."""
        x, factors = self.galerkin.times(state), self._scaled.model.T.factors(values, point)
        terms = zip(factors, self.galerkin.terms, strict=True)
        if is_real:
            return np.asarray(loads.real - sum(term.times((w * x).real, dual) for w, term in terms))
        return np.asarray(loads - sum(w * term.times(x, dual) for w, term in terms))

    def projection(self, coercivity: Coercivity, domain: Domain) -> Projection:
        galerkin, sides = self.galerkin, self._norms.residuals(self.galerkin)
        pairs = zip(galerkin.projections(), galerkin.terms, strict=True)
        T = [(X + X.T) / 2 if term.is_symmetric else X for X, term in pairs]
        skews = self._scaled.skew[:, None] * (galerkin.norms > 0)
        small = self._scaled.model.with_projections(T, galerkin.inner)
        return Projection(small, *sides, _ROUNDINGS * galerkin.norms + skews, coercivity, domain)


def supports_of(model: AffineModel, is_free: Array, may_vanish: Array, rows: Rows) -> list[Array]:
    """Masks of the groups of free unknowns that get vectors of their own.

    Where rows of E are empty, at all values or at some, the projected E then has empty rows too,
    and so keeps the response at infinity.
    """
    groups = model.mass_groups(may_vanish)
    diagonal = np.asarray(sum(abs(X.diagonal()) for X in model.T.terms(0).values()))
    if not rows.all(diagonal[is_free & (groups >= 0)]):
        groups[:] = -1
    labels = np.unique(np.concatenate(rows.gathered(np.unique(groups[is_free]))))
    return [is_free & (groups == label) for label in labels]
