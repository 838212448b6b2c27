"""Wachspress's shifts: optimal for a real interval, and for an elliptic-function region."""

import numpy as np
from scipy.special import ellipj, ellipkm1

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError

_CYCLE_DAMPING = 1e-4  # of the amplitude, by one pass over the shifts (tuned)


def wachspress_shifts(ritz_values: Array, count: int | None = None) -> Array:
    """Real shifts for a spectrum with real parts in [−b, −a] and angles up to α."""
    a, b = np.abs(ritz_values.real).min(), np.abs(ritz_values.real).max()
    alpha = np.arctan(np.abs(ritz_values.imag / ritz_values.real).max())
    ratio = np.cos(alpha) ** 2 * (1 + (a / b + b / a) / 2) - 1
    if ratio < 1 - 1e-9:
        raise InputError(
            f"Wachspress shifts need poles near the real axis, but these reach "
            f"{np.degrees(alpha):.0f}° from it. Use shifts='adaptive' or 'penzl'."
        )
    complement = 1 / (ratio + np.sqrt(max(ratio**2 - 1, 0)))  # the modulus k′
    quarter_period = ellipkm1(complement**2)
    if count is None:
        count = int(np.ceil(quarter_period / np.pi**2 * 2 * np.log(2 / _CYCLE_DAMPING)))
    u = (2 * np.arange(count) + 1) * quarter_period / (2 * count)
    # dn(K − u) = k′/dn(u) avoids the half of the period where dn loses its digits.
    dn = ellipj(np.minimum(u, quarter_period - u), 1 - complement**2)[2]
    dn = np.where(2 * u > quarter_period, complement / dn, dn)
    return np.asarray(-np.sqrt(a * b / complement) * dn)
