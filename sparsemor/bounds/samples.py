"""Exact values of the transfer function, against which every reduced model is checked."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util.arrays import Array, Matrix, dense, spectral_norm, without_underflow
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.refined_response import refined_response
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.problem import Problem
from sparsemor.solvers.base import Factor
from sparsemor.spectrum.sensitivity import response_rounding
from sparsemor.statespace.model import Model

# Tuned: the exact parts are subtracted from a sample, which costs this fraction of their size in
# accuracy.
_CANCELLATION = 1e-8
# Tuned: the relative residual of an iterative solve that gives a sample.
_ITERATIVE_TOLERANCE = 1e-10
# Tuned: where the kept poles outweigh the rest by this much, rounding in their position can show.
_BELOW_ROUNDING = 10.0
_SHARP = 1e-6  # tuned: damping ratio below which rounding shows in the height of a peak
# Tuned: the samples across the poles, at resonances, and at very sharp resonances.
_SPREAD_SAMPLES, _PEAK_SAMPLES, _SHARP_SAMPLES = 6, 3, 40
_BEYOND = 100.0 ** np.arange(1, 8)  # times the fastest pole, where a rank decision can show (tuned)


@dataclass(frozen=True)
class Sample:
    """The stable strictly proper part at one point, known to within `error_margin`."""

    point: complex
    value: Array
    error_margin: float = 0.0

    def error(self, model: Model) -> float:
        return max(spectral_norm(model.response(self.point) - self.value) - self.error_margin, 0.0)


def take_sample(
    problem: Problem,
    polynomial: Polynomial,
    unstable: Model,
    point: complex,
    factor: Factor,
    scale: complex = 1.0,
) -> Sample:
    """Sample with the user's own B and C, from a factor of (A − point·E)/scale.

    The projectors take no part in this, so a fault in them shows as a failed check.
    """
    B, C, tolerance = problem.B, problem.C, _ITERATIVE_TOLERANCE
    if B.shape[1] <= C.shape[0]:
        value = C @ factor.solve(without_underflow(dense(B)), tolerance=tolerance)
    else:
        value = (
            B.T @ factor.solve(without_underflow(dense(C).T), transposed=True, tolerance=tolerance)
        ).T
    kept = unstable.response(point)
    exact = kept + polynomial(point)
    error_margin = _CANCELLATION * spectral_norm(exact) + polynomial.uncertainty(point)
    with np.errstate(invalid="ignore"):
        stable = -value / scale - exact
    if spectral_norm(kept) > _BELOW_ROUNDING * spectral_norm(stable):
        error_margin += response_rounding(problem.pencil, B, C, point, factor) / abs(scale) ** 2
    return Sample(point, stable, error_margin)


def boundary_samples(
    problem: Problem, polynomial: Polynomial, unstable: Model, poles: Array
) -> list[Sample]:
    """At the sharpest resonances, across the poles, and on until the data's last digits decide."""
    domain = problem.domain
    if not len(rates := domain.rates(poles)):
        return []
    sizes = np.abs(rates)
    far = sizes.max() * _BEYOND if problem.pencil.accuracy and not domain.discrete else np.zeros(0)
    spread = np.geomspace(sizes.min() / 10, sizes.max(), _SPREAD_SAMPLES)
    near = np.append(_sharpest(rates)[:_PEAK_SAMPLES], spread)
    return _samples_at(problem, polynomial, unstable, poles, near, far)


def further_samples(
    problem: Problem, polynomial: Polynomial, unstable: Model, poles: Array
) -> list[Sample]:
    """At the next resonances, and between the points of `boundary_samples`."""
    if not len(rates := problem.domain.rates(poles)):
        return []
    spread = np.geomspace(np.abs(rates).min() / 10, np.abs(rates).max(), 2 * _SPREAD_SAMPLES - 1)
    near = np.append(_sharpest(rates)[_PEAK_SAMPLES : _PEAK_SAMPLES + 2], spread[1::2])
    return _samples_at(problem, polynomial, unstable, poles, near, np.zeros(0))


def sharp_peaks(rates: Array) -> Array:
    """The frequencies of the peaks whose height the rounding of a reduction can change."""
    return _sharpest(rates[-rates.real < _SHARP * rates.imag])[:_SHARP_SAMPLES]


