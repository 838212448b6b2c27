"""Small matrices that give the norm in P⁻¹ of any residual of a basis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor.affine import AffineModel
from sparsemor.equations.tall import TallMatrix
from sparsemor.galerkin.basis import GalerkinBasis, padded
from sparsemor.galerkin.products import Term
from sparsemor.parametric.coercivity import Norm
from sparsemor.parametric.projection import Residual
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import product, sparse_product

# Tuned just above the rounding of the products: less than this fraction of a column is dropped.
_DEPENDENT = 16 * EPS
_NEW = 0.01  # tuned: a unit vector with a smaller squared norm after a second pass was rounding
_WIDTH = 8  # tuned: the basis vectors whose products are held at a time


class ResidualNorms(Protocol):
    def residuals(self, basis: GalerkinBasis) -> tuple[Residual, Residual]:
        """Those of both sides for this basis, which may have grown since the last call."""

    def admissible(self, block: Array) -> Array:
        """The block, projected so that it meets the constraints."""


class ResidualSpace:
    """The triangle of a QR decomposition in that inner product, from solves with a factor of P.

    Z is a basis of the columns' Riesz representers P⁻¹·column, with ZᵀP Z = I. A Gram matrix would
    lose half the digits, and with them the residuals of a model whose time constants span many
    decades.
    """

    def __init__(
        self, model: AffineModel, norm: Norm, manager: SolverManager, accurate: bool = False
    ) -> None:
        """Terms that cancel to many digits, as in a thin part, need `accurate` work with P."""
        plain: Callable[[Array], Array] = partial(sparse_product, norm.matrix)
        self._times, self._refines = Term(norm.matrix, True).times if accurate else plain, accurate
        self._T, self._norm, self._manager = model.T, norm, manager
        self.Z, self._done = TallMatrix(model.size), 0
        self._loads = [side.mapped(self.coordinates) for side in (model.B, model.Ct)]
        #: The coordinates of each term times the basis, and of each transposed one that differs.
        self._images: dict[tuple[int, bool], Array] = {}

    def admissible(self, block: Array) -> Array:
        return self._norm.solve(self._norm.matrix @ block)

    def residuals(self, basis: GalerkinBasis) -> tuple[Residual, Residual]:
        keys = [(j, False) for j in range(len(basis.terms))]
        keys += [(j, True) for j, term in enumerate(basis.terms) if not term.is_symmetric]
        for _, block in basis.V.blocks(self._done, _WIDTH):
            self._manager.require(48 * block.size * len(keys), "the residuals of the basis")
            products = [basis.terms[j].times(block, dual) for j, dual in keys]
            found = self.coordinates(np.asfortranarray(np.hstack(products)))
            for key, new in zip(keys, np.hsplit(found, len(keys)), strict=True):
                known = self._images.get(key, np.zeros((0, 0)))
                self._images[key] = np.hstack([padded(known, len(new)), new])
        self._done, rows = basis.size, self.Z.columns
        images = {key: padded(X, rows) for key, X in self._images.items()}
        primal, dual = (
            Residual(
                loads.mapped(lambda X: padded(X, rows)),
                replace(
                    self._T,
                    matrices=tuple(
                        images.get((j, side), images[j, False]) for j in range(len(basis.terms))
                    ),
                ),
            )
            for side, loads in zip((False, True), self._loads, strict=True)
        )
        return primal, dual

    def coordinates(self, columns: Array) -> Array:
        """Extends Z so that it holds these columns' representers, and returns Zᵀ·columns."""
        Z = self.Z
        known = Z.inner(columns)
        # Solving for what is new alone keeps the error of the solve small beside that.
        new = self._norm.solve(rest := columns - self._times(Z.times(known)))
        if self._refines:
            new += self._norm.solve(rest - self._times(new))
        new = self._orthonormal(new, np.linalg.norm(known, axis=0))
        if self._norm.is_multiplier.any():  # the normalisation has magnified their violations
            new = self._norm.solve(self._times(new))
        for _ in range(2 if new.shape[1] else 0):
            new = Z.times(-Z.inner(self._times(new)), new)
            values, vectors = la.eigh(product(new.T, self._times(new)))
            new = product(new, vectors[:, values > _NEW] / np.sqrt(values[values > _NEW]))
            if values[0] > 0.5 or not new.shape[1]:
                break
        Z.append(new)
        return np.vstack([known, product(new.T, columns)])

    def _orthonormal(self, block: Array, known: Array) -> Array:
        """Gram–Schmidt within the block, twice for each column."""
        count = 0
        block, images = np.asfortranarray(block), np.empty(block.shape, order="F")
        for j in range(block.shape[1]):
            column, size = block[:, j], known[j]
            for _ in range(2):
                weights = images[:, :count].T @ column
                column, size = column - block[:, :count] @ weights, np.hypot(size, la.norm(weights))
            length = np.sqrt(abs(column @ (image := self._times(column[:, None])[:, 0])))
            if length > _DEPENDENT * size:
                block[:, count], images[:, count] = column / length, image / length
                count += 1
        return block[:, :count]
