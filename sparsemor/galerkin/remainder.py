"""The remainder: a bound on the distance of a Galerkin projection from its system.

With the residuals r_b and r_c of both sides, the error is exactly r_cᵀT(s)⁻¹r_b. If a definite P
has |xᴴT(s)x| ≥ xᴴP x / w(s) for every x, then the error is at most w‖r_b‖‖r_c‖, with both norms in
P⁻¹. Each algorithm has its own cheap way to those norms. The product is the norm of a rational
function, so its largest value is bounded from its poles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.linalg.supremum import Supremum, supremum

# Any value above 1 gives a bound in `RayleighWeight`, and this one costs 2% (derived there).
_ROLL_OFF = 10.0
_FAR = 1e3  # tuned: poles this far above all others stand for a growth with s


class Weight(Protocol):
    """w, which is the magnitude of a rational function on the imaginary axis."""

    def at(self, points: Array) -> Array: ...

    @property
    def poles(self) -> Array:
        """Those of the rational function, mirrored into the left half-plane."""


@dataclass(frozen=True)
class PowerWeight:
    """w = factor / |s − pole|^power.

    It is constant for sE − A with a symmetric E, where P is the symmetric part of −A. It is 1/ω for
    a second-order model, where P is the symmetric part of D.
    """

    factor: float = 1.0
    power: int = 0
    pole: float = 0.0

    def at(self, points: Array) -> Array:
        return np.asarray(self.factor / np.abs(points - self.pole) ** self.power)

    @property
    def poles(self) -> Array:
        return np.full(self.power, self.pole)


@dataclass(frozen=True)
class RayleighWeight:
    """w = factor · |α + iω| / (αμ + βω²), for symmetric M, D and K with K ⪰ μP and D ⪰ αM + βP.

    It follows from the real part of (α − iω)xᴴT x, and needs no limit on the frequencies of the
    modes. With β = 0 it grows with ω. A limit K ⪯ Ω²M then gives |xᴴT x| ≥ (ω²/Ω² − 1) xᴴK x. The
    better of both inequalities is at least the first one times |1 + s/(10Ω)|² / 1.02.
    """

    alpha: float
    beta: float
    mu: float = 1.0
    factor: float = 1.0
    #: Ω, if it is needed and known.
    highest: float = np.inf

    def at(self, points: Array) -> Array:
        least = self.alpha * self.mu + self.beta * np.abs(points) ** 2
        weights = self.factor * np.abs(points + self.alpha) / least
        if np.isfinite(self.highest):
            weights *= (1 + 2 / _ROLL_OFF**2) / np.abs(1 + points / (_ROLL_OFF * self.highest)) ** 2
        return np.asarray(weights)

    @property
    def poles(self) -> Array:
        if np.isfinite(self.highest):
            return np.full(2, -_ROLL_OFF * self.highest)
        if not (self.alpha and self.beta):  # a pole at zero cancels, or w grows with s
            return np.zeros(0)
        return np.full(2, -np.sqrt(self.alpha * self.mu / self.beta))


@dataclass(frozen=True)
class Remainder:
    """`norms` gives ‖r_b‖‖r_c‖ at each point, and `poles` are those of both residuals."""

    norms: Callable[[Array], Array]
    weight: Weight
    poles: Array
    #: By how many powers of s the remainder may grow beyond its poles.
    growth: int = 0
    #: Whether it is the square of one rational function, whose poles are then listed once.
    is_square: bool = False
    #: The point that stands for s = 0, where a rigid-body mode or the weight may have a pole.
    origin: complex = 0j

    def at(self, points: Array) -> Array:
        points = np.where(points == 0, self.origin, points)
        return np.asarray(self.weight.at(points) * self.norms(points))

    def largest(self, domain: Domain, level: float, sharp: float) -> Supremum:
        """A bound over the domain. Unless it is below `level`, it is within `sharp` of a value."""
        ends = np.abs(domain.limits)
        far = _FAR * (ends.max() if np.isfinite(ends).all() else np.abs(self.poles).max(initial=1))
        poles = np.concatenate([self.poles, self.weight.poles, np.full(self.growth, -far)])
        if not self.is_square:
            return supremum(self.at, poles, domain, level, sharp)
        root = supremum(lambda s: np.sqrt(self.at(s)), poles, domain, np.sqrt(level), sharp / 2)
        return Supremum(root.found**2, root.point, root.bound**2)
