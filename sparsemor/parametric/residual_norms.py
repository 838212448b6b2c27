"""Small matrices that give the norm in P⁻¹ of any combination of some large columns.

They are the triangle of a QR decomposition in that inner product. A Gram matrix would lose half the
digits, and with them the residuals of a model whose time constants span many decades.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, times_columns
from sparsemor.equations.tall import TallMatrix
from sparsemor.parametric.coercivity import Norm
from sparsemor.solvers.runtime.products import product

# Tuned just above the rounding of the products: less than this fraction of a column is dropped.
_DEPENDENT = 16 * EPS
#: Derived: what is dropped of a column, plus the rounding of its coordinates.
COLUMN_ERROR = _DEPENDENT + 8 * EPS
_NEW = 0.01  # tuned: a unit vector with a smaller squared norm after a second pass was rounding


class ResidualSpace:
    """A basis Z of the columns' Riesz representers P⁻¹·column, with ZᵀP Z = I."""

    def __init__(self, norm: Norm) -> None:
        self._norm, self.Z = norm, TallMatrix(norm.matrix.shape[0])

    def coordinates(self, columns: Array) -> Array:
        """Extends Z so that it holds these columns' representers, and returns Zᵀ·columns."""
        P, Z = self._norm.matrix, self.Z
        known = Z.inner(columns)
        # Solving for what is new alone keeps the error of the solve small beside that.
        new = self._norm.solve(columns - times_columns(P, Z.times(known)))
        new = self._orthonormal(new, np.linalg.norm(known, axis=0))
        if self._norm.is_multiplier.any():  # the normalisation has magnified their violations
            new = self._norm.solve(times_columns(P, new))
        for _ in range(2 if new.shape[1] else 0):
            new = Z.times(-Z.inner(times_columns(P, new)), new)
            values, vectors = la.eigh(product(new.T, times_columns(P, new)))
            new = product(new, vectors[:, values > _NEW] / np.sqrt(values[values > _NEW]))
            if values[0] > 0.5 or not new.shape[1]:
                break
        Z.append(new)
        return np.vstack([known, product(new.T, columns)])

    def _orthonormal(self, block: Array, known: Array) -> Array:
        """Gram–Schmidt within the block, twice for each column."""
        P, count = self._norm.matrix, 0
        block, images = np.asfortranarray(block), np.empty(block.shape, order="F")
        for j in range(block.shape[1]):
            column, size = block[:, j], known[j]
            for _ in range(2):
                weights = images[:, :count].T @ column
                column, size = column - block[:, :count] @ weights, np.hypot(size, la.norm(weights))
            length = np.sqrt(abs(column @ (image := P @ column)))
            if length > _DEPENDENT * size:
                block[:, count], images[:, count] = column / length, image / length
                count += 1
        return block[:, :count]
