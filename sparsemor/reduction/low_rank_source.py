"""Low-rank Gramian factors, iterated until their error is small beside the requested bound."""

import logging
import math
from dataclasses import asdict

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, dense
from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.tall import extend_product
from sparsemor.errors import ConvergenceError, ToleranceError
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.factors import Factors, Wanted, cancellation, numerical_rank
from sparsemor.reduction.options import Target
from sparsemor.reduction.run import Monitor, SampledRun
from sparsemor.reduction.spot_checks import is_lost

logger = logging.getLogger(__name__)

# The allowance is this multiple of the estimated loss in the sum of the Hankel values. The
# estimate is nearly exact for self-adjoint pencils; elsewhere Ritz values can overstate damping.
_SAFETY = {True: 10.0, False: 100.0}
_LEAST_ERROR = 1e-19
# A model that needs more states than this is not worth calling reduced.
MAX_ORDER = 600
_FIRST_LOOK, _MAX_COLUMNS = 600, 4000  # columns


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
        column_limit: int | None = None,
    ) -> None:
        self._column_limit = column_limit or _MAX_COLUMNS
        self._problem, self._target = problem, target
        rhs = [(dense(problem.B), False), (dense(problem.C).T, True)]
        self._run = SampledRun(problem, polynomial, rhs, settings, monitor)
        self._safety = _SAFETY[problem.pencil.self_adjoint]
        self._goal, self._next_look = 0.0, _FIRST_LOOK
        self._marks: list[tuple[float, int, int]] = []  # the error and the widths after each round
        self._hankel = np.zeros((0, 0))
        adi = self._run.adi
        self._sides = adi.sides
        if saved := adi.restored.get("source"):
            self._marks, self._next_look = saved["marks"], saved["next_look"]
            self._goal = saved["goal"] if saved["target"] == asdict(target) else 0.0
        adi.companions["source"] = lambda: {
            "marks": self._marks,
            "next_look": self._next_look,
            "goal": self._goal,
            "target": asdict(target),
        }

    def _first_goal(self, wanted: Wanted) -> float:
        """Until the Hankel values are known, take them to fall tenfold each from ‖Z‖‖Y‖/3."""
        guess = 10.0 ** -np.arange(20) * (1e5 * self._target.tol if self._target.tol else 1.0)
        return max(wanted(guess, 0) / guess[0] / (3 * self._safety), 1e-12)

    def factors(self, wanted: Wanted) -> Factors:
        run = self._run
        adi = run.adi
        self._goal = self._goal or self._first_goal(wanted)
        adi.finish_round()
        while True:
            if adi.sides is not self._sides:  # unstable poles were set aside
                self._sides, self._marks, self._hankel = adi.sides, [], np.zeros((0, 0))
                self._next_look = _FIRST_LOOK
            columns = adi.columns
            if columns > self._column_limit and adi.error > 100 * self._goal:
                raise ConvergenceError(
                    f"No small model was found: the Gramian factors have {columns} columns and "
                    f"still lack {adi.error:.1e} of their trace. The Hankel singular values decay "
                    "too slowly, or the model is too lightly damped for low-rank factors.",
                    partial=self._evaluate()[0],
                )
            if adi.error <= self._goal or columns >= self._next_look:
                values, allowance = self._evaluate()
                need = wanted(values, run.unstable.order)
                logger.debug("%d columns: allowance %.1e, wanted %.1e", columns, allowance, need)
                if allowance <= need:
                    return self._finish(values, allowance)
                if adi.error <= _LEAST_ERROR:  # so small an estimate is itself lost in rounding
                    return self._finish(values, allowance + 10 * EPS * self._scale)
                if adi.error < 1e-3:
                    self._goal = max(
                        0.7 * adi.error * need / allowance, _LEAST_ERROR, 1e-5 * adi.error
                    )
                if columns >= self._next_look:
                    self._check_reducible(values)
                    if numerical_rank(values) < columns / 2 and adi.compress():
                        self._marks, self._hankel = [], np.zeros((0, 0))
                    self._next_look = 400 + int(1.3 * adi.columns)
            self._marks.append((adi.error, adi.sides[0].Z.columns, adi.sides[1].Z.columns))
            run.advance(self._goal)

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
            # The loss can fall more slowly than the error, so the measured ratio is doubled.
            loss = max(loss, 2 * (change - 10 * len(values) * EPS * values[0]) / error)
        started = all(side.energy or not side.error for side in adi.sides)
        return values, self._safety * loss * adi.error if started else np.inf

    def _check_reducible(self, values: Array) -> None:
        """Low-rank values never exceed the true ones, so they give a lower bound on the order."""
        tolerance = self._target.tolerance(values)
        if tolerance is not None and 2 * values[MAX_ORDER:].sum() > 2 * tolerance:
            raise ToleranceError(
                f"No small model exists at this tolerance: the Hankel singular values hardly decay "
                f"(σ1 is about {values[0]:.3g}, σ300 at least {values[299]:.3g}), so more than "
                f"{MAX_ORDER} states would be needed. Use fewer inputs and outputs, or a much "
                "larger tolerance."
            )

    def _finish(self, values: Array, allowance: float) -> Factors:
        run = self._run
        adi, largest = run.adi, float(values.max(initial=0))
        adi.save()
        adi.release_factors()
        residuals, drift = run.residuals()
        scale = self._scale * math.prod(
            cancellation(given, block)
            for (given, _), block in zip(adi.rhs, run.projected, strict=True)
        )
        return Factors(
            pencil=adi.pencil,
            B=run.projected[0],
            C=run.projected[1].T,
            left=adi.sides[1].Z,
            right=adi.sides[0].Z,
            hankel=self._hankel,
            allowance=allowance + (1000 * EPS + drift) * largest,
            scale=scale,
            lost=largest <= 100 * EPS * scale
            and is_lost(self._problem, run.samples, 1e-90 * scale),
            proved=False,
            discrete=adi.domain.discrete,
            unstable=run.unstable,
            samples=list(run.samples),
            improvable=adi.error > _LEAST_ERROR,
            details=run.details(residuals),
        )
