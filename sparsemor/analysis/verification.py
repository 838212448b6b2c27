"""The measured error of a reduced model over a frequency sweep."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsemor._util.arrays import EPS, Array, chordal_distance, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.analysis.both_signs import conjugate, joined_halves
from sparsemor.analysis.frequencies import Coverage, at_resonances, beside_peaks, finite_rates
from sparsemor.analysis.response import TransferFunction, transfer_function
from sparsemor.analysis.verdict import ClaimedBound, Verification
from sparsemor.errors import InputError
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.runtime.parallel import in_chunks
from sparsemor.spectrum.resonances import Resonances
from sparsemor.system import System

_LARGE = 100_000  # states, from which the sweep is coarser (tuned)
# Tuned: states, Arnoldi steps, further rounds.
_SEARCH_FROM, _SEARCH_STEPS, _SEARCH_ROUNDS = 500, 10, 3
# Tuned on free bodies: a value at zero that rounding can change by this fraction is that of a pole.
_DETERMINED = 1e-2
# Tuned on hidden Weierstrass forms: rounding decides a response if it is worth this fraction of it.
_DECIDING = 0.02
# Tuned on general pencils: the polynomial part and the undamped poles are kept to this fraction of
# themselves. Where they grow without limit, so does that error.
_KEPT_ACCURACY = 1e-8
# Tuned on insulated plates: towards a pole at zero, the error of its residue stays below this
# fraction of the response, and the error of its position does not.
_MISPLACED = 1e-5
# Derived: cancellation can make a pole 1/ε times as fast as the entries suggest.
_HIDDEN_POLES = 100.0 ** np.arange(1, 9)


@dataclass(frozen=True)
class FrequencySample:
    """The norms at one frequency, their uncertainty, and the full model's poles nearby."""

    error: float
    full: float
    reduced: float
    uncertainty: float
    resonances: Resonances | None = None
    #: |G − G_r| and |G|, entry by entry.
    channels: Array | None = None


_AT_A_POLE = FrequencySample(np.inf, np.inf, np.inf, np.inf)

Measure = Callable[[Array], list[FrequencySample]]


def require_comparable(system: System, model: System) -> None:
    if system.D.shape != model.D.shape:
        raise InputError(
            f"The full model has {system.m} inputs and {system.p} outputs, but the reduced one has "
            f"{model.m} and {model.p}."
        )
    if system.dt != model.dt:
        raise InputError(f"The full model has dt = {system.dt}, but the reduced one {model.dt}.")


def verify_invariant(
    system: System,
    model: System,
    claimed: ClaimedBound,
    frequencies: Array | None,
    manager: SolverManager,
    executor: Executor | None,
) -> Verification:
    require_comparable(system, model)
    if not (system.is_complex or model.is_complex):
        return _verified(system, model, claimed, frequencies, manager, executor)
    if frequencies is not None:
        found = _verified(
            system, model, replace(claimed, band=None), frequencies, manager, executor
        )
        return replace(found, band=claimed.band, is_complex=True)
    # At a negative frequency, a complex system responds as its conjugate does at the positive one.
    halves, (low, high) = [], claimed.band or (-np.inf, np.inf)
    for sign, ends in ((-1, (max(-high, 0.0), -low)), (1, (max(low, 0.0), high))):
        if ends[1] > 0:
            pair = [one if sign > 0 else conjugate(one) for one in (system, model)]
            half = replace(claimed, band=claimed.band and ends)
            halves.append((sign, _verified(pair[0], pair[1], half, None, manager, executor)))
    return joined_halves(halves, claimed.band)


