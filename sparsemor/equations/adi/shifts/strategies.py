"""From the names of the options to a strategy."""

from typing import Any

from sparsemor.equations.adi.shifts.adaptive import AdaptiveShifts
from sparsemor.equations.adi.shifts.base import Strategy
from sparsemor.equations.adi.shifts.cyclic import CyclicShifts, checked_shifts
from sparsemor.equations.adi.shifts.penzl import penzl_shifts
from sparsemor.equations.adi.shifts.ritz_values import ritz_values
from sparsemor.equations.adi.shifts.wachspress import wachspress_shifts
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

NAMES = ("adaptive", "penzl", "wachspress")
# Tuned: ADI makes about one pass over a long list; Smith makes many passes over a short one.
_ADI_SHIFTS, _SMITH_SHIFTS = 16, 5


def normalise(shifts: Any) -> str | tuple[complex, ...]:
    """One of the names, or a checked tuple of numbers."""
    return shifts if isinstance(shifts, str) and shifts in NAMES else checked_shifts(shifts)


def strategy(
    shifts: str | tuple[complex, ...], smith: bool, pencil: Pencil, static_factor: Factor
) -> Strategy:
    """Smith's method cannot adapt, so it takes Penzl's shifts unless it is given others."""
    if not isinstance(shifts, str):
        return CyclicShifts(shifts)
    if shifts == "adaptive" and not smith:
        return AdaptiveShifts()
    values = ritz_values(pencil, static_factor)
    if shifts == "wachspress":
        return CyclicShifts(wachspress_shifts(values, _SMITH_SHIFTS if smith else None))
    return CyclicShifts(penzl_shifts(values, _SMITH_SHIFTS if smith else _ADI_SHIFTS))
