"""Gain, phase and disk margins of a small stable loop, from its sensitivity S = (I + L)⁻¹.

With one loop open and the others closed, |L| = 1 where Re S = 1/2, and L is real where S is. For
disk margins, see Seiler, Packard and Gahinet, "An introduction to disk margins".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.errors import warn
from sparsemor.feedback.loops import closed, peak_gain
from sparsemor.linalg.supremum import Boundary
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel

# Tuned to common practice, which asks for about twice as much: a lower margin gets a warning.
_POOR_GAIN, _POOR_PHASE, _POOR_DISK = 1.4, 25.0, 0.25
_SPACING, _LEAST_POINTS, _BISECTIONS = 0.2, 400, 40  # tuned: of the search for crossovers


@dataclass(frozen=True)
class Margins:
    """How much the plant may change before the loop turns unstable.

    Attributes
    ----------
    gain_range
        The factors on the gain of any one input or output between which the loop is stable.
    phase
        In degrees, the least change of phase in one input or output that destabilises it.
    disk
        The balanced disk margin α. The loop stays stable if all inputs, or all outputs, are
        multiplied at once by (I + Δ/2)(I − Δ/2)⁻¹, for any stable Δ with a norm below α.
    """

    gain_range: tuple[float, float]
    phase: float
    disk: float

    @property
    def gain(self) -> float:
        """The factor by which the gain may rise or fall."""
        low, high = self.gain_range
        return min(high, 1 / low if low else np.inf)

    def __str__(self) -> str:
        low, high = self.gain_range
        return (
            f"gain {self.gain:.3g} (stable from {low:.3g} to {high:.3g}), phase {self.phase:.3g}°, "
            f"disk {self.disk:.3g}"
        )

    def _described(self) -> dict[str, Any]:
        """For a report, which has no infinity."""
        own = {"gain": self.gain, "phase": self.phase, "disk": self.disk}
        return {name: float(x) if np.isfinite(x) else None for name, x in own.items()}


def margins_of(plant: StandardModel, controller: StandardModel, domain: Domain) -> Margins:
    """Under u = −controller(y)."""
    (p, m), n = plant.D.shape, len(plant.A)
    # Disturbances are added to u and to y, and the sums are read.
    disturbed = StandardModel(
        plant.A,
        np.hstack([plant.B, np.zeros((n, p)), plant.B]),
        np.vstack([np.zeros((m, n)), plant.C, plant.C]),
        np.block([[np.eye(m), np.zeros((m, p)), np.eye(m)], *[[plant.D, np.eye(p), plant.D]] * 2]),
    )
    both, factors, phases, peaks = closed(disturbed, controller), [], [], []
    for side in (slice(m), slice(m, None))[: 1 + (m * p > 1)]:
        S = both.channels(side, side)
        peaks.append(peak_gain(replace(S, D=S.D - np.eye(len(S.D)) / 2), domain))
        S = S.in_continuous_time(domain.discrete)
        for k in range(len(S.D)):
            real, unit = _crossovers(S.channels([k], [k]))
            with np.errstate(all="ignore"):
                factors += (real / (real - 1)).tolist()
                phases += np.abs(np.angle(1 - 1 / unit, deg=True)).tolist()
    low = max((k for k in factors if 0 < k < 1), default=0.0)
    high = min((k for k in factors if k > 1), default=np.inf)
    return Margins((low, high), min(phases, default=np.inf), 1 / max(peaks))


def _crossovers(S: StandardModel) -> tuple[Array, Array]:
    """The values of S where it is real, and where its real part is 1/2."""
    model = Model(np.eye(len(S.A)), S.A, S.B, S.C, D=S.D)
    if not model.order:
        return S.D.ravel(), np.zeros(0)
    grid = Boundary(model.poles(), Domain()).resolving_points(_SPACING, _LEAST_POINTS)
    sizes = np.abs(model.poles())
    grid = np.unique(np.append(grid.imag, np.geomspace(sizes.min() / 1e3, 1e3 * sizes.max(), 200)))

    def at(frequencies: Array) -> Array:
        return model.quick_responses(1j * frequencies)[:, 0, 0]

    def where_zero(function: Callable[[Array], Array]) -> Array:
        signs = np.sign(function(values))
        if not (places := np.flatnonzero(signs[:-1] * signs[1:] < 0)).size:
            return np.zeros(0)
        low, high = grid[places], grid[places + 1]
        for _ in range(_BISECTIONS):
            is_below = np.sign(function(found := at(middle := (low + high) / 2))) == signs[places]
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return found

    values = at(grid)
    real = np.concatenate([where_zero(np.imag), at(np.zeros(1)), S.D.ravel()]).real
    return real, where_zero(lambda value: value.real - 0.5)


def warn_if_poor(margins: Margins) -> None:
    if margins.gain < _POOR_GAIN or margins.phase < _POOR_PHASE or margins.disk < _POOR_DISK:
        warn(
            f"The controller has poor margins: {margins}. A small error in the model can make the "
            "loop unstable. Try loop_shaping, or other sensors and actuators."
        )