def refined_samples(
    problem: Problem, polynomial: Polynomial, unstable: Model, frequencies: Array
) -> list[Sample]:
    """Values from solves that are refined with residuals in twice the precision."""
    pencil, samples = problem.pencil, []
    if pencil.sparse_pair() is None or problem.B.shape[1] > FEW_TERMINALS:
        return []
    for point in problem.domain.points(frequencies).tolist():
        if _is_beside_kept_pole(problem, unstable, point):
            continue
        with suppress(SingularMatrixError):
            factor, B = pencil.factor(-point), dense(problem.B)
            value, error = refined_response(pencil, factor, point, B, problem.C, None)
            kept = unstable.response(point)
            error += polynomial.uncertainty(point) + _CANCELLATION * spectral_norm(kept)
            if pencil.accuracy:  # a rank decision has changed the entries by their rounding
                error += response_rounding(pencil, problem.B, problem.C, point, factor)
            samples.append(Sample(point, value - kept - polynomial(point), error))
    return samples


def _is_beside_kept_pole(problem: Problem, unstable: Model, point: complex) -> bool:
    """There the stable part is below the rounding error of that pole."""
    is_at_origin = point == problem.domain.from_half_plane(0.0) and unstable.order > 0
    return is_at_origin or np.abs(unstable.poles() - point).min(initial=np.inf) <= 1e-3 * abs(point)


def _sharpest(rates: Array) -> Array:
    resonant = rates[rates.imag > 0]
    return resonant[np.argsort(-resonant.real / resonant.imag)].imag


def _samples_at(
    problem: Problem, polynomial: Polynomial, unstable: Model, poles: Array, near: Array, far: Array
) -> list[Sample]:
    domain, frequencies, samples = problem.domain, np.append(near, far), []
    for frequency, point in zip(frequencies, domain.points(frequencies).tolist(), strict=True):
        if _is_beside_kept_pole(problem, unstable, point):
            continue
        with suppress(SingularMatrixError):
            factor = problem.pencil.factor(-point)
            sample = take_sample(problem, polynomial, unstable, point, factor)
            if frequency in far or np.abs(poles - point).min() < _SHARP * abs(point):
                own = response_rounding(problem.pencil, problem.B, problem.C, point, factor)
                if frequency in far:
                    own = max(own, _rounding_along(problem, sample, factor))
                if frequency in far and own > spectral_norm(sample.value + polynomial(point)):
                    break
                sample = replace(sample, error_margin=sample.error_margin + own)
            samples.append(sample)
    return samples


def _rounding_along(problem: Problem, sample: Sample, factor: Factor) -> float:
    """Where the stable part is largest. Far out, the feedthrough may be large at other ports."""
    if min(sample.value.shape) < 2 or not np.isfinite(sample.value).all():
        return 0.0
    U, _, Vh = np.linalg.svd(sample.value, full_matrices=False)
    B, C = problem.B @ Vh[:1].conj().T, U[:, :1].conj().T @ problem.C
    return response_rounding(problem.pencil, B, C, sample.point, factor)


def largest_error(samples: list[Sample], model: Model) -> float:
    usable = (sample for sample in samples if np.isfinite(sample.error_margin))
    return max((sample.error(model) for sample in usable), default=0.0)


def is_lost(problem: Problem, samples: list[Sample], floor: float = 0.0) -> bool:
    """Whether no sample is above what rounding the entries of E, A, B and C can do to it."""
    clear = [
        (spectral_norm(s.value) - s.error_margin, s.point)
        for s in samples
        if np.isfinite(s.error_margin)
    ]
    size, point = max(clear, key=lambda pair: pair[0], default=(0.0, 0j))
    if size <= floor:
        return True
    pencil = problem.pencil
    try:
        return size <= response_rounding(pencil, problem.B, problem.C, point, pencil.factor(-point))
    except SingularMatrixError:
        return False


def cancellation(given: Matrix, projected: Matrix) -> float:
    """By how much the projection has shrunk B or C, and so magnified its rounding errors."""
    before, after = (float(abs(M).max()) if M.size else 0.0 for M in (given, projected))
    return max(before / after, 1.0) if after else 1.0
