"""Values within the ranges of the parameters: the middle, the corners, and random ones."""

import itertools
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.parametric.system import ParametricSystem, constant_coefficients

# Tuned: a range that starts at zero is sampled down to this fraction of its width.
_NEAR_ZERO = 1e-4
# Tuned: the values at which the range of a coefficient is sought, and the fraction by which that
# is widened at an end that no corner attains.
_TRIED, _MARGIN = 256, 0.02


@dataclass(frozen=True)
class Ranges:
    """Several values are the rows of an array."""

    low: Array
    high: Array

    @classmethod
    def of(cls, family: ParametricSystem) -> "Ranges":
        return cls(
            *np.array([(p.low, p.high) for p in family.parameters.values()]).reshape(-1, 2).T
        )

    def spread(self, fractions: Array) -> Array:
        """From 0 at `low` to 1 at `high`: geometrically for a positive range, and else linearly."""
        start = np.where(self.low > 0, self.low, 1.0)
        geometric = start * np.abs(self.high / start) ** fractions
        values = np.where(self.low > 0, geometric, self.low + (self.high - self.low) * fractions)
        return np.asarray(values.clip(self.low, self.high))

    @property
    def middle(self) -> Array:
        return self.spread(np.array(0.5))

    @property
    def may_vanish(self) -> Array:
        return np.asarray((self.low == 0) | (self.high == 0))

    def corners(self, most: int) -> Array:
        """All of them; or the lowest, the highest and random others."""
        count = len(self.low)
        if 2**count <= most:
            picks = np.array(list(itertools.product((False, True), repeat=count)))
        else:
            picks = np.random.default_rng(0).random((most, count)) < 0.5
            picks[0], picks[1] = False, True
        return np.where(picks, self.high, self.low)

    def edges(self, count: int, seed: int) -> Array:
        """Random values at which every parameter but one is at an end of its range."""
        rng, size = np.random.default_rng(seed), len(self.low)
        count *= size > 0
        ends = np.where(rng.random((count, size)) < 0.5, self.low, self.high)
        is_free = np.arange(count)[:, None] % size == np.arange(size)
        return np.where(is_free, self.spread(rng.random((count, size))), ends)

    def random(self, count: int, seed: int) -> Array:
        """Half are spread over the decades, a quarter evenly, and a quarter lie on the faces."""
        rng, width = np.random.default_rng(seed), self.high - self.low
        count = count if len(width) else 1
        fractions, kinds = rng.random((count, len(width))), np.arange(count)[:, None] % 4
        values = np.where(kinds == 1, self.low + width * fractions, self.spread(fractions))
        values = np.where((kinds == 2) & (self.low == 0), width * _NEAR_ZERO**fractions, values)
        ends = np.where(rng.random(values.shape) < 0.5, self.low, self.high)
        values = np.where((kinds == 3) & (rng.random(values.shape) < 0.5), ends, values)
        return np.asarray(values.clip(self.low, self.high))


@dataclass(frozen=True)
class _Reachable(Ranges):
    """The parameters, and then the terms' coefficients. Only rows that can occur are given out."""

    family: ParametricSystem

    def _with_coefficients(self, rows: Array) -> Array:
        found = [constant_coefficients(self.family, row) for row in rows]
        if np.iscomplexobj(found):
            raise InputError("A coefficient is real at the ends of the ranges, but not in between.")
        return np.array(found)

    @property
    def middle(self) -> Array:
        return np.asarray(self._with_coefficients(Ranges.of(self.family).middle[None])[0])

    def corners(self, most: int) -> Array:
        return self._with_coefficients(Ranges.of(self.family).corners(most))

    def edges(self, count: int, seed: int) -> Array:
        return self._with_coefficients(Ranges.of(self.family).edges(count, seed))

    def random(self, count: int, seed: int) -> Array:
        return self._with_coefficients(Ranges.of(self.family).random(count, seed))


def coefficient_ranges(family: ParametricSystem) -> Ranges:
    """Those of all that multiplies a matrix, for a real family with no coefficient in s."""
    if not family.terms:
        return Ranges.of(family)
    ranges = _Reachable(np.zeros(0), np.zeros(0), family)
    corners = ranges.corners(_TRIED)
    found = np.vstack([corners, ranges.edges(_TRIED, 0), ranges.random(_TRIED, 0)])
    low, high, margin = found.min(axis=0), found.max(axis=0), _MARGIN * np.ptp(found, axis=0)
    low, high = (
        low - margin * (low < corners.min(axis=0)),
        high + margin * (high > corners.max(axis=0)),
    )
    return _Reachable(low, np.maximum(high, np.nextafter(low, np.inf)), family)
