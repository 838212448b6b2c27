"""The frequencies at which a sweep starts, and those that it adds."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor._util.domain import Domain
from sparsemor.analysis.response import TransferFunction
from sparsemor.spectrum.resonances import Resonances
from sparsemor.system import System

_ALL_POLES = 500  # tuned: a full model of up to this size has all its poles computed
# Tuned: the number of highest peaks around which a sweep is refined.
_PEAKS = 4
_RESONANT = 0.2  # tuned: a pole with less damping than this has a peak that a sweep can miss
# Tuned on the public models: the sweep starts and ends this far beyond the outermost poles.
_BELOW, _ABOVE = 30.0, 100.0
# Derived: rounding moves a double pole by about √ε of the next ones, and this is 100 times that.
_SCATTERED = 1e-6
# Tuned on free bodies: within this relative distance of an undamped pole, rounding can show.
_BESIDE = 1e-3
# Tuned: up to so many decades between the reduced and the full model's fastest pole get two points
# each.
_DENSE_DECADES = 12


@dataclass(frozen=True)
class Coverage:
    """The range that the poles span, in which every frequency counts, and the poles' rates."""

    low: float
    high: float
    #: The rates of the reduced model, and those of a small full model too.
    rates: Array
    #: The rates of the reduced model that lie on the stability boundary, or next to it.
    boundary: Array
    #: Below this frequency, the response is that of the poles at zero, or it has settled.
    settled: float

    @classmethod
    def of(
        cls,
        system: System,
        full: TransferFunction,
        model: System,
        domain: Domain,
        slow_rates: Array | None,
    ) -> "Coverage":
        """`slow_rates` are poles of the full model near zero, or None if zero is itself a pole."""
        own = finite_rates(model, domain)
        rates = np.append(own, domain.rates(full.poles())) if system.n <= _ALL_POLES else own
        sizes = np.sort(np.abs(own[own != 0]))
        if slow_rates is None and len(sizes) > 1:  # rounding scatters the poles at zero
            gaps = np.flatnonzero(sizes[:-1] <= _SCATTERED * sizes[1:])
            sizes = sizes[gaps.max(initial=-1) + 1 :]
        if not sizes.size:
            rate = full.typical_rate()
            sizes = np.array([1e-5 * rate, rate])
        slowest = sizes.min()
        if slow_rates is not None:
            others = np.abs(np.append(rates, slow_rates))
            slowest = others[others > 0].min(initial=slowest)
        low, high = slowest / _BELOW, sizes.max() * _ABOVE
        if system.dt is not None:
            high = np.pi / system.dt
            low = min(low, high / _ABOVE)
        is_undamped = np.abs(own.real) <= _SCATTERED * np.maximum(np.abs(own), slowest)
        return cls(low, high, rates, own[is_undamped], slowest if slow_rates is None else low)

    def first_grid(self, per_decade: int, fastest: float, domain: Domain) -> Array:
        """Zero, every decade from below the slowest pole to above the fastest, and resonances."""
        rates, top = self.rates, self.high
        spread = np.geomspace(self.low, top, int(per_decade * np.log10(top / self.low)) + 2)
        if not domain.discrete and 10 * fastest > top:
            decades, top = np.log10(10 * fastest / top), 10 * fastest
            count = int((2 if decades <= _DENSE_DECADES else 1) * decades) + 2
            spread = np.append(spread, np.geomspace(self.high, top, count))
        resonant = rates[(rates.imag > 2 * np.abs(rates.real)) & (rates.imag < top)]
        resonant = resonant[np.argsort(np.abs(resonant.real) / resonant.imag)][: 40 * per_decade]
        grid = np.unique(np.concatenate([[0.0], spread, resonant.imag]))
        if domain.band is None:
            return grid
        start, end = domain.band[0], min(domain.band[1], self.high if domain.discrete else np.inf)
        inside = np.linspace(start, end, 3 * per_decade) if np.isfinite(end) else [start]
        return np.union1d(grid[(grid >= start) & (grid <= end)], inside)

    def is_exposed_to_rounding(self, frequency: float) -> bool:
        """Whether this frequency lies beyond the poles, or beside one on the boundary."""
        distance = np.abs(1j * frequency - self.boundary).min(initial=np.inf)
        is_beyond = 0 < frequency < self.settled or frequency > self.high
        return bool(is_beyond or distance <= _BESIDE * max(frequency, self.low))


def finite_rates(system: System, domain: Domain) -> Array:
    """The finite poles, as continuous-time rates."""
    if not 0 < system.n <= 4 * _ALL_POLES:
        return np.zeros(0, dtype=complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        poles = la.eigvals(dense(system.A), dense(system.E))
    return domain.rates(poles[np.isfinite(poles)])


def beside_peaks(known: Array, errors: Array) -> Array:
    """The middles of the intervals beside the highest peaks of the error."""
    padded = np.pad(errors, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((errors >= padded[:-2]) & (errors >= padded[2:]))
    peaks = peaks[np.argsort(-errors[peaks])[:_PEAKS]]
    peaks = peaks[errors[peaks] >= errors.max() / 3]
    sides = np.clip(np.concatenate([peaks - 1, peaks + 1]), 0, len(known) - 1)
    return np.setdiff1d((np.tile(known[peaks], 2) + known[sides]) / 2, known)


def at_resonances(found: list[Resonances], domain: Domain, known: Array, level: float) -> Array:
    """The highest peaks that the full model may have above this level, and no frequency has met."""
    if not found:
        return np.zeros(0)
    together = Resonances(
        *(np.concatenate([vars(r)[name] for r in found]) for name in vars(found[0]))
    )
    rates, margins = domain.rates(together.poles), np.abs(domain.margin(together.poles))
    frequencies, widths = np.abs(rates.imag), np.abs(rates.real)
    errors = together.errors / (domain.dt or 1.0)
    heights = np.where(widths < _RESONANT * frequencies, together.heights(margins), 0.0)
    heights[errors > _RESONANT * frequencies] = 0
    chosen: list[float] = []
    for k in np.argsort(-heights):
        if heights[k] <= level or len(chosen) == 2 * _PEAKS:
            break
        # A rough value is dropped once a frequency is within its error: that one sees further.
        reach = max(0.3 * widths[k], errors[k], 1e-14 * frequencies[k])
        if np.abs(np.append(known, chosen) - frequencies[k]).min() > reach:
            chosen.append(frequencies[k])
    return np.array(chosen)
