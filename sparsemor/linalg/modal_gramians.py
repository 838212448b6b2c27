"""Gramian factors of a small model from its eigenvectors, where those are well conditioned."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, qr_triangle

# Tuned on chains and beams with dashpots: the largest condition number of an eigenvalue.
_WELL_CONDITIONED = 1e3


def modal_factors(A: Array, B: Array, C: Array) -> tuple[Array, Array] | None:
    """Real factors of both Gramians of x′ = A x + B u, y = C x; None if the modes do not serve."""
    poles, X = np.linalg.eig(A)
    try:
        Y = np.linalg.inv(X)
    except la.LinAlgError:
        return None
    if not (la.norm(Y, axis=1).max() <= _WELL_CONDITIONED and poles.real.max() < 0):
        return None
    return _real_factor(poles, X, Y @ B), _real_factor(poles, Y.T, (C @ X).T)


def _real_factor(poles: Array, vectors: Array, loads: Array) -> Array:
    """Hammarling's method for a diagonal matrix, with the largest diagonal entry as the pivot."""
    W, columns = loads + 0j, []
    weights = la.norm(vectors, axis=0) ** 2 / (-2 * poles.real)
    least = EPS**2 * (weights * la.norm(W, axis=1) ** 2).max()
    for _ in poles:
        sizes = weights * (np.abs(W) ** 2).sum(axis=1)
        if not sizes[k := int(sizes.argmax())] > least:
            break
        direction, rate = W[k] / la.norm(W[k]), -2 * poles[k].real
        columns.append(-np.sqrt(rate) * (W @ direction.conj()) / (poles + poles[k].conj()))
        W -= np.sqrt(rate) * np.outer(columns[-1], direction)
        W[k] = 0
    Z = vectors @ np.reshape(columns, (-1, len(poles))).T
    return qr_triangle(np.vstack([Z.real.T, Z.imag.T])).T
