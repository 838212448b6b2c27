"""What setting poles to zero does to the response, and the frequency from which that is bounded.

Moving a pole by d changes the response by about |residue|·d/ω², or by |residue|·d/ω⁴ for a
stiffness. No bound covers that down to zero. So the bound starts at the frequency from which the
change fits into the error budget, and includes the change from there on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array
from sparsemor._util.domain import Domain
from sparsemor.bounds.budget import Simplification
from sparsemor.linalg.supremum import supremum

# Tuned: the frequencies at which the start of the bound is first sought, and the points between
# two of them at which it is sought next.
_FREQUENCIES, _BETWEEN = np.geomspace(1e-24, 1e24, 97), 24
# Tuned: the supremum is bounded to within this fraction, and the points leave room for that.
_SHARP = 0.1
# Derived: the terms of higher order form a geometric series, whose ratio is kept below this.
_LARGEST_RATIO = 0.25


@dataclass(frozen=True)
class MovedPoles:
    """`change` bounds the change of the response at points of the stability boundary.

    It is the norm of a rational function with these `poles`. No pole was moved further than
    `distance`. `slow_values` has a Hankel singular value for each slow stable pole beside them.
    """

    name: str
    change: Callable[[Array], Array]
    poles: Array
    distance: float
    slow_values: Array = field(default_factory=lambda: np.zeros(0))

    def bounded(self, domain: Domain, level: float) -> tuple[Simplification, float]:
        """The step with its effect, and the lowest frequency from which that is below the level.

        That frequency is infinite if the band has none.
        """
        low, high = domain.band or (0.0, np.inf)
        high = min(high, np.pi / domain.dt) if domain.dt else high
        if (start := self._start(domain, low, high, level / (1 + 2 * _SHARP))) >= high:
            return Simplification(self.name), np.inf
        band = replace(domain, band=(start, high)) if start else domain
        effect = supremum(self.change, self.poles, band, level / 100, _SHARP).bound
        return Simplification(self.name, effect, True), start

    def _start(self, domain: Domain, low: float, high: float, level: float) -> float:
        """The frequency above the last one at which the change exceeds the level."""
        is_singular = not low and (self.poles == domain.from_half_plane(0.0)).any()
        peaks = np.abs(domain.rates(self.poles).imag)
        grid = np.unique(np.append(_FREQUENCIES, peaks[peaks > 0]).clip(low, high))
        for _ in range(2):
            is_over = ~(self.change(domain.points(grid)) <= level)
            if not is_over.any():
                return float(grid[0]) if is_singular else low
            if is_over[-1]:
                return high
            last = np.flatnonzero(is_over)[-1]
            start = float(grid[last + 1])
            grid = np.geomspace(grid[last], start, _BETWEEN)
        return start


def whole_change(first_order: Array, ratios: Array, responses: Array) -> Array:
    """A change to first order, plus the terms that follow it in these ratios.

    `responses` are the norms of the response of the poles, whose rounding is added too.
    """
    series = first_order / (1 - np.minimum(ratios, _LARGEST_RATIO))
    return np.where(ratios < _LARGEST_RATIO, series + ACCUMULATED_ROUNDING * responses, np.inf)
