"""Removes the units from equations and unknowns, and keeps the way back."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator

from sparsemor._util.arrays import EPS, Array, Matrix, Sparse, entry_rows, row_maxima
from sparsemor.pencils.preprocess.pairing import pair_rows, positive

# Tuned: a model whose scale factors would span less than this is left as it is.
_WELL_SCALED = 64.0
# Tuned: the most sweeps of the equilibration.
_SWEEPS = 30
# Tuned: a sum that cancels to this fraction of its terms is taken as zero.
CANCELLED = 256 * EPS
# Derived: rounding the entries of M and the product lᵀM r leaves about this fraction of |l|ᵀ|M||r|.
# A rank decision that drops no more changes the model no more than storing its entries has.
ROUNDED_FORM = 2 * EPS


class Mixing(IntEnum):
    """Where rows or columns are summed, what is taken as the zero that it stands for."""

    NONE = 0
    #: An entry that is rounding beside its own terms.
    EXACT = 1
    #: An entry that is rounding beside the largest, as the tails of the vectors were cut.
    CUT = 2


@dataclass(frozen=True)
class Coordinates:
    """The map from a working pencil (Lᵀ E R, Lᵀ A R) to the user's; None is the identity."""

    left: Sparse | None = None
    right: Sparse | None = None
    mixing: Mixing = Mixing.NONE
    #: The decisions behind this map that took more than rounding as zero, in words.
    rank_decisions: tuple[str, ...] = ()

    @property
    def T(self) -> "Coordinates":
        return replace(self, left=self.right, right=self.left)

    def matrix(self, matrix: Sparse) -> Sparse:
        result = sp.csr_array(self.outputs(self.inputs(matrix)))
        result.sort_indices()
        return result

    def inputs(self, B: Matrix) -> Matrix:
        return B if self.left is None else self._product(sp.csr_array(self.left.T), B)

    def outputs(self, C: Matrix) -> Matrix:
        return C if self.right is None else self._product(C, self.right)

    def _product(self, X: Matrix, Y: Matrix) -> Matrix:
        product = X @ Y
        if not self.mixing:
            return product
        terms = abs(X) @ abs(Y)
        if self.mixing is Mixing.CUT and not sp.issparse(terms):
            terms = terms.max(axis=int(sp.issparse(Y)), keepdims=True)
        elif self.mixing is Mixing.CUT:
            terms = terms.sign() * terms.max()
        kept = abs(product) - CANCELLED * terms > 0
        return product.multiply(kept).tocsr() if sp.issparse(product) else product * kept

    def lift_left(self, W: Array) -> Array:
        return W if self.left is None else np.asarray(self.left @ W)

    def lift_right(self, V: Array) -> Array:
        return V if self.right is None else np.asarray(self.right @ V)

    def congruence(self, size: int) -> Array:
        """The row scales under which what was symmetric for the user is so again."""
        left, right = (
            np.ones(size) if M is None else row_maxima(sp.csr_array(M.T))
            for M in (self.left, self.right)
        )
        return np.asarray(right / left)

    def digest(self) -> str:
        """A short checksum, by which a checkpoint knows that it is in these coordinates."""
        parts = [sp.coo_array(M) for M in (self.left, self.right) if M is not None]
        sums = [
            np.sum((M.row + 1.0) * (M.col % 89 + 1) * (np.frexp(M.data)[1] + 2000) % 9973)
            for M in parts
        ]
        return "-".join(f"{int(total):x}" for total in sums) or "none"

    def then(self, inner: "Coordinates") -> "Coordinates":
        def chain(outer: Sparse | None, other: Sparse | None) -> Sparse | None:
            if outer is None or other is None:
                return other if outer is None else outer
            if sp.issparse(outer) and sp.issparse(other):
                return outer @ other
            return aslinearoperator(outer) @ aslinearoperator(other)

        left, right = chain(self.left, inner.left), chain(self.right, inner.right)
        decisions = self.rank_decisions + inner.rank_decisions
        return Coordinates(left, right, max(self.mixing, inner.mixing), decisions)


def selection(size: int, positions: Array) -> Sparse:
    """The columns of the identity at these positions."""
    return sp.eye_array(size, format="csc")[:, positions].tocsr()


def typical_rate(E: Sparse, A: Sparse) -> float:
    """A frequency at which sE and A are about equally large."""
    rows_E, rows_A = row_maxima(E), row_maxima(A)
    return _rate(rows_E, rows_A)


