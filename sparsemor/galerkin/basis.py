"""One real orthonormal basis, and the Galerkin projections of some sparse matrices on it."""

import secrets
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, singular_triples
from sparsemor._util.rows import rows_of
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.equations.saved_columns import lasting_columns, restored_columns
from sparsemor.equations.tall import TallMatrix
from sparsemor.galerkin.products import Term
from sparsemor.solvers.runtime.products import product

# Tuned on the rotor and the waveguide: a new direction below this fraction of its vector is an
# error of the solve. Leaving it out changes the basis, and never the model or its bound.
_DEPENDENT = 1e-12
_WIDTH = 16  # tuned to the cache: the columns that are multiplied at a time


class GalerkinBasis:
    """The basis V is real, so that the projections keep symmetry and definiteness.

    With distributed matrices, V and every other block hold this rank's rows.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.rows = terms, rows_of(terms[0].matrix)
        self.V = TallMatrix(self.rows.count)
        self._projections = [np.zeros((0, 0), term.matrix.dtype) for term in terms]
        #: For each matrix M and each projected column v, the larger of ‖M v‖ and ‖Mᵀv‖.
        self.norms = np.zeros((len(terms), 0))

    @property
    def size(self) -> int:
        return self.V.columns

    def state(self) -> list[Lasting]:
        """The columns for a checkpoint, which writes each of them once."""
        blocks: list[Lasting] = lasting_columns(self.V)["Z"]
        return blocks

    def restore(self, blocks: list[Array]) -> None:
        self.V = restored_columns(self.V.rows, {"name": secrets.token_hex(6), "Z": blocks})

    def times(self, coefficients: Array) -> Array:
        """V @ coefficients. Coefficients from when the basis was smaller are taken too."""
        coefficients = padded(coefficients, self.size)
        if coefficients.dtype.kind != "c":
            return self.V.times(coefficients)
        return _joined(self.V.times(_parts(coefficients)))

    def inner(self, X: Array) -> Array:
        """Vᵀ X."""
        if X.dtype.kind == "c":
            return _joined(self.inner(_parts(X)))
        return np.asarray(self.rows.sum(self.V.inner(X)))

    def absorb(self, X: Array) -> Array:
        """Extends V by the real and imaginary parts of X, and returns X's coefficients.

        This is block classical Gram–Schmidt, applied twice, with a rank-revealing step between.
        """
        rows, is_complex = self.rows, X.dtype.kind == "c"
        norms = rows.norm(X) + 1e-300
        block = np.asfortranarray(_parts(X / norms) if is_complex else X / norms)
        known = self.inner(block)
        block = self.V.times(-known, block)
        _, values, Vt = singular_triples(rows.triangle(block))
        count = min(int(np.count_nonzero(values > _DEPENDENT)), rows.size - self.size)
        new = product(block, Vt[:count].T / values[:count])
        new = self.V.times(-self.inner(new), new)
        if count:
            new = product(new, la.inv(la.cholesky(rows.sum(product(new.T, new)))))
        self.V.append(new)
        coefficients = np.vstack([known, rows.sum(product(new.T, block))])
        return np.asarray((_joined(coefficients) if is_complex else coefficients) * norms)

    def projections(self) -> list[Array]:
        """Vᵀ M V for each matrix M. Only the new rows and columns are computed."""
        done, size = len(self._projections[0]), self.size
        grown = [np.pad(P, (0, size - done)) for P in self._projections]
        self.norms = np.pad(self.norms, [(0, 0), (0, size - done)])
        for columns, block in self.V.blocks(done, _WIDTH):
            block = np.ascontiguousarray(block)
            for P, norms, term in zip(grown, self.norms, self.terms, strict=True):
                for transposed in (False,) if term.is_symmetric else (False, True):
                    image = term.times(block, transposed)
                    sizes, entries = self.rows.norm(image), self.inner(image)
                    norms[columns] = np.maximum(norms[columns], sizes)
                    if not transposed:
                        P[:, columns] = entries
                P[columns, :done] = entries[:done].T
        self._projections = grown
        return grown


def padded(coefficients: Array, rows: int) -> Array:
    """The same vectors in a basis that has grown to this size."""
    return np.pad(coefficients, [(0, rows - len(coefficients)), (0, 0)])


def _parts(X: Array) -> Array:
    both = np.empty((len(X), 2 * X.shape[1]), order="F")
    both[:, : X.shape[1]], both[:, X.shape[1] :] = X.real, X.imag
    return both


def _joined(parts: Array) -> Array:
    real, imaginary = np.hsplit(parts, 2)
    return np.asarray(real + 1j * imaginary)
