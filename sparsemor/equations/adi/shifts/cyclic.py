"""A fixed list of shifts, used in turn."""

from typing import Any

import numpy as np

from sparsemor.equations.adi.shifts.base import ResidualSpectrum
from sparsemor.errors import InputError


class CyclicShifts:
    """A complex shift and its conjugate count as one, whether or not both are listed."""

    def __init__(self, shifts: Any) -> None:
        self.cycle: Any = checked_shifts(shifts)

    def next(self, spectrum: ResidualSpectrum) -> tuple[complex, int]:
        # A lone shift takes several steps between two convergence checks.
        return self.cycle[spectrum.rounds % len(self.cycle)], 1 if len(self.cycle) > 1 else 4


def checked_shifts(shifts: Any) -> tuple[complex, ...]:
    """The distinct shifts, with conjugates folded into the upper half-plane."""
    try:
        values = np.asarray(shifts, dtype=complex).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not values.size:
        raise InputError(
            f"shifts must be adaptive, penzl, wachspress or a list of numbers, not {shifts!r}."
        )
    if (wrong := values[~(np.isfinite(values) & (values.real < 0))]).size:
        raise InputError(
            f"Every shift p of A + pE needs a negative real part, but one is {wrong[0]:.6g}."
        )
    return tuple(dict.fromkeys(complex(p.real, abs(p.imag)) for p in values))
