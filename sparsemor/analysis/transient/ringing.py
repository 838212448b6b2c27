"""Lightly damped modes that a Radau step damps away, although they ring on.

Two step sizes that are both too long damp such a mode alike, and so agree. The modes are therefore
found by Arnoldi iterations, and the integrator is compared with their exact exponentials.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor.analysis.given import GivenPencil
from sparsemor.analysis.transient.radau import amplification
from sparsemor.errors import SingularMatrixError
from sparsemor.spectrum.resonances import Resonances, mixture, nearby_resonances

# Tuned on rods, beams and the gallery's solids: Arnoldi steps at each shift, the ratio between two
# real shifts, and how many candidates from each get a shift of their own.
_STEPS, _SPACING, _CANDIDATES = 16, 30.0, 3
# Derived: a mode with a higher damping ratio decays within the steps that do not resolve it.
_RESONANT = 0.3
# Derived: a mode that decays by e⁻³⁰ within one step is below any tolerance at the next time.
_DECAYED = 30.0
# Derived: beyond this many radians in one step, rounding leaves a mode no phase.
_MOST_RADIANS = 1e14
# Derived: a Ritz value whose error is below this fraction of its damping tells how fast it decays.
_SHARP = 0.1
_OFF_AXIS = 1e-6  # of its frequency, by which a shift stays clear of an undamped pole (tuned)


@dataclass(frozen=True)
class Ringing:
    """Poles, and how far the output swings with each, over the steps of one simulation."""

    poles: Array
    amplitudes: Array
    steps: Array

    @classmethod
    def find(cls, pencil: GivenPencil, times: Array, u: Array, start: Array) -> "Ringing":
        steps, sizes = np.diff(times), np.abs(u).max(axis=0)
        poles, amplitudes = [np.zeros(0, complex)], [np.zeros(0)]
        if sizes.any() and not pencil.self_adjoint:
            found, residues = _resonances(pencil, mixture(pencil.B @ sp.diags_array(sizes)), steps)
            # A jump of the input excites a mode by 1/λ, and a change of its slope by 1/λ².
            scaled = u / np.where(sizes > 0, sizes, 1.0)
            slopes = np.diff(scaled, axis=0) / steps[:, None]
            bends = np.abs(np.diff(slopes, axis=0, prepend=0)).sum(axis=0).max()
            excitation = (np.abs(scaled[0]).max() + bends / np.abs(found)) / np.abs(found)
            poles.append(found)
            amplitudes.append(2 * residues * excitation)
        if start.any() and not pencil.self_adjoint:
            found, residues = _resonances(pencil, pencil.apply_E(start), steps)
            poles.append(found)
            amplitudes.append(2 * residues)
        return cls(np.concatenate(poles), np.concatenate(amplitudes), steps)

    def error(self, substeps: int) -> float:
        """The largest error that so many substeps make in one of these modes."""
        z = self.poles[:, None] * self.steps
        with np.errstate(all="ignore"):
            exact, stepped = z, substeps * np.log(amplification(z / substeps))
            each = np.abs(np.exp(exact) - np.exp(stepped))
            total = np.abs(np.exp(exact.cumsum(axis=1)) - np.exp(stepped.cumsum(axis=1)))
        return float((self.amplitudes * np.fmax(each, total).max(axis=1)).max(initial=0))

    def substeps_for(self, tolerance: float, most: int) -> int:
        """The least power of two whose error is within the tolerance, or one above `most`."""
        substeps = 1
        while substeps <= most and self.error(substeps) > tolerance:
            substeps *= 2
        return substeps


def _resonances(pencil: GivenPencil, load: Array, steps: Array) -> tuple[Array, Array]:
    """Poles that may outlast a step, with their residues, from shifts up to the fastest pole."""
    top = min(pencil.fastest_rate(), _MOST_RADIANS / steps.max())
    poles: list[complex] = []
    residues: list[float] = []
    shift = 1 / steps.max()
    while shift < _SPACING * top:
        for pole, residue in _near_shift(pencil, load, shift, steps):
            poles.append(pole)
            residues.append(residue)
        shift *= _SPACING
    return np.array(poles, dtype=complex), np.array(residues)


def _near_shift(
    pencil: GivenPencil, load: Array, shift: float, steps: Array
) -> list[tuple[complex, float]]:
    """A real shift gives a pole's frequency, and a shift at that frequency gives its damping."""
    confirmed: list[tuple[complex, float]] = []
    with suppress(SingularMatrixError):
        rough = _arnoldi(pencil, load, shift)
        sizes, damping = np.abs(rough.poles), -rough.poles.real
        may_ring = (damping - rough.errors) * steps.min() < _DECAYED
        may_ring &= (np.maximum(damping, rough.errors) < _RESONANT * sizes) & (rough.poles.imag > 0)
        may_ring &= (sizes * steps.max() > 1) & (sizes < _SPACING * shift)
        ranking = np.argsort(-rough.residues / (sizes + 1e-150))
        for k in ranking[may_ring[ranking]][:_CANDIDATES]:
            found, chosen = rough, [k]
            if rough.errors[k] > _SHARP * max(damping[k], 1 / steps.sum()):
                found = _arnoldi(pencil, load, sizes[k] * (_OFF_AXIS + 1j))
                widths = np.maximum(-found.poles.real, 1 / steps.sum())
                chosen = np.flatnonzero(found.errors < _SHARP * widths).tolist()
            confirmed += zip(found.poles[chosen], found.residues[chosen], strict=True)
    return confirmed


def _arnoldi(pencil: GivenPencil, load: Array, point: complex) -> Resonances:
    return nearby_resonances(pencil, pencil.factor(-point), point, load, pencil.C, _STEPS)
