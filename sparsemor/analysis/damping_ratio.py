"""The response of a second-order model whose damping is a ratio, from solves with K + s²M alone.

A mode with the eigenvalue λ responds with f(λ) = 1/(λ + 2ζs√λ + s²). Let μ and −ν be the roots of
that denominator in √λ, both with a positive real part. Partial fractions and the Stieltjes integral
of 1/(√λ + a) give

    f(λ) = 2μ/(μ + ν) · 1/(λ − μ²) + (2/π) ∫ (ν − μ) τ² / ((τ² + μ²)(τ² + ν²)) · 1/(λ + τ²) dτ

over τ > 0. So the damped response is a sum of undamped ones: one at s = iμ, and those at real
s = τ, which all frequencies share. The integral is taken by the trapezoid rule in log τ.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from sparsemor._util.arrays import Array, frobenius

# Derived: the integrand is analytic within arccos ζ of the real axis in log τ, so the rule's error
# is about exp(−2π arccos ζ / step). This step over arccos ζ makes that 1e-9.
_STEP = 2 * np.pi / np.log(1e9)
# Derived: the tails are cut where their estimate changes by less than the error of the rule.
_ACCURACY = 1e-9
# Derived: at the smallest useful step, these nodes span the range of double precision.
_MAX_NODES = 600


class ModalDamping:
    """`undamped(s)` is C (K + s²M)⁻¹B, for any C."""

    def __init__(self, undamped: Callable[[complex], Array], ratio: float) -> None:
        self._ratio, self._step = ratio, _STEP * np.arccos(ratio)
        self._at_node = cache(lambda k: undamped(np.exp(k * self._step)))

    def roots(self, frequency: float) -> tuple[complex, complex]:
        """μ and ν at s = i·frequency."""
        root = complex(abs(frequency) * np.sqrt(1 - self._ratio**2), -frequency * self._ratio)
        return root, root.conjugate()

    def response(self, frequency: float, at_root: Array) -> tuple[Array, float]:
        """The damped response and its error, given the undamped one at s = iμ."""
        if not frequency:
            return at_root, 0.0
        mu, nu = self.roots(frequency)
        value, error = 2 * mu / (mu + nu) * at_root, 0.0
        centre, scale = round(np.log(abs(frequency)) / self._step), frobenius(at_root)
        for first, direction in ((centre, 1), (centre - 1, -1)):
            half, change = self._half_integral(mu, nu, first, direction, scale)
            value, error = value + half, error + change
        return value, error

    def _half_integral(
        self, mu: complex, nu: complex, first: int, direction: int, scale: float
    ) -> tuple[Array, float]:
        """The terms fall geometrically in the end, so the tail is summed from the last ratio."""
        total, estimate, change, size = 0.0, np.zeros((1, 1)), np.inf, 0.0
        for k in range(first, first + direction * _MAX_NODES, direction):
            tau = np.exp(k * self._step)
            kernel = (nu - mu) * tau**3 / ((tau**2 + mu**2) * (tau**2 + nu**2))
            term = 2 / np.pi * self._step * kernel * self._at_node(k)
            if not np.isfinite(term).all():  # K + τ²M of a free body is singular at a tiny τ
                break
            total, previous, size = total + term, size, frobenius(term)
            decay = size / previous if size < previous else 0.0
            improved = total + term * decay / (1 - decay)
            earlier, change, estimate = change, frobenius(improved - estimate), improved
            if max(change, earlier) <= _ACCURACY * scale:
                break
        return estimate, change
