"""Rational functions in place of the coefficients, on a band."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.errors import warn
from sparsemor.linalg.rational_fit import RationalFit, aaa_poles
from sparsemor.linalg.supremum import middles
from sparsemor.terms.coefficients import Coefficient, Table

# Tuned on delays and fractional powers: the even steps across the band, the points in a decade, and
# the fraction of its top down to which a band from zero is sampled.
_EVEN, _PER_DECADE, _LOWEST = 500, 16, 1e-13
# Tuned on the same: the most steps of the fit. Once its relative error is below the fraction, it
# ends after so many steps that gain less than the factor.
_STEPS, _NEARLY, _PATIENCE, _GAIN = 80, 0.1, 6, 0.7
# Tuned on tables of Zener models and of constant loss factors: the relaxation rates in a decade,
# their reach beyond the table, and the relative distance from which a table is not causal.
_RATES, _BEYOND, _NOT_CAUSAL = 4, 100.0, 0.01
_SPLIT = 0.5  # tuned on delays in discrete time: of the allowed error, for splitting the poles
_VALUES_PER_STEP = 6  # tuned: with fewer, the fit of a table follows its noise
_RESONANCES = 6  # tuned: the steps of the fit that may find the resonances of a table


def sampled_frequencies(domain: Domain, even: int, lowest: float) -> Array:
    """Even steps and geometric ones. A band from zero has those down to this part of its top."""
    assert domain.band is not None
    (low, high), spread = domain.band, np.zeros(0)
    if high > 0:
        start = low if low > 0 else lowest * high
        spread = np.geomspace(start, high, 2 + int(_PER_DECADE * np.log10(high / start)))
    return np.unique(np.append(np.linspace(low, high, even), spread))


def fitted(
    coefficient: Coefficient, domain: Domain, centre: float, allowed: float
) -> tuple[RationalFit, float]:
    """The first fit within the allowed error, or else the best; and its error at other points."""

    def function(frequencies: Array) -> Array:
        return coefficient(1j * frequencies, {})

    grid = sampled_frequencies(domain, _EVEN, _LOWEST)
    points, values = domain.points(grid), function(grid)
    between = middles(grid)
    tests, wanted = np.append(points, domain.points(between)), np.append(values, function(between))

    def tested(poles: Array) -> tuple[RationalFit, float]:
        fit = RationalFit.with_poles(poles, points, values, centre)
        peaks = domain.rates(poles).imag.clip(grid[1], grid[-1])
        misses = np.append(fit(tests) - wanted, fit(domain.points(peaks)) - function(peaks))
        return fit, float(np.nan_to_num(np.abs(misses), nan=np.inf).max())

    def best_of(candidates: Iterable[Array]) -> tuple[RationalFit, float]:
        best, idle = tested(np.zeros(0, complex)), 0
        for poles in candidates if best[1] > allowed else ():
            candidate, idle = tested(poles), idle + (best[1] < _NEARLY * size)
            if candidate[1] <= max(_GAIN * best[1], allowed):
                best, idle = candidate, 0
            if best[1] <= allowed or idle >= _PATIENCE:
                break
        return best

    size = np.abs(values).max()
    if not isinstance(coefficient, Table):
        # Partial fractions cannot hold a multiple pole, as of z⁻⁵. A slight feedback splits it.
        split = values / (1 + _SPLIT * min(allowed, size) * values / (size**2 or 1.0))
        return best_of(islice(aaa_poles(points, split), _STEPS))
    steps = min(2 + len(coefficient.values) // _VALUES_PER_STEP, _STEPS)
    few = list(islice(aaa_poles(points, values), steps))
    stable = best_of(poles[domain.margin(poles) > 0] for poles in few)
    return (
        stable if stable[1] <= _NOT_CAUSAL * size else min(stable, best_of(few), key=lambda x: x[1])
    )


def warn_if_not_causal(table: Table) -> None:
    """A causal material is a constant and relaxations of one sign, with perhaps some resonances."""
    from scipy.optimize import nnls  # it is slow to load, and few jobs need it

    s, values = 1j * table.frequencies, table.values
    if not (size := np.abs(values).max()):
        return
    low, high = table.frequencies[table.frequencies > 0][0] / _BEYOND, _BEYOND * s[-1].imag
    rates = np.geomspace(low, high, int(_RATES * np.log10(high / low)))
    distance, relaxations = np.inf, s[:, None] / (s[:, None] + rates)
    for poles in [np.zeros(0), *islice(aaa_poles(s, values), _RESONANCES)]:
        poles = poles[(poles.real < 0) & (poles.imag > 0) & (poles.imag < s[-1].imag)]
        own, partners = 1 / (s[:, None] - poles), 1 / (s[:, None] - poles.conj())
        free = np.column_stack([1 + 0 * s, own + partners, 1j * (own - partners)])
        for sign in (1, -1):
            columns = np.hstack([free, -free, sign * relaxations])
            columns /= np.abs(columns).max(axis=0)
            design, wanted = (np.concatenate([X.real, X.imag]) for X in (columns, values / size))
            weights = nnls(design, wanted, maxiter=100 * design.shape[1])[0]
            distance = min(distance, np.abs(columns @ weights - values / size).max())
    if distance > _NOT_CAUSAL:
        warn(
            f"No causal material has the coefficient {table.label}: the best causal fit misses it "
            f"by {distance * size:.3g}, which is {distance:.1%} of its largest value. Check the "
            "sign of its imaginary part. A real part that does not rise allows no loss."
        )
