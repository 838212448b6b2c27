"""Balanced truncation with very many outputs, from the controllability Gramian's factor alone.

The observability Gramian Y Yᵀ has no low-rank factor, but only Yᵀ E Z, Yᵀ A Z and Yᵀ B are
needed (Benner and Schneider). Those have no more independent rows than columns.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, dense
from sparsemor.equations.tall import orthonormalise
from sparsemor.reduction.balanced import singular_triples
from sparsemor.reduction.factors import Approximations, Factors, stored_order
from sparsemor.reduction.options import Options
from sparsemor.reduction.parts import Piece


@dataclass(frozen=True, kw_only=True)
class OneSidedFactors(Factors):
    """The controllability factor is right @ mixing. `dynamics` is YᵀA and `inputs` YᵀB on it."""

    mixing: Array
    dynamics: Array
    inputs: Array


class ManyTerminalTruncation(Approximations):
    """There is a right basis, but no left one: that would take solves of its own."""

    bounded = True

    def __init__(self, factors: Factors, options: Options) -> None:
        assert isinstance(factors, OneSidedFactors)
        U, self.hsv, Vt = singular_triples(factors.hankel)
        self.max_order = stored_order(self.hsv, factors, options.target.order_for(self.hsv))
        # Values far below the allowance belong to the error of Z, not to the system.
        resolved = int(np.count_nonzero(self.hsv > 1e-5 * factors.allowance))
        self.max_order = min(
            self.max_order, resolved, factors.pencil.finite_size or factors.pencil.size
        )
        weights = 1 / np.sqrt(self.hsv[: self.max_order])
        U, V = U[:, : self.max_order] * weights, Vt[: self.max_order].T * weights
        E, A = np.eye(self.max_order), U.T @ factors.dynamics @ V
        right = factors.right.times(factors.mixing @ V)
        if options.projection == "bfsr":
            right = orthonormalise(right)
            triangle = np.triu((factors.right.inner(right).T @ factors.mixing) @ V)
            E = la.solve_triangular(triangle, E) if self.max_order else E
            A = A @ E
        C = np.empty((factors.C.shape[0], self.max_order), order="F")
        for j in range(self.max_order):
            C[:, j] = dense(factors.C @ right[:, j])
        self._largest = Piece(E, A, U.T @ factors.inputs, C, None, right)

    def tail(self, order: int) -> float:
        return 2 * float(self.hsv[order:].sum())

    def piece(self, order: int) -> Piece:
        return self._largest.leading(order)
