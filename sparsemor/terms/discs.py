"""Circular arithmetic: discs of the complex plane that hold all values of a formula on a disc.

Rounding is left out, as it is of first order beside the radii that are used.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor.terms.expressions import ARITHMETIC, Operations


@dataclass(frozen=True)
class Disc:
    """Each field is a number or an array. An infinite radius stands for no knowledge."""

    centre: Any
    radius: Any = 0.0
    #: Whether the formula is analytic on the disc from which this one was made.
    is_analytic: Any = True

    @property
    def size(self) -> Any:
        """No less than any modulus."""
        return np.nan_to_num(np.abs(self.centre) + self.radius, nan=np.inf, posinf=np.inf)

    def __add__(self, other: "Disc") -> "Disc":
        is_analytic = self.is_analytic & other.is_analytic
        return Disc(self.centre + other.centre, self.radius + other.radius, is_analytic)

    def __sub__(self, other: "Disc") -> "Disc":
        return self + Disc(-other.centre, other.radius, other.is_analytic)

    def __mul__(self, other: "Disc") -> "Disc":
        radius = self.size * other.radius + np.abs(other.centre) * self.radius
        return Disc(self.centre * other.centre, radius, self.is_analytic & other.is_analytic)

    def __truediv__(self, other: "Disc") -> "Disc":
        distance = np.abs(other.centre)
        radius = other.radius / distance / np.maximum(distance - other.radius, 0.0)
        return self * Disc(1 / other.centre, radius, other.is_analytic)

    def __pow__(self, other: "Disc") -> "Disc":
        exponent = complex(other.centre) if np.ndim(other.centre) == 0 else complex(np.nan)
        if exponent.real.is_integer() and not exponent.imag:  # by the binomial theorem
            base, count = Disc(1.0) / self if exponent.real < 0 else self, abs(exponent.real)
            radius = count * base.size ** max(count - 1, 0) * base.radius
            return Disc(base.centre**count, radius, base.is_analytic)
        power = (other * self.log()).exp()
        if exponent.imag or not exponent.real > 0:
            return power
        # At the branch cut, |z^a| ≤ |z|^a is all that is known.
        is_clear = np.isfinite(power.size)
        radius = np.where(is_clear, power.radius, self.size**exponent.real)
        return Disc(np.where(is_clear, power.centre, 0), radius, power.is_analytic & is_clear)

    def exp(self) -> "Disc":
        centre = np.exp(self.centre)
        radius = np.exp(np.real(self.centre) + self.radius) * -np.expm1(-self.radius)
        return Disc(centre, radius, self.is_analytic)

    def log(self) -> "Disc":
        from_cut = np.abs(np.where(np.real(self.centre) > 0, self.centre, np.imag(self.centre)))
        radius = -np.log1p(-self.radius / np.abs(self.centre))
        is_clear = (self.radius < from_cut) | (self.radius == 0)
        return Disc(np.log(self.centre), np.where(is_clear, radius, np.inf), self.is_analytic)


def _sinh(z: Disc, sign: float = -1.0) -> Disc:
    return Disc(0.5) * (z.exp() + Disc(sign) * (Disc(-1.0) * z).exp())


def _tanh(z: Disc) -> Disc:
    """By the exponential that does not overflow."""
    sign = Disc(np.where(np.real(z.centre) < 0, -1.0, 1.0))
    return sign * (Disc(2.0) / (Disc(1.0) + (Disc(-2.0) * sign * z).exp()) - Disc(1.0))


ON_DISCS: Operations = {
    **ARITHMETIC,
    "number": lambda number: Disc(np.complex128(number)),
    "exp": Disc.exp,
    "log": Disc.log,
    "sqrt": lambda z: z ** Disc(0.5),
    "sinh": _sinh,
    "cosh": lambda z: _sinh(z, 1.0),
    "tanh": _tanh,
    "sin": lambda z: Disc(-1j) * _sinh(Disc(1j) * z),
    "cos": lambda z: _sinh(Disc(1j) * z, 1.0),
    "tan": lambda z: Disc(-1j) * _tanh(Disc(1j) * z),
}
