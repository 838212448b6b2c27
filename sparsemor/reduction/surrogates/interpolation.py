"""A surrogate on a band, by rational interpolation at shifts inside that band.

It needs no projector, no Gramian of the system and no stability. The surrogate is the Galerkin
projection itself. It stands for the system on the band only, and need not be stable.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, spectral_norm
from sparsemor.bounds.band_remainder import proved_remainder
from sparsemor.bounds.band_rounding import band_rounding, poles_near_zero
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.samples import Sample
from sparsemor.errors import InputError, SingularMatrixError
from sparsemor.galerkin.loop import Loop
from sparsemor.interpolation.iteration import BandIteration
from sparsemor.interpolation.projection import BandProjection
from sparsemor.linalg.refinement import refine
from sparsemor.progress import Monitor
from sparsemor.reduction.checks import FailedCheck
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.interpolant import Interpolant
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager

#: The value of "algorithm" among the options of a checkpoint.
CHECKPOINT_NAME = "interpolation"
# Tuned so that the remainder costs no state: it may take this fraction of `tol`, or of `rtol` times
# the peak. For a given order it may be the second fraction of the peak.
_FRACTION, _FOR_AN_ORDER = 0.01, 1e-8
# Tuned: a proved remainder may be this many times that level, or else the estimate stands.
_ALLOWANCE = 5.0
# Tuned on the campaign of hidden resonances: a worst-case rounding term above that allowance gives
# way to this multiple of the error that a true solve shows where the term is largest.
_MEASURED_SAFETY = 10.0
# Tuned: a true value is refined to this relative accuracy, which is far below any bound.
_SAMPLE_ACCURACY = 1e-10
# Tuned on curl–curl matrices, which are singular at zero: no check point lies closer to zero than
# this fraction of the band.
_ABOVE_ZERO = 1e-4
# Tuned: how often a check point that shows a larger error may become a shift.
_REPAIRS = 4


class InterpolationAlgorithm:
    """Grows the basis until true solves bear out its estimate, and then bounds its error."""

    def __init__(
        self, iteration: BandIteration, manager: SolverManager, monitor: Monitor, match_dc: bool
    ) -> None:
        self._iteration, self._manager, self._monitor = iteration, manager, monitor
        options = {"algorithm": CHECKPOINT_NAME, "band": iteration.domain.band}
        self._loop = Loop.resumed(iteration, monitor, manager, options)
        self._match_dc, self._resumed_steps = match_dc, iteration.steps

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        iteration, target = self._iteration, accuracy.target

        def level(peak: float) -> float:
            allowed = _FOR_AN_ORDER * peak
            if target.order is None:
                allowed = _FRACTION * min(target.tol or (target.rtol or 0.0) * peak, 0.1 * peak)
            return accuracy.strictness * allowed + 1e-300

        for _ in range(_REPAIRS):
            self._loop.run(iteration.converge(level))
            rounding = band_rounding(iteration)
            if (samples := self._checked(level, rounding)) is not None:
                return self._finished(level, rounding, samples)
        raise FailedCheck(
            "True solves keep showing a larger error than the residuals of the rational "
            "interpolation do. The model may be too ill-conditioned for this tolerance."
        )

    def _checked(self, level: Callable[[float], float], rounding: Array) -> list[Sample] | None:
        """True values at points that are no shifts, or None if one had to become a shift."""
        iteration, samples = self._iteration, []
        projection = iteration.project()
        for point in _check_points(projection, rounding, level(projection.peak)):
            factor = None  # frees the previous factor before the next is made
            factor = iteration.factor(point)
            sample = self._sample(point, factor)
            error = spectral_norm(sample.value - projection.rest.responses(np.array([point]))[0])
            if not error <= level(projection.peak) + 2 * rounding.max() + sample.error_margin:
                self._monitor.record("continued", f"A true solve shows an error of {error:.1e}.")
                self._loop.run(iteration.expand(point, factor, level))
                return None
            samples.append(sample)
        return samples

    def _sample(self, point: complex, factor: Factor) -> Sample:
        """G less the poles that are kept, from a solve that is refined with accurate residuals."""
        polynomial, kept = self._iteration.polynomial, self._iteration.project().kept
        X, C, changes = factor.solve(polynomial.B), polynomial.output(point), []
        size = spectral_norm(C @ X) + 1e-300

        def correction(solution: Array) -> tuple[Array, float]:
            step = factor.solve(polynomial.B - polynomial.times(point, solution))
            changes.append(spectral_norm(C @ step))
            return step, changes[-1] / size

        X = refine(X, correction, lambda step: step, _SAMPLE_ACCURACY)
        exact = kept.responses(np.array([point]))[0]
        margin = 2 * changes[-1] + _SAMPLE_ACCURACY * spectral_norm(exact)
        return Sample(point, C @ X - exact, margin)

    def _finished(
        self, level: Callable[[float], float], roundings: Array, samples: list[Sample]
    ) -> Surrogate:
        iteration = self._iteration
        projection, gain = iteration.project(), self._gain()
        self._manager.release()
        interpolant, rest = (
            Interpolant(projection, len(iteration.polynomial.states)),
            projection.rest,
        )
        measured = max(
            spectral_norm(s.value - rest.responses(np.array([s.point]))[0]) for s in samples
        )
        budget, missing = self._budget(
            _ALLOWANCE * level(projection.peak), roundings.max(), measured
        )
        report: dict[str, Any] = {
            "gramians": "interpolation",
            "missing_property": missing,
            "steps": iteration.steps,
            "resumed_steps": self._resumed_steps,
            "columns": [iteration.basis.size],
            "residuals": {},
            "shifts": [[shift.real, shift.imag] for shift in iteration.shifts],
        }
        return replace(
            interpolant.surrogate(budget.at_least(measured), missing is None, samples, report),
            improvable=budget.total > 2 * budget[Term.PROJECTION_ROUNDING], gain=gain,
            moved=poles_near_zero(iteration, interpolant.kept), states=self._states,
        )  # fmt: skip

    def _states(self) -> tuple[StateResponse, StateResponse]:
        projection, rows_at = self._iteration.project(), self._iteration.basis.V.rows_at
        return (
            StateResponse(rows_at, lambda s: projection.solutions(s)[0], projection.whole.poles),
            StateResponse(rows_at, lambda s: projection.solutions(s)[1], projection.whole.poles),
        )

    def _budget(
        self, allowed: float, rounding: float, measured: float
    ) -> tuple[Budget, str | None]:
        """The distance of the projection from the system, and what a proof lacks."""
        try:
            if rounding > allowed:
                rounding = min(rounding, max(allowed, _MEASURED_SAFETY * measured))
                raise NoProof("the rounding terms of the proof are above the tolerance")
            remainder = proved_remainder(self._iteration, self._manager, allowed)
            if not remainder <= allowed:
                raise NoProof("it dissipates too little for the proof to meet the tolerance")
        except NoProof as failure:
            estimate = float(self._iteration.project().errors.max())
            return Budget({Term.ESTIMATE: estimate, Term.PROJECTION_ROUNDING: rounding}), str(
                failure
            )
        return Budget({Term.REMAINDER: remainder, Term.PROJECTION_ROUNDING: rounding}), None

    def _gain(self) -> Array | None:
        """The steady state, from a solve of its own. It is needed for `match_dc` alone."""
        if not self._match_dc:
            return None
        origin = complex(self._iteration.domain.from_half_plane(0.0))
        with suppress(SingularMatrixError):
            sample = self._sample(origin, self._iteration.factor(origin))
            if sample.error_margin <= 1e-6 * spectral_norm(sample.value):
                return sample.value if self._iteration.domain.is_complex else sample.value.real
        raise InputError("The model has a pole at zero, and so no steady state for match_dc.")


def _check_points(projection: BandProjection, roundings: Array, level: float) -> list[complex]:
    """Where the estimated error is largest; and where rounding is, or else the response."""
    points, domain = projection.points, projection.domain
    low, high = domain.band or (0.0, np.inf)
    is_usable = (np.abs(domain.rates(points)) >= _ABOVE_ZERO * high) | (low > 0)
    worst = int((projection.errors * is_usable).argmax())
    if roundings.max() > level:
        return list({complex(points[worst]), complex(points[(roundings * is_usable).argmax()])})
    heights = np.linalg.norm(projection.whole.responses(points), axis=(1, 2)) * is_usable
    heights[max(worst - 1, 0) : worst + 2] = -1
    return [complex(points[worst]), complex(points[heights.argmax()])]
