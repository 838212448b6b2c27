"""Low-rank Gramian factors, iterated until their error is small beside the requested bound."""

import logging

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, dense
from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.tall import extend_product
from sparsemor.errors import ConvergenceError, ToleranceError
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.factors import Factors, Wanted
from sparsemor.reduction.options import Target
from sparsemor.reduction.run import Monitor, SampledRun

logger = logging.getLogger(__name__)

# The allowance is this multiple of the estimated loss in the sum of the Hankel values. The
# estimate is nearly exact for self-adjoint pencils; elsewhere Ritz values can overstate damping.
_SAFETY = {True: 10.0, False: 100.0}
_LEAST_ERROR = 1e-19
# A model that needs more states than this is not worth calling reduced.
MAX_ORDER = 800
_MAX_COLUMNS = 4000


class LowRankSource:
    """Runs ADI or Smith for both Gramians, and estimates what their error does to the bound.

    If the Gramians lack the shares η of their traces, the Hankel values lack about η‖Z‖‖Y‖ in
    sum. Where the last rounds moved the values by more than that predicts, the measured ratio is
    used.
    """

    def __init__(
        self,
        problem: Problem,
        polynomial: Polynomial,
        settings: AdiSettings,
        target: Target,
        monitor: Monitor,
    ) -> None:
        self._problem, self._target = problem, target
        rhs = [(dense(problem.B), False), (dense(problem.C).T, True)]
        self._run = SampledRun(problem, polynomial, rhs, settings, monitor)
        self._sides = None
        self._safety = _SAFETY[problem.pencil.self_adjoint]

    def factors(self, wanted: Wanted) -> Factors:
        run = self._run
        adi = run.adi
        # Until the Hankel values are known, assume that the largest is a third of ‖Z‖‖Y‖.
        guess = (
            10.0 ** -np.arange(20)
            if self._target.tol is None
            else np.full(1, 1e5 * self._target.tol)
        )
        goal = wanted(guess, 0) / guess[0] / (3 * self._safety)
        goal, next_look = max(goal, 1e-12), 0
        while True:
            if adi.sides is not self._sides:  # the first round, or unstable poles were set aside
                self._sides, self._marks, self._hankel = adi.sides, [], np.zeros((0, 0))
                next_look = 600
            columns = adi.columns
            if adi.error <= goal or columns >= next_look:
                values, allowance = self._evaluate()
                need = wanted(values, run.unstable.order)
                logger.debug("%d columns: allowance %.1e, wanted %.1e", columns, allowance, need)
                if allowance <= need or adi.error <= _LEAST_ERROR:
                    return self._finish(values, allowance)
                if adi.error < 1e-3:
                    goal = max(0.7 * adi.error * need / allowance, _LEAST_ERROR, 1e-5 * adi.error)
                if columns >= next_look:
                    self._check_reducible(values, allowance)
                    if adi.compress():
                        self._marks, self._hankel = [], np.zeros((0, 0))
                    next_look = 400 + int(1.3 * adi.columns)
            self._marks.append((adi.error, *(side.Z.columns for side in adi.sides)))
            run.advance(goal)

    @property
    def _scale(self) -> float:
        return float(np.prod([(s.energy * s.dual_energy) ** 0.25 for s in self._run.adi.sides]))

    def _evaluate(self) -> tuple[Array, float]:
        adi = self._run.adi
        self._hankel = extend_product(self._hankel, adi.pencil, adi.sides[1].Z, adi.sides[0].Z)
        values = la.svdvals(self._hankel) if self._hankel.size else np.zeros(0)
        loss = self._scale
        earlier = [mark for mark in self._marks if 30 * adi.error <= mark[0] < 0.1]
        if earlier:
            error, columns, rows = earlier[-1]
            change = values.sum() - la.svdvals(self._hankel[:rows, :columns]).sum()
            loss = max(loss, (change - 10 * len(values) * EPS * values[0]) / error)
        started = all(side.energy or not side.error for side in adi.sides)
        return values, self._safety * loss * adi.error if started else np.inf

    def _check_reducible(self, values: Array, allowance: float) -> None:
        """Low-rank values never exceed the true ones, so they give a lower bound on the order."""
        tolerance = self._target.tolerance(values)
        if tolerance is not None and 2 * values[MAX_ORDER:].sum() > 2 * tolerance:
            raise ToleranceError(
                f"No small model exists at this tolerance: the Hankel singular values hardly decay "
                f"(σ1 is about {values[0]:.3g}, σ300 at least {values[299]:.3g}), so more than "
                f"{MAX_ORDER} states would be needed. Use fewer inputs and outputs, or a much "
                "larger tolerance."
            )
        if max(self._hankel.shape) > _MAX_COLUMNS:
            raise ConvergenceError(
                f"No small model was found: the Gramian factors have {max(self._hankel.shape)} "
                f"columns and still leave an error of about {allowance:.1e}, with σ1 near "
                f"{values[0]:.3g}. The Hankel singular values decay too slowly.",
                partial=values,
            )

    def _finish(self, values: Array, allowance: float) -> Factors:
        run = self._run
        adi, largest = run.adi, float(values.max(initial=0))
        adi.release_factors()
        residuals, drift = run.residuals()
        return Factors(
            pencil=adi.pencil,
            B=run.projected[0],
            C=run.projected[1].T,
            left=adi.sides[1].Z,
            right=adi.sides[0].Z,
            hankel=self._hankel,
            allowance=allowance + (1000 * EPS + drift) * largest,
            scale=self._scale,
            proved=False,
            discrete=adi.domain.discrete,
            unstable=run.unstable,
            samples=list(run.samples),
            improvable=adi.error > _LEAST_ERROR,
            details=run.details(residuals),
        )
