"""Where on the stability boundary an ADI residual is most likely to hide an error.

A model interpolates at the mirror images of the shifts, so values there prove little. The search
starts from the Ritz values of the residuals: the outermost, the least damped and the highest.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor.equations.adi.iteration import AdiIteration
from sparsemor.errors import SingularMatrixError
from sparsemor.solvers.base import Factor
from sparsemor.spectrum.resonances import mixture, nearby_resonances

# Tuned: the Arnoldi steps at each frequency, and the most frequencies that are visited.
_STEPS, _VISITS = 8, 6
_RESONANT = 0.3  # tuned: a pole with less damping than this has a peak of its own
_FURTHER = 3.0  # tuned: Ritz values lag behind the outermost pole


@dataclass(frozen=True)
class CandidateResonance:
    """A pole of the half-plane, and how high the remainder may be beside it."""

    pole: complex
    height: float

    @property
    def frequency(self) -> float:
        return abs(self.pole.imag) if abs(self.pole.imag) > -self.pole.real else abs(self.pole)


def first_candidates(adi: AdiIteration, outputs: Matrix, level: float) -> list[CandidateResonance]:
    """At least one. A real shift beyond the outermost pole sharpens the Ritz values out there."""
    poles = np.concatenate([side.modes.stable_values for side in adi.sides])
    weights = np.concatenate([side.modes.weights for side in adi.sides])
    if not poles.size:
        return [CandidateResonance(complex(adi.shifts[-1]), 0.0)] if adi.shifts else []
    candidates = [CandidateResonance(complex(poles[np.argmax(weights / -poles.real)]), np.inf)]
    sharpest = complex(poles[np.argmax(poles.real / np.abs(poles))])
    if -sharpest.real < 0.1 * _RESONANT * abs(sharpest):
        candidates.append(CandidateResonance(sharpest, np.inf))
    if not adi.pencil.self_adjoint:
        far = _FURTHER * float(np.abs(poles).max())
        with suppress(SingularMatrixError):
            candidates += further_candidates(adi, outputs, adi.pencil.factor(-far), far, level)
    return candidates


def further_candidates(
    adi: AdiIteration, outputs: Matrix, factor: Factor, point: complex, level: float
) -> list[CandidateResonance]:
    """The highest resonance of the remainder near this point, if it may reach the level."""
    found = nearby_resonances(adi.pencil, factor, point, mixture(adi.sides[0].W), outputs, _STEPS)
    poles: Array = -np.abs(found.poles.real) + 1j * np.abs(found.poles.imag)
    resonant = -poles.real < _RESONANT * np.abs(poles)
    heights = np.where(resonant, found.heights(-poles.real), 0.0)
    if not heights.max(initial=0) > level:
        return []
    best = int(np.argmax(heights))
    return [CandidateResonance(complex(poles[best]), float(heights[best]))]


def next_candidate(
    candidates: list[CandidateResonance], visited: list[float]
) -> CandidateResonance | None:
    """The highest one that no visit has come within its own width of."""
    fresh = [
        resonance
        for resonance in candidates
        if all(abs(resonance.frequency - seen) > -0.3 * resonance.pole.real for seen in visited)
    ]
    return (
        max(fresh, key=lambda resonance: resonance.height)
        if fresh and len(visited) < _VISITS
        else None
    )
