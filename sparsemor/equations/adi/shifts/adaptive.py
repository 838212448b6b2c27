"""Shifts that buy the most progress per unit of work on the projected residual."""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.equations.adi.shifts.base import ResidualSpectrum, damping

_MAX_STEPS = 12  # tuned: the modal model is renewed after this many at the latest
# Tuned: work of a complex factorisation and of a complex step, against the real ones.
_COMPLEX_FACTOR, _COMPLEX_STEP = 2.5, 2.2
# Tuned: below this ratio of imaginary to real part, a real shift does nearly as well.
_NEARLY_REAL = 0.05
# Tuned: shifts are rounded to this many bits of their real part.
_GRID_BITS = 6


class AdaptiveShifts:
    """Progress is counted in decades above the target, summed over the Ritz values.

    Counting each mode's own excess, and not the norm of the whole, makes a shift finish its part
    of the spectrum, so that no later factorisation has to come back to it.
    """

    cycle: tuple[complex, ...] | None = None

    def next(self, spectrum: ResidualSpectrum) -> tuple[complex, int]:
        poles = np.concatenate([modes.stable_values for modes in spectrum.modes])
        weights = np.concatenate([modes.weights for modes in spectrum.modes])
        if spectrum.real_spectrum:
            poles = -np.abs(poles) + 0j
        excess = weights / min(spectrum.target, weights.sum() / 4) * 4
        shifts = _candidates(poles[excess >= 1e-3 * min(1, excess.max())], spectrum.current)
        steps = np.arange(1, _MAX_STEPS + 1)
        left = excess * damping(shifts, poles)[:, None, :] ** (2 * steps[:, None])
        gain = np.log1p(excess).sum() - np.log1p(left).sum(axis=2)
        is_complex = shifts.imag != 0
        setup = spectrum.factor_cost * np.where(is_complex, _COMPLEX_FACTOR, 1)
        setup[shifts == spectrum.current] = 0
        work = setup[:, None] + np.where(is_complex, _COMPLEX_STEP, 1)[:, None] * steps
        rate = gain / work
        best, count = divmod(int(np.argmax(rate)), _MAX_STEPS)
        # Stay with the shift for as long as one more step beats the best new factorisation.
        rival = rate[setup > 0].max(initial=0)
        marginal = np.diff(gain[best]) / np.diff(work[best])
        while count < _MAX_STEPS - 1 and marginal[count] > rival:
            count += 1
        if setup[best] == 0 and left[best, count].sum() > 40:
            # Far from the target, renewing the model after every step costs more than it saves.
            count = max(count, min(2, int(spectrum.factor_cost / 2)))
        return complex(shifts[best]), count + 1


def _candidates(poles: Array, current: complex | None) -> Array:
    sizes = np.abs(poles)
    decades = np.log10(sizes.max() / sizes.min())
    real = -np.concatenate([sizes, np.geomspace(sizes.min(), sizes.max(), int(6 * decades) + 2)])
    upper = poles[poles.imag > _NEARLY_REAL * np.abs(poles.real)]
    # A shift further from the axis than its pole also serves that pole's neighbours.
    wider = [upper - fraction * upper.imag for fraction in (0.0, 0.05, 0.2, 0.6)]
    shifts = np.concatenate([real, *wider]).astype(complex)
    # On a grid, so that rounding errors in the Ritz values do not change the run.
    spacing = np.exp2(np.floor(np.log2(-shifts.real)) - _GRID_BITS)
    return np.unique(
        np.append(np.round(shifts / spacing) * spacing, [] if current is None else current)
    )
