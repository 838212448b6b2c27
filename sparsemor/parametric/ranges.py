"""Values within the ranges of the parameters: the middle, the corners, and random ones."""

import itertools
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.parametric.system import ParametricSystem

# Tuned: a range that starts at zero is sampled down to this fraction of its width.
_NEAR_ZERO = 1e-4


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
