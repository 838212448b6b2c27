"""Which shifts a rational Krylov iteration takes, and how many steps at each.

Costs are operation counts in units of one step, so that a run repeats.
"""

import numpy as np

#: A shift, and the steps still to take with it.
Round = tuple[complex, int]

# Tuned: with more distinct shifts than this, the iteration is given up for ADI.
MOST_SHIFTS = 8
_STEPS_PER_DIGIT = 0.2  # for each factor of e in the span of the poles (tuned)
# Tuned: the convergence per step is the first over the root of the distance from the shift, and at
# most the second.
_RATE, _BEST_RATE = 4.5, 1.5
# Tuned on RLC networks: the real part of a complex shift over its imaginary part, and the logarithm
# of the ratio of frequencies that it serves.
_DAMPING, _REACH = 0.25, 0.8
_STRIDE = 5  # tuned: the most steps between two convergence checks


def _round(frequency: float, steps: float) -> Round:
    """On a grid, so that rounding errors do not change the run."""
    return -float(np.exp2(np.round(4 * np.log2(frequency)) / 4)), max(1, int(np.ceil(steps)))


def first_rounds(low: float, high: float, digits: float, factor_cost: float) -> list[Round]:
    """Shifts that divide this range evenly, from slow to fast: the dearer, the fewer."""
    whole = max(np.log(high / low), 1.0)
    count = min(int(np.ceil(whole / min(3.0 + 1.3 * factor_cost, 12.0))), MOST_SHIFTS - 3)
    width = whole * (1 - 0.1 / count) / count  # the top of the range holds little
    steps = _STEPS_PER_DIGIT * digits * width
    return [_round(low * np.exp(width * (k + 0.5)), steps) for k in range(count)]


def next_round(current: complex, worst: float, excess: float, factor_cost: float) -> Round:
    """Stay with the current shift, unless one near the worst frequency pays for itself."""
    # In a step, the logarithm of the remainder falls by the rate over the root of the distance.
    distance, gap = max(worst / abs(current), abs(current) / worst), np.log(1.2 * excess)
    staying, moving = gap / min(_RATE / np.sqrt(distance), _BEST_RATE), gap / _BEST_RATE
    if staying <= moving + factor_cost:
        return current, max(1, int(np.ceil(min(staying, _STRIDE))))
    return _round(worst if worst < abs(current) else worst / 3, min(moving, _STRIDE))


def resonant_round(current: complex, worst: float, excess: float) -> Round:
    """A complex shift beside the worst frequency, unless the current one is close to it."""
    steps = min(np.log(1.2 * excess) / _BEST_RATE / 2, _STRIDE - 2)
    frequency, count = _round(worst, steps)
    if current.imag and abs(np.log(current.imag / worst)) < _REACH:
        return current, count
    return complex(_DAMPING * frequency.real, -frequency.real), count
