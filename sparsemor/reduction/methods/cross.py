"""Balancing-free reduction from the ordered real Schur form of the cross Gramian (Lin)."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, numerical_rank, spectral_norm
from sparsemor.bounds.samples import Sample
from sparsemor.errors import NumericalError
from sparsemor.reduction.methods.balanced import balancing_free
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import GramianFactors, Surrogate, discarded_sums
from sparsemor.statespace.standard import StandardModel

# Tuned: a transfer function that is symmetric to this fraction of its size is symmetric.
_SYMMETRY = 1e-9


def cross_gramian_reduction(surrogate: Surrogate, options: Options) -> Approximations:
    """Lin's Algorithm 4. With X = Z Yᵀ, the nonzero eigenvalues of X E are those of Yᵀ E Z.

    Their magnitudes are the Hankel values, and give a bound, only if G = Gᵀ.
    """
    factors, balanced = surrogate.found(GramianFactors), surrogate.model
    H = _small_cross_gramian(surrogate) if factors is None else factors.hankel
    magnitudes = np.sort(np.abs(la.eigvals(H)))[::-1] if H.size else np.zeros(0)
    most = min(balanced.order, numerical_rank(magnitudes))
    (S, V), (T, U) = _ordered_schur(H, most), _ordered_schur(H.T, most)
    cuts = _common_cuts(S, T, most)
    U, V = U[:, : max(cuts)], V[:, : max(cuts)]
    largest = balanced.projected(U, V) if factors is None else factors.project(U, V)
    bounded = _is_symmetric(surrogate.samples + surrogate.calibration)
    return Approximations(
        discarded_sums(surrogate.hsv if bounded else magnitudes)[: max(cuts) + 1],
        lambda order: [balancing_free(largest, order)] if order in cuts else [],
        bounded,
        {"cross_gramian_magnitudes": magnitudes.tolist()},
        guaranteed=bounded and balanced.B.shape[1] == 1,  # else symmetry was only sampled
    )


def _small_cross_gramian(surrogate: Surrogate) -> Array:
    model = StandardModel.of(surrogate.model).in_continuous_time(surrogate.domain.discrete)
    return la.solve_sylvester(model.A, model.A, -model.B @ model.C) if model.A.size else model.A


def _is_symmetric(samples: list[Sample]) -> bool:
    samples = [sample for sample in samples if np.isfinite(sample.error_margin)]
    size = max((spectral_norm(sample.value) for sample in samples), default=0.0)
    return all(
        spectral_norm(s.value - s.value.T) <= _SYMMETRY * size + 2 * s.error_margin for s in samples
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