def _verified(
    system: System,
    model: System,
    claimed: ClaimedBound,
    frequencies: Array | None,
    manager: SolverManager,
    executor: Executor | None,
) -> Verification:
    if (weights := claimed.weights) is not None:
        system, model = weights.system(system), weights.system(model)
    domain, large, bound = Domain(system.dt, claimed.band), system.n > _LARGE, claimed.bound
    steps = _SEARCH_STEPS if frequencies is None and system.n > _SEARCH_FROM else 0
    pair = _Comparison(system, model, bound, steps, manager, executor, claimed.is_gap)
    full, reduced = pair.full, pair.reduced
    if frequencies is None:
        grid, coverage = pair.default_grid(2 if large else 8, domain)
        measure = partial(pair.measure, coverage=coverage)
        found = sweep(measure, grid, 2 if large else 6, bound, domain)
        is_doubtful = any(off and w < coverage.settled for w, off in pair.unjudged.items())
        found = replace(found, unjudged=tuple(sorted(pair.unjudged)), is_doubtful=is_doubtful)
    else:
        found = sweep(pair.measure, frequencies, 0, bound, domain)
    # Before a bound is called broken, ask what the last digits of the data are worth there.
    for k in np.argsort(found.rounding - found.errors):
        if found.errors[k] - found.rounding[k] > bound and found._judged[k]:
            sample = FrequencySample(
                found.errors[k], found.full[k], found.reduced[k], found.rounding[k]
            )
            found.rounding[k] = pair.rounding(found.frequencies[k], sample)
            if not found.errors[k] - found.rounding[k] <= bound:
                break
    if weights and found.channel_curves is not None and found.channel_peaks is not None:
        curves, peaks = map(weights.inverse.D, (found.channel_curves, found.channel_peaks))
        found = replace(found, channel_curves=curves, channel_peaks=peaks)
    if claimed.is_gap:  # such a model may well have other unstable poles
        return replace(found, is_gap=True, channel_curves=None, channel_peaks=None)
    return replace(
        found,
        unstable_poles=tuple(
            filter(partial(_is_invented, full, reduced, domain), _unstable(model, domain))
        ),
    )


def first_failure(
    system: System,
    model: System,
    claimed: ClaimedBound,
    grid: Array,
    last_pole: float,
    manager: SolverManager,
) -> tuple[float, float] | None:
    """The first of these rising frequencies at which the bound clearly breaks, and its error."""
    if (weights := claimed.weights) is not None:
        system, model = weights.system(system), weights.system(model)
    pair = _Comparison(system, model, claimed.bound, 0, manager, None)
    pair.last_pole = last_pole
    for frequency in filter(pair.measure_if_clear, grid.tolist()):
        if (error := pair.measure(np.array([frequency]))[0].error) > claimed.bound:
            return frequency, error
    return None


