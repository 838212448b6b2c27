"""Gramians as sums over points of the stability boundary."""

import numpy as np

from sparsemor._util.arrays import Array, qr_triangle
from sparsemor._util.domain import Domain


def trapezoid_weights(points: Array, domain: Domain) -> Array:
    """The weights of rising points. For a real function, each stands for its conjugate too."""
    places = np.unwrap(np.angle(points)) if domain.discrete else points.imag
    return np.asarray(np.abs(np.gradient(places)) / np.pi / (2 if domain.is_complex else 1))


def gramian_factor(states: Array, weights: Array, is_real: bool = True) -> Array:
    """A square factor of Σ weight·x xᴴ over the blocks x of a stack, or of its real part."""
    rows = (states * np.sqrt(weights)[:, None, None]).swapaxes(1, 2).reshape(-1, states.shape[1])
    return qr_triangle(np.vstack([rows.real, rows.imag]) if is_real else rows).T
