"""The sweep of a complex model, as two sweeps over positive frequencies."""

from dataclasses import replace

import numpy as np

from sparsemor.analysis.verdict import Verification
from sparsemor.system import System


def conjugate(system: System) -> System:
    """The system whose response at ω is the conjugate of this one's at −ω."""
    A, B, C, D, E = (getattr(system, name).conj() for name in "ABCDE")
    return System(A, B, C, D, E, system.dt)


def joined_halves(
    halves: list[tuple[int, Verification]], band: tuple[float, float] | None
) -> Verification:
    """One sweep from those of the conjugate system, with the sign −1, and of the system itself."""
    signed = [replace(half, frequencies=sign * half.frequencies + 0.0) for sign, half in halves]
    sign, last = halves[-1]
    poles = tuple(pole if sign > 0 else pole.conjugate() for pole in last.unstable_poles)
    joined = replace(
        signed[-1]._joined(signed[0]), unstable_poles=poles, band=band, is_complex=True
    )
    unjudged = tuple(sorted({sign * w + 0.0 for sign, half in halves for w in half.unjudged}))
    is_doubtful = any(half.is_doubtful for _, half in halves)
    joined = replace(joined, unjudged=unjudged, is_doubtful=is_doubtful)
    peaks = [half.channel_peaks for _, half in halves if half.channel_peaks is not None]
    return replace(joined, channel_peaks=np.max(peaks, axis=0) if peaks else None)
