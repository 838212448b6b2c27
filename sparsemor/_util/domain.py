"""What differs between continuous and discrete time: where the stable poles lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array


@dataclass(frozen=True)
class Domain:
    """The complex plane of a transfer function, with sampling time `dt` or none.

    With a `band` of angular frequencies, errors count on that part of the boundary alone. For a
    complex function the negative frequencies are a part of their own.
    """

    dt: float | None = None
    band: tuple[float, float] | None = None
    is_complex: bool = False

    @property
    def discrete(self) -> bool:
        return self.dt is not None

    def margin(self, poles: Array) -> Array:
        """How far inside the stable region each pole lies; negative outside it."""
        return 1 - np.abs(poles) if self.discrete else -np.real(poles)

    def points(self, frequencies: Array) -> Array:
        """The points of the stability boundary at these angular frequencies."""
        return 1j * frequencies if self.dt is None else np.exp(1j * self.dt * frequencies)

    def rates(self, poles: Array) -> Array:
        """The continuous-time poles with the same decay and oscillation as these."""
        if self.dt is None:
            return poles
        return np.log(np.where(poles == 0, 1e-300, poles).astype(complex)) / self.dt

    def from_half_plane(self, s: Any) -> Any:
        """The points that the Cayley transform maps to s; s itself in continuous time."""
        return (1 + s) / (1 - s) if self.discrete else s

    def to_half_plane(self, points: Array) -> Array:
        """The Cayley transform in discrete time, and the identity in continuous time."""
        return (points - 1) / (points + 1) if self.discrete else points

    @property
    def limits(self) -> tuple[float, float]:
        """The band on the axis of the half-plane."""
        low, high = self.band or (0.0, np.inf)
        if self.dt is None:
            return low, high
        top = np.tan(high * self.dt / 2) if high * self.dt < np.pi else np.inf
        return float(np.tan(low * self.dt / 2)), float(top)

    def covers(self, points: Any) -> Any:
        """Whether errors count at these points. Without a band, the whole unstable side does."""
        s, (low, high) = self.to_half_plane(np.asarray(points)), self.limits
        frequencies = s.imag if self.is_complex else np.abs(s)
        inside = (np.abs(s.real) <= 1e-9 * np.abs(s)) & (frequencies >= low) & (frequencies <= high)
        return inside | (self.band is None)
