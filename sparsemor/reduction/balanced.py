"""Balanced truncation, by the square-root or the balancing-free square-root method."""

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array
from sparsemor.equations.tall import orthonormalise
from sparsemor.reduction.factors import Factors, stored_order
from sparsemor.reduction.options import Options
from sparsemor.reduction.parts import Piece, project


class BalancedTruncation:
    """Both kinds of bases are nested, so each lower order is a leading block of one projection."""

    bounded = True

    def __init__(self, factors: Factors, options: Options) -> None:
        U, self.hsv, Vt = singular_triples(factors.hankel)
        self.max_order = stored_order(self.hsv, factors, options.target.order_for(self.hsv))
        weights = 1 / np.sqrt(self.hsv[: self.max_order])
        left = factors.left.times(U[:, : self.max_order] * weights)
        right = factors.right.times(Vt[: self.max_order].T * weights)
        if options.projection == "bfsr":
            left, right = orthonormalise(left), orthonormalise(right)
        self._largest = project(factors.pencil, factors.B, factors.C, left, right)

    def tail(self, order: int) -> float:
        return 2 * float(self.hsv[order:].sum())

    def piece(self, order: int) -> Piece:
        return self._largest.leading(order)


def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, by the slower driver if the fast one fails."""
    try:
        U, values, Vt = la.svd(matrix, full_matrices=False)
    except la.LinAlgError:
        U, values, Vt = la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, values, Vt
