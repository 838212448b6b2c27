"""The frequencies at which a sweep starts, and those that it adds."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor.arrays import Array, dense
from sparsemor.domain import Domain
from sparsemor.equations.resonances import Resonances
from sparsemor.pencils.scaling import typical_rate
from sparsemor.system import System

_ALL_POLES = 500  # a full model of up to this size has all its poles computed
_PEAKS = 4
_RESONANT = 0.2  # a pole with less damping than this has a peak that a sweep can miss


def first_grid(
    system: System, model: System, per_decade: int, fastest: float, domain: Domain
) -> Array:
    """Zero, a logarithmic range around the poles, and the resonances."""
    own = finite_rates(model, domain)
    rates = np.concatenate([own, finite_rates(system, domain)]) if system.n <= _ALL_POLES else own
    sizes = np.sort(np.abs(own))
    if len(sizes) > 1:  # poles that stand six decades below all others are at the origin
        sizes = sizes[np.max(np.flatnonzero(sizes[:-1] <= 1e-6 * sizes[1:]), initial=-1) + 1 :]
    if not sizes.any():
        sizes = np.array([1e-5, 1]) * typical_rate(sp.csr_array(system.E), sp.csr_array(system.A))
    low, high = sizes.min() / 30, sizes.max() * 100
    if system.dt is not None:
        high = np.pi / system.dt
        low = min(low, high / 100)
    resonant = rates[(rates.imag > 2 * np.abs(rates.real)) & (rates.imag < high)]
    resonant = resonant[np.argsort(np.abs(resonant.real) / resonant.imag)][: 40 * per_decade]
    spread = np.geomspace(low, high, int(per_decade * np.log10(high / low)) + 2)
    if system.dt is None and system.n > _ALL_POLES and fastest > high:
        decades = min(np.log10(fastest / high), 12)
        spread = np.append(spread, high * np.logspace(0, decades, int(2 * decades) + 2))
    grid = np.unique(np.concatenate([[0.0], spread, resonant.imag]))
    if domain.band is not None:
        start, end = domain.band[0], min(domain.band[1], high if system.dt else np.inf)
        inside = np.linspace(start, end, 3 * per_decade) if np.isfinite(end) else [start]
        grid = np.union1d(grid[(grid >= start) & (grid <= end)], inside)
    # Beside a pole on the boundary both responses are all rounding error.
    boundary = own[np.abs(own.real) <= 1e-6 * np.maximum(np.abs(own), sizes.min())]
    distance = np.abs(1j * grid[:, None] - boundary).min(axis=1, initial=np.inf)
    return np.asarray(grid[distance > 1e-3 * np.maximum(grid, low)])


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
