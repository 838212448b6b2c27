"""How far damping by modal strain energy is from the complex stiffness that it stands for."""

from typing import Any

import numpy as np

from sparsemor._util.arrays import largest_singular_values, spectral_norm
from sparsemor.analysis.frequency_weight import small_model
from sparsemor.analysis.response import transfer_function
from sparsemor.errors import warn
from sparsemor.reduction.job import Job
from sparsemor.reduction.result import Result
from sparsemor.system import System

ABOVE_TOLERANCE = "With this modal damping the bound is"
_PEAKS = 2  # tuned: each costs a complex factorisation
_SAME = 0.02  # tuned: resonances that are closer than this fraction count as one


def warn_of_higher_modes(excess: float) -> None:
    warn(
        f"{ABOVE_TOLERANCE} {excess:.3g} times the tolerance, since the damping ratios of the "
        "modes above the band are not known. A complex K, or a matrix D, has no such limit."
    )


def strain_energy_error(job: Job, result: Result) -> dict[str, Any] | None:
    """The relative difference from K + i·Σ ηK at the highest resonances, if there are loss factors.

    A ratio beside them enters the complex model as the loss factor 2ζ, which has the same peak.
    """
    parts = job.system.mechanical
    if parts is None or (law := parts._law) is None or not law.loss.nnz:
        return None
    model, (low, high) = small_model(result.model), result.band or (0.0, np.inf)
    own = model.poles()
    own = np.abs(own[np.isfinite(own) & (own.imag > -own.real) & (own.real < 0)])
    own = np.sort(own[(own >= low) & (own <= high)])
    values, chosen = model.responses(1j * own), dict[float, float]()
    for k in np.argsort(-largest_singular_values(values)).tolist() if own.size else ():
        if len(chosen) == _PEAKS or any(abs(own[k] - w) < _SAME * w for w in chosen):
            continue
        ratio = law.at(own[[k]], np.array([k]))[0]
        exact = System.second_order(
            parts.M, law.viscous, (1 + 2j * ratio) * parts.K + 1j * law.loss, parts.B, parts.Cp,
            velocity_output=parts.Cv, acceleration_output=parts.Ca, constraints=parts.G,
            feedthrough=parts.feedthrough,
        )  # fmt: skip
        value = transfer_function(exact, job.manager)(1j * own[k])
        chosen[float(own[k])] = spectral_norm(value - values[k]) / spectral_norm(value)
    return {
        "note": "Modal strain energy is an approximation, and the bound does not cover it.",
        "frequencies": list(chosen),
        "difference": max(chosen.values(), default=0.0),
    }
