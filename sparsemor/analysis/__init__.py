"""Frequency and time response, norms and structural properties."""

from sparsemor.analysis.lossless import AllPass, all_pass
from sparsemor.analysis.norms import (
    h2_norm,
    hankel_norm,
    hankel_singular_values,
    hinf_norm,
    input_energy,
    output_energy,
    polynomial_coefficients,
)
from sparsemor.analysis.passivity import Passivity, is_passive
from sparsemor.analysis.properties import Properties, controllability, observability
from sparsemor.analysis.random_vibration import RandomResponse, random_response
from sparsemor.analysis.response import frequency_response
from sparsemor.analysis.some_poles import Poles, poles
from sparsemor.analysis.thermal import ThermalNetwork, cauer, foster
from sparsemor.analysis.transient.simulation import Simulation, simulate, step_response

__all__ = [
    "AllPass",
    "Passivity",
    "Poles",
    "Properties",
    "RandomResponse",
    "Simulation",
    "ThermalNetwork",
    "all_pass",
    "cauer",
    "controllability",
    "foster",
    "frequency_response",
    "h2_norm",
    "hankel_norm",
    "hankel_singular_values",
    "hinf_norm",
    "input_energy",
    "is_passive",
    "observability",
    "output_energy",
    "poles",
    "polynomial_coefficients",
    "random_response",
    "simulate",
    "step_response",
]
