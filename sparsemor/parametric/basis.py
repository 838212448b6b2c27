"""The basis of the search, with all that a projection on it needs."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor.galerkin.basis import GalerkinBasis, padded
from sparsemor.galerkin.products import Term
from sparsemor.parametric.coercivity import Coercivity, Norm
from sparsemor.parametric.projection import Projection, Residual
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.residual_norms import ResidualSpace
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.solvers.manager import SolverManager

_ROUNDINGS = 4 * EPS  # derived: a product, an inner product, and the sum over the terms
_NEW = 1e-8  # tuned on Stokes flow: a smaller part of a vector is mostly the error of its solve
_WIDTH = 8  # tuned: the basis vectors whose products are held at a time


class ParametricBasis:
    """An orthonormal basis that serves all parameter values. It spans the primal unknowns only.

    Unknowns whose rows of E are empty, at all values or at some, get vectors of their own. The
    projected E then has empty rows too, and so keeps the response at infinity.
    """

    def __init__(
        self, scaled: ScaledModel, norm: Norm, ranges: Ranges, manager: SolverManager
    ) -> None:
        self._scaled, self._norm, self._manager, model = scaled, norm, manager, scaled.model
        pairs = zip(model.T.keys[:, 0].tolist(), model.T.matrices, strict=True)
        self.galerkin = GalerkinBasis([Term(X, accurate=k < model.T.degree) for k, X in pairs])
        self._space, is_free = ResidualSpace(norm), ~scaled.is_multiplier
        groups = model.mass_groups(ranges.may_vanish)
        diagonal = np.asarray(sum(abs(X.diagonal()) for X in model.T.terms(0).values()))
        if not diagonal[is_free & (groups >= 0)].all():
            groups[:] = -1
        self._supports = [is_free & (groups == label) for label in np.unique(groups[is_free])]
        self._loads = [side.mapped(self._space.coordinates) for side in (model.B, model.Ct)]
        #: The coordinates of each term times the basis, and of each transposed one that differs.
        self._images = {(j, False): np.zeros((0, 0)) for j in range(len(model.T.matrices))}
        for j, term in enumerate(self.galerkin.terms):
            if not term.is_symmetric:
                self._images[j, True] = np.zeros((0, 0))
        self._done = 0

    @property
    def size(self) -> int:
        return self.galerkin.size

    def absorb(self, vectors: Array) -> None:
        for support in self._supports:
            part = vectors * support[:, None]
            self.galerkin.absorb(self._admissible(part) if self._norm.is_multiplier.any() else part)

    def _admissible(self, vectors: Array) -> Array:
        """What is new in these vectors, projected so that it meets the constraints to rounding."""
        block = np.hstack([vectors.real, vectors.imag]) / (
            np.tile(la.norm(vectors, axis=0), 2) + 1e-300
        )
        U, sizes, _ = la.svd(block - self.galerkin.times(self.galerkin.inner(block)), False)
        return self._norm.solve(self._norm.matrix @ U[:, : max(np.count_nonzero(sizes > _NEW), 1)])

    def residual(
        self, values: Array, point: complex, state: Array, loads: Array, dual: bool
    ) -> Array:
        """loads − T V·state, or the same with Tᵀ."""
        x, factors = self.galerkin.times(state), self._scaled.model.T.factors(values, point)
        terms = zip(factors, self.galerkin.terms, strict=True)
        return np.asarray(loads - sum(w * term.times(x, dual) for w, term in terms))

    def projection(self, coercivity: Coercivity, domain: Domain) -> Projection:
        self._update_images()
        galerkin, model, rows = self.galerkin, self._scaled.model, self._space.Z.columns
        pairs = zip(galerkin.projections(), galerkin.terms, strict=True)
        T = [(X + X.T) / 2 if term.is_symmetric else X for X, term in pairs]
        primal = [padded(self._images[j, False], rows) for j in range(len(T))]
        dual = [
            padded(self._images[j, True], rows) if (j, True) in self._images else primal[j]
            for j in range(len(T))
        ]
        sides = (
            Residual(
                loads.mapped(lambda X: padded(X, rows)), replace(model.T, matrices=tuple(terms))
            )
            for loads, terms in zip(self._loads, (primal, dual), strict=True)
        )
        uncertainties = _ROUNDINGS * galerkin.norms + self._scaled.skew[:, None] * (
            galerkin.norms > 0
        )
        small = model.with_projections(T, galerkin.inner)
        return Projection(small, next(sides), next(sides), uncertainties, coercivity, domain)

    def _update_images(self) -> None:
        for _, block in self.galerkin.V.blocks(self._done, _WIDTH):
            self._manager.require(48 * block.size * len(self._images), "the residuals of the basis")
            products = [self.galerkin.terms[j].times(block, dual) for j, dual in self._images]
            found = self._space.coordinates(np.asfortranarray(np.hstack(products)))
            for key, new in zip(self._images, np.hsplit(found, len(products)), strict=True):
                self._images[key] = np.hstack([padded(self._images[key], len(new)), new])
        self._done = self.size