class _Comparison:
    """Measures the full and the reduced response, each from its own given matrices."""

    def __init__(
        self,
        system: System,
        model: System,
        bound: float,
        steps: int,
        manager: SolverManager,
        executor: Executor | None,
        is_gap: bool = False,
    ) -> None:
        self._is_gap = is_gap
        self._systems, self._bound, self._steps = (system, model), bound, steps
        self._manager, self._executor, self._domain = manager, executor, Domain(system.dt)
        self.full, self.reduced = (transfer_function(one, manager) for one in (system, model))
        self._samples: dict[float, FrequencySample] = {}
        #: Beyond this frequency, rounding can have made an infinite pole finite. Once it decides
        #: the response there, no higher frequency is judged.
        self.last_pole = self._horizon = np.inf
        #: The frequencies that were not judged, and whether each shows an error above the bound
        #: that only a misplaced pole can give.
        self.unjudged: dict[float, bool] = {}
        self._decided: set[float] = set()

    def measure(self, grid: Array, coverage: Coverage | None = None) -> list[FrequencySample]:
        """With a `coverage`, a frequency that is exposed to rounding counts only if it is clear."""
        if coverage is not None:
            for frequency in filter(coverage.is_exposed_to_rounding, grid.tolist()):
                self.measure_if_clear(frequency)
        new = [frequency for frequency in grid.tolist() if frequency not in self._samples]
        points = list(self._domain.points(np.array(new)))
        if self._executor is None or not points:
            samples = _read(points, self.full, self.reduced, self._steps, self._is_gap)
        else:
            arguments = *self._systems, self._manager.name, self._steps, self._is_gap
            samples = in_chunks(self._executor, _read_in_worker, points, *arguments)
        self._samples.update(zip(new, samples, strict=True))
        return [self._samples[frequency] for frequency in grid.tolist()]

    def measure_if_clear(self, frequency: float) -> bool:
        """A value that rounding decides says nothing of the bound, and is treated as a pole."""
        if frequency not in self._samples:
            self._samples[frequency], self.unjudged[frequency] = _AT_A_POLE, False
            if frequency < self._horizon:
                with self._manager.first_attempts():  # the matrix may well be singular here
                    self._samples[frequency] = self._if_clear(frequency)
        if is_clear := bool(np.isfinite(self._samples[frequency].full)):
            self.unjudged.pop(frequency, None)
        return is_clear

    def _if_clear(self, frequency: float) -> FrequencySample:
        point = complex(self._domain.points(np.array(frequency)))
        (sample,) = _read([point], self.full, self.reduced, self._steps, self._is_gap)
        level = 0.0 if np.isnan(self._bound) else self._bound
        if sample.error + sample.uncertainty <= level:
            return sample
        own = total = np.inf
        is_off = sample.error - sample.uncertainty > level + _MISPLACED * sample.full
        self.unjudged[frequency] = bool(is_off and np.isfinite(sample.reduced))
        if np.isfinite(sample.uncertainty):  # else the matrix is singular, and has no factor
            own, total = self._roundings(frequency, sample)
        if not own + sample.uncertainty < _DECIDING * sample.full + level:
            self._decided.add(frequency)
            if frequency > self.last_pole:
                self._horizon = frequency
            return _AT_A_POLE
        is_clear = sample.error - total - _KEPT_ACCURACY * sample.full > level
        return sample if is_clear else _AT_A_POLE

    def _roundings(self, frequency: float, sample: FrequencySample) -> tuple[float, float]:
        """The effect of rounding the full model's entries, and of all rounding in this sample."""
        point = complex(self._domain.points(np.array(frequency)))
        own = self.full.rounding(point)
        others = self.reduced.rounding(point) if np.isfinite(sample.reduced) else 0.0
        return own, sample.uncertainty + own + others

    def rounding(self, frequency: float, sample: FrequencySample) -> float:
        """How much of this error the solves and the last digits of both models can explain."""
        own, total = self._roundings(frequency, sample)
        # Where the last digits can move a pole onto this point, first order says too little.
        if own > np.fmax(sample.full, 100 * self._bound):
            return max(total, sample.error)
        return total

    def default_grid(self, per_decade: int, domain: Domain) -> tuple[Array, Coverage]:
        """The frequencies of the poles, and those beyond them as far as rounding allows."""
        low, high = domain.band or (0.0, np.inf)
        slow_rates = self._slow_rates() if low == 0 else np.zeros(0)
        coverage = Coverage.of(self._systems[0], self.full, self._systems[1], domain, slow_rates)
        fastest, self.last_pole = self.full.fastest_rate(), coverage.high
        grid = coverage.first_grid(per_decade, fastest, domain)
        if slow_rates is None:  # a pole at zero may have a residue that shows only far down
            floor = EPS * min(coverage.low, self.full.typical_rate())
            count = int(np.log10(coverage.low / floor))
            ray = coverage.low * 0.1 ** np.arange(1, count + 1)
            for frequency in ray[ray <= high].tolist():
                if self.measure_if_clear(frequency):
                    grid = np.append(grid, frequency)
                elif frequency in self._decided or self.unjudged[frequency]:
                    break
        if not domain.discrete and self.full.may_hide_fast_poles():
            ray = max(10 * fastest, coverage.high) * _HIDDEN_POLES
            grid = np.append(grid, ray[(ray >= low) & (ray <= high)])
        return np.unique(grid), coverage

    def _slow_rates(self) -> Array | None:
        """The poles of the full model that a solve at zero shows; None if zero is a pole."""
        origin = complex(self._domain.points(np.zeros(())))
        own = self.reduced.examine(origin, None, 0)
        if self.reduced.rounding(origin) < _DETERMINED * spectral_norm(own.value) < np.inf:
            (sample,) = self.measure(np.zeros(1))
            is_doubtful = not sample.error + sample.uncertainty <= self._bound
            if is_doubtful and not self.rounding(0.0, sample) < _DETERMINED * sample.full:
                self._samples[0.0], self.unjudged[0.0] = _AT_A_POLE, False
        if not self.measure_if_clear(0.0):
            return None
        found = self._samples[0.0].resonances
        return np.zeros(0) if found is None else self._domain.rates(found.poles)