def _rate(rows_E: Array, rows_A: Array) -> float:
    both = (rows_E > 0) & (rows_A > 0)
    if both.any():
        return float(np.exp(np.mean(np.log(rows_A[both] / rows_E[both]))))
    return float(rows_A.max(initial=0) / rows_E.max()) or 1.0 if rows_E.any() else 1.0


def equilibrate(E: Sparse, A: Sparse, first_release: bool = False) -> Coordinates:
    """A row order and power-of-two scalings that give E a unit diagonal and balance A.

    Checkpoints of format 1 are in the coordinates of the `first_release`.
    """
    order, paired = pair_rows(E, A, first_release)
    reordered = not np.array_equal(order, np.arange(len(order)))
    pairing = Coordinates(selection(len(order), order) if reordered else None)
    if reordered:
        E, A = E[order], A[order]
    return pairing.then(power_scaling(*_balance(E, A, paired) or ()))


def equilibrate_evenly(E: Sparse, A: Sparse) -> Coordinates:
    """Power-of-two scalings that give sE − A rows and columns of one size at a typical s."""
    return power_scaling(*_balance(E, A, np.zeros(A.shape[0], dtype=bool)) or ())


def power_scaling(*scales: Array) -> Coordinates:
    """Row and column scales, rounded to powers of two so that they round no entry."""
    powers = (np.exp2(np.round(np.log2(scale))) for scale in scales)
    return Coordinates(*(sp.diags_array(power, format="csr") for power in powers))


def _balance(E: Sparse, A: Sparse, paired: Array) -> tuple[Array, Array] | None:
    """Row and column scales, or None if the pencil needs none.

    A paired row and column keep E's diagonal at one, and trade scale until their off-diagonal
    sums agree (Osborne). The others are each scaled to unit sum (Sinkhorn).
    """
    E, A = abs(E), abs(A)
    diagonal_E, diagonal_A = E.diagonal(), A.diagonal()
    rows = 1 / np.sqrt(np.where(paired, diagonal_E, 1.0))
    columns = rows.copy()
    for sweep in range(_SWEEPS):
        row_E, row_A = rows * (E @ columns), rows * (A @ columns)
        rate = _rate(row_E, row_A)
        row_sums = positive(row_E + row_A / rate)
        column_sums = positive(columns * (E.T @ rows + A.T @ rows / rate))
        # Most of the diagonal is taken out; what stays keeps one-way couplings from vanishing.
        own = 0.99 * rows * columns * (diagonal_E + diagonal_A / rate)
        with np.errstate(invalid="ignore", divide="ignore"):
            trade = np.sqrt(np.sqrt((column_sums - own) / (row_sums - own)))
        row_step = np.where(paired, trade, 1 / np.sqrt(row_sums))
        column_step = np.where(paired, 1 / trade, 1 / np.sqrt(column_sums))
        rows, columns = rows * row_step, columns * column_step
        if sweep == 0 and max(s.max() / s.min() for s in (rows, columns)) ** 2 < _WELL_SCALED:
            return None
        if sweep == 0 and (rest := _without_one_way(E, A, paired, rate)) is not None:
            return _balance(*rest, paired)
        if max(row_step.max(), column_step.max(), 1 / row_step.min(), 1 / column_step.min()) < 1.05:
            break
    return rows, columns


def _without_one_way(
    E: Sparse, A: Sparse, paired: Array, rate: float
) -> tuple[Sparse, Sparse] | None:
    """|E| and |A| less the moderate couplings that lie on no cycle; None if there are none.

    Nothing pulls against such a coupling, so balancing would shrink it without end. Along a
    cascade or a delay line, that spreads B and C over more decades than a number has digits.
    """
    count, groups = connected_components(A + E, connection="strong")
    if count == 1:
        return None
    sizes = np.sqrt(np.where(paired, E.diagonal(), 0.0))  # zero keeps a constraint's entries
    parts = []
    for matrix, unit in ((E, 1.0), (A, rate)):
        rows, columns = entry_rows(matrix), matrix.indices
        moderate = matrix.data <= _WELL_SCALED * unit * sizes[rows] * sizes[columns]
        part = matrix.copy()
        part.data[moderate & (groups[rows] != groups[columns])] = 0
        part.eliminate_zeros()
        parts.append(part)
    return None if parts[0].nnz + parts[1].nnz == E.nnz + A.nnz else (parts[0], parts[1])
