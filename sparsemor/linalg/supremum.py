"""An upper bound on the H∞ norm of a rational function, from its poles and some of its values.

Let θ(ω) = Σ 2·atan((ω − Im λ)/|Re λ|) over the poles λ. By the Bernstein–Szegő inequality for
rational functions (Borwein and Erdélyi, "Polynomials and Polynomial Inequalities", chapter 7), the
norm at a phase distance d from the highest peak is at least cos(d/2) times that peak. No peak can
therefore hide between two points that are close in θ.

On a band [a, b], ω = (a + t²)/(1 + t²/b) makes the function a rational one of t, on the whole line.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain

# Derived: with the first points this far apart in θ, their largest value is within 37% of the peak.
_SPACING = 3.0
# Tuned: the most rounds that add points, and the most bisections of an interval.
_ROUNDS, _HALVINGS = 24, 200
_LEAST_POINTS = 40  # tuned: a band gets this many points, however few the poles are
_FEW = 50  # tuned: a round adds this many points at most, or as many as the first grid had


@dataclass(frozen=True)
class Supremum:
    """The largest value that was found, at `point`, and a bound that no value exceeds."""

    found: float
    point: complex
    bound: float


class Phase:
    """θ(ω), for the poles of a real function in the half-plane, each as often as it occurs."""

    def __init__(self, poles: Array) -> None:
        self.poles, self._counts = np.unique(poles, return_counts=True)
        self.widths = np.maximum(np.abs(self.poles.real), EPS * np.abs(self.poles) + 1e-300)
        self.total = np.pi * len(poles)

    def __call__(self, frequencies: Array) -> Array:
        angles = np.arctan2(frequencies[:, None] - self.poles.imag, self.widths)
        return np.asarray(2 * angles @ self._counts)

    def grid(self, spacing: float = _SPACING) -> Array:
        """Frequencies from 0 on that are at most this far apart in θ, and from infinity."""
        sizes = np.abs(self.poles)
        top = (2 * sizes + 8 * self.total * self.widths / spacing).max(initial=1e-300)
        grid = np.array([0.0, min(self.widths.min(initial=top), top / 2), top])
        phases = self(grid)
        for _ in range(_HALVINGS):
            new = np.setdiff1d(middles(grid)[np.diff(phases) > spacing], grid)
            if not new.size:
                break
            places = np.searchsorted(grid, new)
            grid, phases = np.insert(grid, places, new), np.insert(phases, places, self(new))
        return grid


class Boundary:
    """The stability boundary or its band, as the positive axis of a parameter."""

    def __init__(self, poles: Array, domain: Domain) -> None:
        self._domain, poles = domain, domain.to_half_plane(poles)
        if domain.band is not None:
            (low, high), zeros = domain.limits, -1j * poles
            # A band of negative frequencies takes its width for the scale of t².
            self._scale = high if high > 0 else high - low
            self._slope = 1.0 if high > 0 else high / self._scale
            roots = np.sqrt((zeros - low) / (self._slope - zeros / self._scale))
            poles = np.append(roots.real, -roots.real) * 1j - np.tile(np.abs(roots.imag), 2)
        self.phase = Phase(poles)

    def points(self, t: Array) -> Array:
        if self._domain.band is not None:
            t = (self._domain.limits[0] + self._slope * t**2) / (1 + t**2 / self._scale)
        return np.asarray(self._domain.from_half_plane(1j * t))

    def resolving_points(self, spacing: float, least: int) -> Array:
        """Rising points that are at most this far apart in θ, and about `least` or more of them."""
        return self.points(self.phase.grid(min(spacing, self.phase.total / least + 1e-3)))


def band_points(poles: Array, domain: Domain) -> Array:
    """Rising points, from end to end of the band, that resolve the peaks of these poles."""
    boundary = Boundary(
        np.append(poles, domain.from_half_plane(-0.7 * np.abs(domain.limits).max())), domain
    )
    grid = boundary.phase.grid(min(_SPACING, boundary.phase.total / _LEAST_POINTS))
    return np.append(boundary.points(grid), domain.from_half_plane(1j * domain.limits[1]))


def local_maxima(heights: Array, most: int) -> Array:
    """The places of the highest ones, the highest first."""
    padded = np.pad(heights, 1)
    places = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
    return np.asarray(places[np.argsort(-heights[places])][:most])


def middles(grid: Array) -> Array:
    low, high = grid[:-1], grid[1:]
    return np.where((low > 0) & (high > 4 * low), np.sqrt(low) * np.sqrt(high), (low + high) / 2)


def supremum(
    norms: Callable[[Array], Array], poles: Array, domain: Domain, level: float, rtol: float
) -> Supremum:
    """Add points until the bound is below `level`, or within `rtol` of a value that was found.

    `norms` gives the norm of a proper function at points of the stability boundary.
    """
    if domain.is_complex and domain.band is None:  # both halves of the axis, on one grid

        def both(points: Array) -> Array:
            return np.asarray(np.maximum(norms(points), norms(points.conj())))

        return supremum(both, np.append(poles, poles.conj()), Domain(domain.dt), level, rtol)
    boundary = Boundary(poles, domain)
    phase = boundary.phase
    grid = phase.grid()
    phases, values = phase(grid), norms(boundary.points(grid))
    most = max(_FEW, len(grid))
    for rounds_left in range(_ROUNDS, -1, -1):
        # Beyond the last point lies its mirror image, as infinity is a point like any other.
        lengths = np.append(np.diff(phases), 2 * (phase.total - phases[-1]))
        ends = np.maximum(values, np.append(values[1:], 0))
        bounds = ends / np.cos(np.minimum(lengths, 2 * np.pi) / 4)
        loose = np.argsort(-bounds)[:most]
        loose = loose[bounds[loose] > max(level, (1 + rtol) * values.max())]
        new = np.setdiff1d(np.append(middles(grid), 4 * grid[-1])[loose], grid)
        if not (new.size and rounds_left):
            break
        places = np.searchsorted(grid, new)
        grid, phases = np.insert(grid, places, new), np.insert(phases, places, phase(new))
        values = np.insert(values, places, norms(boundary.points(new)))
    best = int(np.argmax(values))
    point = complex(boundary.points(grid[best]))
    return Supremum(float(values[best]), point, float(bounds.max()))
