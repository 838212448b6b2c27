"""The measured error of a model of a system with terms, which has no poles to guide a sweep."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsemor._util.arrays import Array, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.analysis.frequencies import finite_rates
from sparsemor.analysis.response import transfer_function
from sparsemor.analysis.verdict import ClaimedBound, Verification
from sparsemor.analysis.verification import FrequencySample, require_comparable, sweep
from sparsemor.analysis.with_terms import TermResponse
from sparsemor.errors import InputError
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System
from sparsemor.terms.term import SystemWithTerms

# Tuned as for other models: the even and the geometric points across the band, the rounds around
# the highest peaks, and the states from which a sweep has a quarter of those.
_POINTS, _REFINEMENTS, _LARGE = 32, 6, 100_000
_LOWEST = 1e-6  # tuned: the fraction of its top from which a band from zero has geometric points

Either = System | SystemWithTerms


def verify_with_terms(
    system: Either,
    model: Either,
    claimed: ClaimedBound,
    frequencies: Array | None,
    manager: SolverManager,
) -> Verification:
    first, second = (x if isinstance(x, System) else x.system for x in (system, model))
    require_comparable(first, second)
    domain, weights = Domain(first.dt, claimed.band), claimed.weights
    full, reduced = (_examiner(one, manager) for one in (system, model))
    weigh = weights.D if weights else np.asarray
    largest = weights.inputs.max() * weights.outputs.max() if weights else 1.0

    def sample(frequency: float) -> FrequencySample:
        (G, own), (H, other) = full(frequency), reduced(frequency)
        with np.errstate(invalid="ignore"):
            error, size, reduced_size = (spectral_norm(weigh(X)) for X in (G - H, G, H))
            channels = np.abs([G - H, G])
        return FrequencySample(error, size, reduced_size, largest * (own + other), None, channels)

    rounds, coarseness = 0, 4 if system.n > _LARGE else 1
    if frequencies is None:
        if claimed.band is None or np.isinf(claimed.band[1]):
            raise InputError("A system with terms needs frequencies, or a result with a band.")
        (low, high), count = claimed.band, _POINTS // coarseness
        peaks = finite_rates(model, domain).imag if isinstance(model, System) else np.zeros(0)
        spread = np.geomspace(low if low > 0 else _LOWEST * high, high, count)
        grid = np.concatenate([np.linspace(low, high, count), spread, peaks[peaks > 0]])
        frequencies, rounds = np.unique(grid.clip(low, high)), _REFINEMENTS // coarseness
    found = sweep(lambda grid: list(map(sample, grid)), frequencies, rounds, claimed.bound, domain)
    return replace(found, is_complex=second.is_complex)


def _examiner(system: Either, manager: SolverManager) -> Callable[[float], tuple[Array, float]]:
    if isinstance(system, SystemWithTerms):
        return TermResponse(system, manager).examine
    function, domain = transfer_function(system, manager), Domain(system.dt)

    def examine(frequency: float) -> tuple[Array, float]:
        found = function.examine(complex(domain.points(np.array(frequency))), None, 0)
        return found.value, found.uncertainty

    return examine
