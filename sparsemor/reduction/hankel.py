"""Optimal Hankel-norm approximation of descriptor systems (Glover; Benner and Werner)."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, spectral_norm
from sparsemor.domain import Domain
from sparsemor.reduction.balanced import BalancedTruncation
from sparsemor.reduction.factors import Approximations, Factors
from sparsemor.reduction.options import Options
from sparsemor.reduction.parts import Piece
from sparsemor.reduction.standard import StandardModel

# Values this close count as one multiple value. Treating them so costs an error of their distance,
# and not doing so one of the rounding error over their distance.
_CLUSTER = 1e-7


class HankelApproximation(Approximations):
    """Works on a balanced truncation: the minimal one, or a shorter one if that is asked for."""

    bounded = True

    def __init__(self, factors: Factors, options: Options) -> None:
        truncation = BalancedTruncation(factors, replace(options, projection="sr"))
        self.hsv, self._discrete = truncation.hsv, factors.discrete
        self._reference = self._stable_truncation(truncation, truncation.max_order)
        start = self._reference
        if options.pretruncation is not None:
            count = np.count_nonzero(self.hsv > options.pretruncation * self.hsv.max(initial=0))
            start = self._stable_truncation(truncation, min(int(count), len(start.A)))
        # Low-rank factors and discrete-time truncation both leave a model only nearly balanced.
        self._model, self._values = start.balanced()
        self.max_order = len(self._values)
        self._pretruncation = truncation.tail(self.max_order)

    def _stable_truncation(self, truncation: BalancedTruncation, order: int) -> StandardModel:
        """The last few states may be rounding errors, and then spoil stability."""
        domain = Domain(1.0 if self._discrete else None)
        while not (domain.margin(truncation.piece(order).poles()) > 0).all():
            order -= 1
        return StandardModel.of(truncation.piece(order)).in_continuous_time(self._discrete)

    def tail(self, order: int) -> float:
        return 2 * float(self._values[order:].sum()) + self._pretruncation

    def piece(self, order: int) -> Piece | None:
        model = self._model
        if order < self.max_order:
            values = self._values
            multiple = (
                np.abs(values - values[order]) <= _CLUSTER * values[order] + 10 * EPS * values[0]
            )
            if multiple[:order].any():
                return None
            model = all_pass_dilation(model, values, multiple).stable_part()
            if len(model.A) != order:
                return None
        R, L = self._reference.minus(model).gramian_factors()
        model = model.back_in_its_time(self._discrete)
        error = spectral_norm(L.T @ R)
        return Piece(np.eye(order), model.A, model.B, model.C, D=model.D, hankel_error=error)


def all_pass_dilation(model: StandardModel, values: Array, multiple: Array) -> StandardModel:
    """The system at distance σ from a balanced one, where `multiple` marks the copies of σ."""
    sigma, rest = values[multiple].mean(), ~multiple
    A, B, C, S = model.A[np.ix_(rest, rest)], model.B[rest], model.C[:, rest], values[rest]
    U = -model.C[:, multiple] @ la.pinv(model.B[multiple].T, rtol=np.sqrt(_CLUSTER) / 100)
    # Γ = Σ² − σ²I is split evenly between the two sides, which keeps the result nearly balanced.
    gap = (S - sigma) * (S + sigma)
    right = 1 / np.sqrt(np.abs(gap))
    left = (np.sign(gap) * right)[:, None]
    return StandardModel(
        left * (sigma**2 * A.T + S[:, None] * A * S - sigma * C.T @ U @ B.T) * right,
        left * (S[:, None] * B + sigma * C.T @ U),
        (C * S + sigma * U @ B.T) * right,
        model.D - sigma * U,
    )
