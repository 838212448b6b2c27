"""The norms of the residuals from a Gram matrix, which needs no vector of length n stored."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor.affine import Affine, AffineModel
from sparsemor.galerkin.basis import GalerkinBasis
from sparsemor.galerkin.products import Term
from sparsemor.parametric.loose.norm import LooseNorm
from sparsemor.parametric.loose.preconditioning import Preconditioning
from sparsemor.parametric.projection import Residual
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import sparse_product

_WIDTH = 8  # tuned: the basis vectors whose products are held at a time
_ROUNDING = 8 * EPS  # derived: of the diagonal, for each quadratic form of a Gram matrix


class GramNorms:
    """`ResidualNorms` from the Gram matrix of the loads and of each term times the basis.

    A Gram matrix holds half the digits of a norm, which allows an rtol of about 1e-7.
    """

    def __init__(
        self,
        model: AffineModel,
        terms: list[Term],
        norm: LooseNorm,
        space: Preconditioning,
        manager: SolverManager,
    ) -> None:
        self._model, self._norm, self._space, self._manager = model, norm, space, manager
        #: The matrices whose products are formed. For each side, `_mixtures` has a column for each
        #: matrix of T, which is that combination of them.
        self._own = [term.matrix for term in terms]
        self._own += [term.matrix.T for term in terms if not term.is_symmetric]
        places = np.arange(len(terms))
        is_skew = np.array([not term.is_symmetric for term in terms])
        mirrored = np.where(is_skew, len(terms) - 1 + np.cumsum(is_skew), places)
        self._mixtures = [np.eye(len(self._own))[:, side] for side in (places, mirrored)]
        self._transposes = [self._own[j] for j in (*mirrored, *places[is_skew])]
        if norm.rayleigh is not None:  # D = αM + βK
            self._own = self._transposes = self._own[::2]
            self._mixtures = [np.array([[1, norm.rayleigh[1], 0], [0, norm.rayleigh[0], 1]])] * 2
        sides = (model.B,) if model.is_collocated else (model.B, model.Ct)
        self._loads = np.hstack([X for side in sides for X in side.matrices])
        #: The columns are the loads, and then the products of the own matrices with each vector.
        self._gram = model.rows.sum(self._loads.T @ self._solved(self._loads))

    def admissible(self, block: Array) -> Array:
        return np.column_stack([self._space.projected(np.array(x)) for x in block.T])

    def _solved(self, block: Array) -> Array:
        with self._manager.timed():
            return np.array([self._norm.inverse(np.ascontiguousarray(x)) for x in block.T]).T

    def residuals(self, basis: GalerkinBasis) -> tuple[Residual, Residual]:
        loads, count = self._loads.shape[1], len(self._own)
        self._extend(basis)
        sizes = np.sqrt(np.abs(self._gram.diagonal())) + 1e-150
        values, vectors = la.eigh(self._gram / sizes / sizes[:, None])
        floor = _ROUNDING * values[-1] - min(values[0], 0.0)
        factor = np.sqrt(values + floor)[:, None] * vectors.T * sizes
        images = factor[:, loads:].reshape(len(factor), basis.size, count)
        width = sum(X.shape[1] for X in self._model.Ct.matrices)
        blocks = factor[:, :loads], factor[:, loads - width : loads]
        sides = zip((self._model.B, self._model.Ct), blocks, self._mixtures, strict=True)
        primal, dual = (
            Residual(
                _split_like(side, block),
                replace(self._model.T, matrices=tuple(np.moveaxis(images @ mixture, 2, 0).copy())),
            )
            for side, block, mixture in sides
        )
        return primal, dual

    def _extend(self, basis: GalerkinBasis) -> None:
        loads, count = self._loads.shape[1], len(self._own)
        done = (len(self._gram) - loads) // count
        self._gram = gram = np.pad(self._gram, (0, (basis.size - done) * count))
        for columns, block in basis.V.blocks(done, _WIDTH):
            for j, matrix in enumerate(self._own):
                solved = self._solved(sparse_product(matrix, block))
                images = [basis.inner(sparse_product(X, solved)) for X in self._transposes]
                products = np.stack(images, axis=1).reshape(-1, block.shape[1])
                entries = np.vstack([self._model.rows.sum(self._loads.T @ solved), products])
                places = loads + count * np.arange(columns.start, columns.stop) + j
                gram[:, places], gram[places] = entries, entries.T


def _split_like(side: Affine, block: Array) -> Affine:
    """The leading columns of the block, in the shapes of this side's terms."""
    ends = np.cumsum([X.shape[1] for X in side.matrices])
    return replace(side, matrices=tuple(np.hsplit(block, ends)[:-1]))
