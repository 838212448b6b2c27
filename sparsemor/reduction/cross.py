"""Balancing-free reduction from the ordered real Schur form of the cross Gramian (Lin)."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, spectral_norm
from sparsemor.equations.tall import TallFactor, orthonormalise
from sparsemor.errors import NumericalError
from sparsemor.reduction.balanced import BalancedTruncation
from sparsemor.reduction.factors import Approximations, Factors, stored_order
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.parts import Piece, project
from sparsemor.reduction.standard import StandardModel

_SYMMETRY = 1e-9  # a transfer function that is symmetric to this share of its size is symmetric


class CrossGramianReduction(Approximations):
    """With X = Z Yᵀ, the nonzero eigenvalues of X E are those of Yᵀ E Z.

    `magnitudes` are theirs. They are the Hankel values, and give a bound, only if G = Gᵀ.
    """

    def __init__(self, factors: Factors, options: Options) -> None:
        self.hsv = la.svdvals(factors.hankel) if factors.hankel.size else np.zeros(0)
        self.bounded = _is_symmetric(factors)
        if factors.proved:
            factors = _paired(factors, options)
        H = factors.hankel
        self.magnitudes = np.sort(np.abs(la.eigvals(H)))[::-1] if H.size else self.hsv
        self.max_order = stored_order(
            self.magnitudes, factors, options.target.order_for(self.magnitudes)
        )
        forms = [_ordered_schur(matrix, self.max_order) for matrix in (H, H.T)]
        self._cuts = _common_cuts(forms[0][0], forms[1][0], self.max_order)
        self.max_order = max(self._cuts)
        right = orthonormalise(factors.right.times(forms[0][1][:, : self.max_order]))
        left = orthonormalise(factors.left.times(forms[1][1][:, : self.max_order]))
        self._largest = project(factors.pencil, factors.B, factors.C, left, right)

    def tail(self, order: int) -> float:
        return 2 * float((self.hsv if self.bounded else self.magnitudes)[order:].sum())

    def piece(self, order: int) -> Piece | None:
        return self._largest.leading(order) if order in self._cuts else None


def _is_symmetric(factors: Factors) -> bool:
    size = max((spectral_norm(sample.value) for sample in factors.samples), default=0.0)
    return all(
        spectral_norm(sample.value - sample.value.T) <= _SYMMETRY * size + 2 * sample.slack
        for sample in factors.samples
        if np.isfinite(sample.slack)
    )


def _paired(factors: Factors, options: Options) -> Factors:
    """Dense factors come unpaired, so solve the Sylvester equation of the balanced model."""
    everything = replace(options, projection="sr", target=Target(order=len(factors.hankel)))
    balanced = BalancedTruncation(factors, everything)
    piece = balanced.piece(balanced.max_order)
    assert piece.left is not None and piece.right is not None
    model = StandardModel.of(piece).in_continuous_time(factors.discrete)
    X = la.solve_sylvester(model.A, model.A, -model.B @ model.C) if piece.order else piece.A
    left = np.linalg.solve(piece.E, piece.left.T).T
    return replace(
        factors, left=TallFactor.of(left), right=TallFactor.of(piece.right @ X), hankel=X
    )


def _ordered_schur(matrix: Array, count: int) -> tuple[Array, Array]:
    """A real Schur form with the `count` largest eigenvalues first, by magnitude."""
    if not matrix.size:
        return matrix, matrix
    T, U = la.schur(matrix)
    position = 0
    while position < count:
        # Both diagonal entries of a 2×2 block are the real part of its pair.
        sizes = T.diagonal() ** 2
        pairs = np.flatnonzero(T.diagonal(-1))
        sizes[pairs] -= T.diagonal(-1)[pairs] * T.diagonal(1)[pairs]
        sizes[pairs + 1] = -1
        largest = position + int(np.argmax(sizes[position:]))
        if largest > position:
            T, U, failed = la.lapack.dtrexc(T, U, largest + 1, position + 1)
            if failed:
                raise NumericalError("The cross Gramian's eigenvalues cannot be ordered. Use 'bt'.")
        position += 2 if position + 1 < len(T) and T[position + 1, position] else 1
    return T, U


def _common_cuts(one: Array, other: Array, most: int) -> set[int]:
    """The orders at which neither form splits a pair, and both lead with the same eigenvalues."""
    cuts = {0}
    mismatch = np.cumsum(one.diagonal() - other.diagonal())
    for order in range(1, most + 1):
        whole = order == len(one) or not (one[order, order - 1] or other[order, order - 1])
        block = one[max(order - 2, 0) : order, max(order - 2, 0) : order]
        last = abs(block[-1, -1]) + np.sqrt(abs(block[0, -1] * block[-1, 0]))
        if whole and abs(mismatch[order - 1]) <= 0.5 * last:
            cuts.add(order)
    return cuts
