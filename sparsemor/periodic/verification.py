"""The measured error of the lifted response."""

import numpy as np

from sparsemor._util.arrays import EPS, Array, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.analysis.verdict import Verification
from sparsemor.analysis.verification import FrequencySample, sweep
from sparsemor.errors import InputError
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.response import lifted_response
from sparsemor.solvers.manager import SolverManager

_ROUNDINGS = 1000  # that a lifted response takes, which is not refined (tuned)


def verify_periodic(
    system: PeriodicData,
    model: PeriodicData,
    bound: float,
    frequencies: Array | None,
    manager: SolverManager,
) -> Verification:
    if [D.shape for D in system.D] != [D.shape for D in model.D]:
        raise InputError(f"The periods, inputs or outputs differ: {system} against {model}.")
    full, reduced = lifted_response(system, manager), lifted_response(model, manager)

    def measure(grid: Array) -> list[FrequencySample]:
        pairs = zip(full(grid), reduced(grid), strict=True)
        norms = ([spectral_norm(M) for M in (G - H, G, H)] for G, H in pairs)
        return [FrequencySample(error, G, H, _ROUNDINGS * EPS * G) for error, G, H in norms]

    if frequencies is not None:
        return sweep(measure, frequencies, 0, bound, Domain(1.0))
    # The norms repeat every 2π/K and are even, so half such an interval shows them all.
    fractions = np.union1d(np.linspace(0, 1, 41), np.geomspace(1e-4, 0.02, 8))
    return sweep(measure, fractions * np.pi / system.period, 6, bound, Domain(1.0))
