"""Penzl's heuristic: a greedy answer to the ADI minimax problem on a set of Ritz values."""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.equations.adi.shifts.base import damping


def penzl_shifts(ritz_values: Array, count: int) -> Array:
    """Start with the best single shift, then add the value that is damped least so far."""
    values = ritz_values[ritz_values.imag >= 0]
    values = np.where(values.imag < 1e-3 * np.abs(values), values.real, values)
    effect = damping(values, values)
    chosen = [int(np.argmin(effect.max(axis=1)))]
    while len(chosen) < count and (left := effect[chosen].prod(axis=0)).max() > 0:
        chosen.append(int(np.argmax(left)))
    return np.asarray(values[chosen])
