"""Balanced truncation, by the square-root or the balancing-free square-root method."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array
from sparsemor.equations.tall import orthonormalise
from sparsemor.reduction.factors import Approximations, Factors, stored_order
from sparsemor.reduction.options import Options
from sparsemor.reduction.parts import Piece, project


class BalancedTruncation(Approximations):
    """Both kinds of bases are nested, so each lower order is a leading block of one projection."""

    bounded = True

    def __init__(self, factors: Factors, options: Options) -> None:
        U, self.hsv, Vt = singular_triples(factors.hankel)
        self.max_order = stored_order(self.hsv, factors, options.target.order_for(self.hsv))
        self.max_order = min(self.max_order, factors.pencil.finite_size or factors.pencil.size)
        weights = 1 / np.sqrt(self.hsv[: self.max_order])
        self._U, self._V = U[:, : self.max_order] * weights, Vt[: self.max_order].T * weights
        self._factors = factors if factors.proved else None
        left, right = factors.left.times(self._U), factors.right.times(self._V)
        self._largest = project(factors.pencil, factors.B, factors.C, left, right)
        self._other = None
        if options.projection == "bfsr":
            self._other = replace(self._largest, projection="sr")
            left, right = (orthonormalise(X.copy(order="F")) for X in (left, right))
            self._largest = project(factors.pencil, factors.B, factors.C, left, right)

    def tail(self, order: int) -> float:
        return 2 * float(self.hsv[order:].sum())

    def piece(self, order: int) -> Piece:
        return self._largest.leading(order)

    def others(self, order: int) -> Iterator[Piece]:
        if self._other is not None:
            yield replace(self._other.leading(order), projection="sr")
        if (factors := self._factors) is not None and (normal := factors.input_normal) is not None:
            # An orthonormal basis in which each vector is slower than the one before it.
            V = self._V[:, :order] * np.sqrt(self.hsv[:order])
            rates = np.abs(normal.A - factors.discrete * np.eye(normal.order))
            rates = np.sqrt(
                np.tril(rates * rates.T, -1).sum(axis=1) + np.triu(rates * rates.T).sum(axis=1)
            )
            rotation = la.qr(V.T * np.sqrt(rates), pivoting=True)[0] if order else V[:0]
            U, V = self._U[:, :order] / np.sqrt(self.hsv[:order]) @ rotation, V @ rotation
            A = V.T @ (normal.A - factors.discrete * np.eye(normal.order)) @ V
            yield Piece(
                np.eye(order), A + factors.discrete * np.eye(order), V.T @ normal.B, normal.C @ V,
                factors.left.times(U), factors.right.times(V), projection="graded",
            )  # fmt: skip


def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, by the slower driver if the fast one fails."""
    try:
        U, values, Vt = la.svd(matrix, full_matrices=False)
    except la.LinAlgError:
        U, values, Vt = la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, values, Vt
