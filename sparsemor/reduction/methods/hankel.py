"""Optimal Hankel-norm approximation of descriptor systems (Glover; Benner and Werner)."""

from functools import partial

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, spectral_norm
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate, discarded_sums
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel

# Tuned: values this close count as one multiple value. Treating them so costs an error of their
# distance, and not doing so one of the rounding error over their distance.
_CLUSTER = 1e-7


def hankel_approximation(surrogate: Surrogate, options: Options) -> Approximations:
    """Algorithm 1 of Benner and Werner, on the surrogate or on a shorter truncation of it."""
    reference = start = _stable_truncation(surrogate, surrogate.model.order)
    if options.pretruncation is not None:
        count = (surrogate.hsv > options.pretruncation * surrogate.hsv.max(initial=0)).sum()
        start = _stable_truncation(surrogate, min(int(count), len(start.A)))
    # Low-rank factors and discrete-time truncation both leave a model only nearly balanced.
    model, values = start.balanced()
    return Approximations(
        discarded_sums(values) + surrogate.tails[len(values)],
        partial(_approximate, reference, model, values, surrogate.domain.discrete),
    )


def _stable_truncation(surrogate: Surrogate, order: int) -> StandardModel:
    model = surrogate.model.stable_leading(order, surrogate.domain)
    return StandardModel.of(model).in_continuous_time(surrogate.domain.discrete)


def _approximate(
    reference: StandardModel, model: StandardModel, values: Array, discrete: bool, order: int
) -> list[Model]:
    if order < len(values):
        multiple = np.abs(values - values[order]) <= _CLUSTER * values[order] + 10 * EPS * values[0]
        if multiple[:order].any():
            return []
        model = all_pass_dilation(model, values, multiple).stable_part()
        if len(model.A) != order:
            return []
    R, L = reference.minus(model).gramian_factors()
    model, report = model.back_in_its_time(discrete), {"hankel_error": spectral_norm(L.T @ R)}
    return [Model(np.eye(order), model.A, model.B, model.C, D=model.D, report=report)]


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
