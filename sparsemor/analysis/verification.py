"""The measured error of a reduced model over a frequency sweep."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsemor.analysis.frequencies import at_resonances, beside_peaks, finite_rates, first_grid
from sparsemor.analysis.response import TransferFunction
from sparsemor.analysis.verdict import Promise, Verification
from sparsemor.arrays import Array, spectral_norm
from sparsemor.domain import Domain
from sparsemor.equations.resonances import Resonances
from sparsemor.errors import InputError
from sparsemor.matrices import WIDE
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.parallel import in_chunks
from sparsemor.system import System

_LARGE = 100_000  # states, from which the sweep is coarser
_SEARCH_FROM, _SEARCH_STEPS, _SEARCH_ROUNDS = 500, 10, 3  # states, Arnoldi steps, further rounds


@dataclass(frozen=True)
class Reading:
    """The norms at one frequency, their uncertainty, and the full model's poles nearby."""

    error: float
    full: float
    reduced: float
    uncertainty: float
    resonances: Resonances | None = None
    #: |G − G_r| and |G|, entry by entry.
    channels: Array | None = None


Measure = Callable[[Array], list[Reading]]


def verify_invariant(
    system: System,
    model: System,
    promise: Promise,
    frequencies: Array | None,
    manager: SolverManager,
    executor: Executor | None,
) -> Verification:
    if system.D.shape != model.D.shape:
        raise InputError(
            f"The full model has {system.m} inputs and {system.p} outputs, but the reduced one has "
            f"{model.m} and {model.p}."
        )
    if system.dt != model.dt:
        raise InputError(f"The full model has dt = {system.dt}, but the reduced one {model.dt}.")
    if (weights := promise.weights) is not None:
        system, model = weights.system(system), weights.system(model)
    full, reduced = TransferFunction(system, manager), TransferFunction(model, manager)
    domain, large, bound = Domain(system.dt, promise.band), system.n > _LARGE, promise.bound
    steps = _SEARCH_STEPS if frequencies is None and system.n > _SEARCH_FROM else 0

    def measure(grid: Array) -> list[Reading]:
        points = list(domain.points(grid))
        if executor is None:
            return _read(points, full, reduced, steps)
        return in_chunks(executor, _read_in_worker, points, system, model, manager.name, steps)

    if frequencies is None:
        grid = first_grid(system, model, 2 if large else 8, full.fastest_rate(), domain)
        found = sweep(measure, grid, 2 if large else 6, bound, domain)
    else:
        found = sweep(measure, frequencies, 0, bound, domain)
    # Before a bound is called broken, ask what the last digits of the data are worth there.
    for k in np.argsort(found.rounding - found.errors):
        if found.errors[k] - found.rounding[k] > bound and found._judged[k]:
            point = complex(domain.points(found.frequencies[k]))
            own = full.rounding(point)
            found.rounding[k] += own + reduced.rounding(point) * np.isfinite(found.reduced[k])
            # Where the last digits can move a pole onto this point, first order says too little.
            if own > max(found.full[k], 100 * bound):
                found.rounding[k] = max(found.rounding[k], found.errors[k])
            if not found.errors[k] - found.rounding[k] <= bound:
                break
    if weights and found.channel_curves is not None and found.channel_peaks is not None:
        curves, peaks = map(weights.inverse.D, (found.channel_curves, found.channel_peaks))
        found = replace(found, channel_curves=curves, channel_peaks=peaks)
    return replace(
        found,
        unstable_poles=tuple(
            filter(partial(_is_invented, full, reduced, domain), _unstable(model, domain))
        ),
    )


def _read(
    points: list[complex], full: TransferFunction, reduced: TransferFunction, steps: int
) -> list[Reading]:
    readings = []
    for point in points:
        with np.errstate(invalid="ignore"):
            H = reduced.examine(point, None, 0)
            G = full.examine(point, H.value, steps)
            norms = [spectral_norm(M) for M in (G.value - H.value, G.value, H.value)]
            channels = np.abs([G.value - H.value, G.value]) if max(G.value.shape) <= WIDE else None
        uncertainty = G.uncertainty + (H.uncertainty if np.isfinite(norms[2]) else 0.0)
        readings.append(Reading(norms[0], norms[1], norms[2], uncertainty, G.resonances, channels))
    return readings


def _read_in_worker(
    points: list[complex], system: System, model: System, solver: str, steps: int
) -> list[Reading]:
    with managed_solvers(solver) as manager:
        full, reduced = TransferFunction(system, manager), TransferFunction(model, manager)
        return _read(points, full, reduced, steps)


def sweep(
    measure: Measure, grid: Array, refinements: int, bound: float, domain: Domain
) -> Verification:
    """Measure on a grid; then beside the highest peaks, and at the full model's own resonances."""
    readings: dict[float, Reading] = {}
    asked = np.zeros(0)
    for round_ in range(refinements + _SEARCH_ROUNDS + 1):
        new, asked = dict(zip(grid.tolist(), measure(grid), strict=True)), np.append(asked, grid)
        readings |= {w: r for w, r in new.items() if np.isfinite(r.full)}  # a pole has no error
        if not readings:
            raise InputError("Every frequency of the sweep is a pole of the full model.")
        known = np.array(sorted(readings))
        errors = np.array([readings[w].error - readings[w].uncertainty for w in known])
        found = [r.resonances for r in readings.values() if r.resonances is not None]
        grid = at_resonances(found, domain, asked, np.fmin(bound, errors.max()) / 3)
        if round_ < refinements:
            grid = np.union1d(grid, np.setdiff1d(beside_peaks(known, errors), asked))
        low, high = domain.band or (0.0, np.inf)
        if not (grid := grid[(grid >= low) & (grid <= high)]).size:
            break
    columns = ([vars(readings[w])[name] for w in known] for name in vars(readings[known[0]]))
    errors, full, reduced, rounding = (np.array(next(columns), dtype=float) for _ in range(4))
    verification = Verification(known, errors, full, reduced, bound, rounding, band=domain.band)
    if readings[known[0]].channels is None:
        return verification
    curves, sizes = np.array([readings[w].channels for w in known]).swapaxes(0, 1)
    peaks = sizes[verification._judged].max(axis=0, initial=0)
    return replace(verification, channel_curves=curves, channel_peaks=peaks)


def _unstable(model: System, domain: Domain) -> list[complex]:
    """The poles that are further outside than the rounding of a small model can put them."""
    rates = finite_rates(model, domain)
    sizes = np.sort(np.abs(rates))
    # Rounding can turn an infinite pole into a huge one, far from all the others.
    limit = (
        sizes[1:][sizes[1:] > 1e12 * np.maximum(sizes[:-1], np.median(sizes))].min(initial=np.inf)
        if sizes.size
        else 0.0
    )
    rates = rates[np.abs(rates) < limit]
    rates = rates[(rates.real > 1e-9 * np.abs(rates).max(initial=0)) & (rates.imag >= 0)]
    return [complex(np.exp(rate * domain.dt) if domain.dt else rate) for rate in rates[:30]]


def _is_invented(
    full: TransferFunction, reduced: TransferFunction, domain: Domain, pole: complex
) -> bool:
    """Whether only the reduced response grows on the way to this pole."""
    margin = -float(domain.margin(np.array(pole)))
    far, near = (pole + share * margin for share in (1e-3, 1e-6))
    with np.errstate(invalid="ignore"):
        change, own = (spectral_norm(G(near) - G(far)) for G in (full, reduced))
    return bool(own > 100 * change and full.rounding(near) < 1e-2 * spectral_norm(full(near)))