def _read(
    points: list[complex],
    full: TransferFunction,
    reduced: TransferFunction,
    steps: int,
    is_gap: bool,
) -> list[FrequencySample]:
    samples = []
    for point in points:
        with np.errstate(invalid="ignore"):
            H = reduced.examine(point, None, 0)
            G = full.examine(point, H.value, steps)
            norms = [spectral_norm(M) for M in (G.value - H.value, G.value, H.value)]
            channels = (
                np.abs([G.value - H.value, G.value])
                if max(G.value.shape) <= FEW_TERMINALS
                else None
            )
        uncertainty = G.uncertainty + (H.uncertainty if np.isfinite(norms[2]) else 0.0)
        if is_gap and 0 < norms[0] < np.inf:
            distance = chordal_distance(G.value, H.value)
            norms[0], uncertainty = distance, uncertainty * distance / norms[0]
        samples.append(
            FrequencySample(norms[0], norms[1], norms[2], uncertainty, G.resonances, channels)
        )
    return samples


def _read_in_worker(
    points: list[complex], system: System, model: System, solver: str, steps: int, is_gap: bool
) -> list[FrequencySample]:
    with managed_solvers(solver) as manager:
        full, reduced = transfer_function(system, manager), transfer_function(model, manager)
        return _read(points, full, reduced, steps, is_gap)


def sweep(
    measure: Measure, grid: Array, refinements: int, bound: float, domain: Domain
) -> Verification:
    """Measure on a grid; then beside the highest peaks, and at the full model's own resonances."""
    samples: dict[float, FrequencySample] = {}
    asked = np.zeros(0)
    for round_ in range(refinements + _SEARCH_ROUNDS + 1):
        new, asked = dict(zip(grid.tolist(), measure(grid), strict=True)), np.append(asked, grid)
        samples |= {w: r for w, r in new.items() if np.isfinite(r.full)}  # a pole has no error
        if not samples:
            raise InputError("Every frequency of the sweep is a pole of the full model.")
        known = np.array(sorted(samples))
        errors = np.array([samples[w].error - samples[w].uncertainty for w in known])
        found = [r.resonances for r in samples.values() if r.resonances is not None]
        grid = at_resonances(found, domain, asked, np.fmin(bound, errors.max()) / 3)
        if round_ < refinements:
            grid = np.union1d(grid, np.setdiff1d(beside_peaks(known, errors), asked))
        low, high = domain.band or (0.0, np.inf)
        if not (grid := grid[(grid >= low) & (grid <= high)]).size:
            break
    columns = ([vars(samples[w])[name] for w in known] for name in vars(samples[known[0]]))
    errors, full, reduced, rounding = (np.array(next(columns), dtype=float) for _ in range(4))
    verification = Verification(known, errors, full, reduced, bound, rounding, band=domain.band)
    if samples[known[0]].channels is None:
        return verification
    curves, sizes = np.array([samples[w].channels for w in known]).swapaxes(0, 1)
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
    noise = 1e-9 * np.abs(rates) + 100 * EPS * np.abs(rates).max(initial=0)
    rates = rates[(rates.real > noise) & ((rates.imag >= 0) | model.is_complex)]
    return [complex(np.exp(rate * domain.dt) if domain.dt else rate) for rate in rates[:30]]


def _is_invented(
    full: TransferFunction, reduced: TransferFunction, domain: Domain, pole: complex
) -> bool:
    """Whether only the reduced response grows on the way to this pole."""
    margin = -float(domain.margin(np.array(pole)))
    far, near = (pole + fraction * margin for fraction in (1e-3, 1e-6))
    with np.errstate(invalid="ignore"):
        change, own = (spectral_norm(G(near) - G(far)) for G in (full, reduced))
    return bool(own > 100 * change and full.rounding(near) < 1e-2 * spectral_norm(full(near)))
