"""A surrogate from low-rank factors of both Gramians, by ADI or Smith."""

import logging
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, numerical_rank
from sparsemor.bounds.adi_remainder import Proof
from sparsemor.bounds.budget import Budget, Term, product_rounding
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.bounds.estimate import SAFETY, HistoryEntry, estimated_error, factor_sizes
from sparsemor.bounds.samples import Sample, cancellation, is_lost
from sparsemor.equations.tall import extend_product
from sparsemor.errors import GIVE_A_BAND, ConvergenceError, ToleranceError, warn
from sparsemor.reduction.options import AccuracyTarget, Target
from sparsemor.reduction.surrogates.base import GramianFactors, Surrogate
from sparsemor.reduction.surrogates.sampling import SampledAdi
from sparsemor.spectrum.density import count_resonances

logger = logging.getLogger(__name__)

# Tuned: the least relative error of the Gramians, and one that doubles the limit on columns.
_LEAST_ERROR, _NEARLY_THERE = 1e-19, 1e-5
# Tuned: about what the proved remainder is above the deficit in the Hankel values.
_PROVED_SAFETY = 3.0
_EXTRA_SHIFTS = 8  # resonances that get a shift of their own, once the estimate was content (tuned)
# Tuned: a model that needs more states than this is not worth calling reduced.
MAX_ORDER = 600
# Tuned on lines, panels and rotors: the resonances are counted after so many factorisations, if the
# Gramians still lack this fraction. The count is rough, so it must exceed the limit clearly.
_COUNT_AFTER, _SLOW, _SURELY_TOO_MANY = 16, 1e-4, 3 * MAX_ORDER // 2
_SHARP = 0.1  # tuned on the same: a shift with less damping than this belongs to a resonance
# Tuned: the columns at which the decay is first checked, and at which ADI is given up.
_FIRST_CHECK, MAX_COLUMNS = 600, 4000


class AdiAlgorithm:
    """Iterates until the error of the factors is small beside the bound that is asked for."""

    def __init__(self, start: SampledAdi, column_limit: int, advises_band: bool) -> None:
        self._advises_band = advises_band
        self._problem, self._run, self._column_limit = start.problem, start, column_limit
        start.begin_proof()
        self._hankel, self._has_counted = np.zeros((0, 0)), False
        saved = self._run.solver.notes.get("source", {})
        self._history: list[HistoryEntry] = saved.get("marks", [])
        self._next_check, self._goal = saved.get("next_look", _FIRST_CHECK), saved.get("goal", 0.0)
        self._target, self._extra_shifts = saved.get("target"), 0

    def _notes(self) -> dict[str, Any]:
        state = {"marks": self._history, "next_look": self._next_check}
        return {"source": state | {"goal": self._goal, "target": self._target}}

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        run = self._run
        if self._target != asdict(accuracy.target):
            safety = _PROVED_SAFETY if run.proof else SAFETY[run.adi.pencil.self_adjoint]
            fraction = accuracy.first_relative_error() / (3 * safety)  # σ1 is about ‖Z‖‖Y‖/3
            self._goal, self._target = max(fraction, 1e-12), asdict(accuracy.target)
        while True:
            adi = run.adi
            if adi.round is None:
                if (surrogate := self._check_convergence(accuracy)) is not None:
                    return surrogate
                self._history.append((adi.error, adi.sides[0].Z.columns, adi.sides[1].Z.columns))
            if run.adi is adi:
                run.advance(self._goal, self._notes())
                self._check_resonances(accuracy.target)
            if run.adi is not adi:  # unstable poles were deflated
                self._history, self._hankel, self._next_check = [], np.zeros((0, 0)), _FIRST_CHECK

    def _check_resonances(self, target: Target) -> None:
        """Once, if convergence is slow: gives up on too many resonances, or advises a band."""
        problem, adi = self._problem, self._run.adi
        if self._has_counted or problem.manager.usage.factorisations < _COUNT_AFTER:
            return
        self._has_counted = True
        is_resonant = any(-shift.real < _SHARP * abs(shift) for shift in adi.shifts)
        if adi.error < _SLOW or not is_resonant or problem.dynamic_size < _SURELY_TOO_MANY:
            return
        tolerance = target.tolerance(self._hankel_values()) or 0.0
        self._run.solver.release_factors()
        count = count_resonances(
            self._run.solver.pencil,
            adi.rhs[0],
            problem.C,
            problem.domain,
            target.rtol or 0.0,
            2 * tolerance,
        )
        if 2 * count >= _SURELY_TOO_MANY and target.order is None:
            raise ToleranceError(
                f"No small model exists at this tolerance: about {count:,} resonances show in the "
                f"response, and each takes two states. {GIVE_A_BAND}"
            )
        if self._advises_band:
            warn(
                f"The model has lightly damped resonances, and after {_COUNT_AFTER} factorisations "
                f"the Gramians still lack {adi.error:.0e} of their trace. ADI may take hundreds "
                f"more, or fail; a band takes about five. {GIVE_A_BAND}"
            )

    def _check_convergence(self, accuracy: AccuracyTarget) -> Surrogate | None:
        """The surrogate, if the factors are good enough; else set the next goal."""
        run, adi, columns = self._run, self._run.adi, self._run.adi.columns
        limit = self._column_limit * (2 if adi.error < _NEARLY_THERE else 1)
        if columns > limit and adi.error > 100 * self._goal:
            raise ConvergenceError(
                f"No small model was found: the Gramian factors have {columns} columns and "
                f"still lack {adi.error:.1e} of their trace. The Hankel singular values decay "
                f"too slowly, or the model is too lightly damped. {GIVE_A_BAND}",
                partial=run.solver.factors(),
            )
        if adi.error > self._goal and columns < self._next_check:
            return None
        hsv = self._hankel_values()
        need = accuracy.error(hsv, run.unstable.order)
        error = estimated_error(adi, self._hankel, hsv, self._history)
        if run.proof is not None:
            try:
                error, surrogate = self._prove(run.proof, accuracy, hsv)
                if surrogate is not None:
                    return surrogate
                need = accuracy.proved_error(hsv)
            except NoProof as failure:
                run.give_up_proof(str(failure))
        logger.debug("%d columns: error %.1e, wanted %.1e", columns, error, need)
        if run.proof is None and (error <= need or adi.error <= _LEAST_ERROR):
            tests, resonance = run.search_boundary(10 * max(need, error))
            self._extra_shifts += 1
            if (
                resonance
                and self._extra_shifts <= _EXTRA_SHIFTS
                and run.damp(resonance, self._goal, self._notes())
            ):
                return None
            # So small an estimate is itself lost in rounding.
            error += 10 * EPS * factor_sizes(adi) * (error > need)
            return self._finish(accuracy, error, tests).calibrated(run.samples)
        if adi.error < 1e-3:
            self._goal = max(0.7 * adi.error * need / error, _LEAST_ERROR, 1e-5 * adi.error)
        if columns >= self._next_check:
            _check_reducible(hsv, accuracy.target)
            if run.proof is None and numerical_rank(hsv) < columns / 2 and adi.compress():
                self._history, self._hankel = [], np.zeros((0, 0))
            self._next_check = 400 + int(1.3 * adi.columns)
        return None

    def _prove(
        self, proof: Proof, accuracy: AccuracyTarget, hsv: Array
    ) -> tuple[float, Surrogate | None]:
        """The remainder, and the surrogate if that is small enough."""
        run, largest, need = self._run, float(hsv.max(initial=0)), accuracy.proved_error(hsv)
        error, exhausted = proof.remainder(), run.adi.error <= _LEAST_ERROR
        if error > need and not exhausted:
            if run.adi.columns > self._column_limit:
                raise NoProof("it dissipates too little for the proof to converge")
            return error, None
        budget = proof.budget(error, largest, run.inexact)
        if budget.total > accuracy.error_budget(hsv):
            raise NoProof("the rounding terms of the proof are above the tolerance")
        reference = proof.reference(run.inexact)
        surrogate = self._finish(accuracy, 0.0, list(run.samples))
        return error, replace(
            surrogate, budget=budget, proved=True, reference=reference, states=proof.states
        )

    def _hankel_values(self) -> Array:
        pencil, sides = self._run.solver.pencil, self._run.adi.sides
        self._hankel = extend_product(self._hankel, pencil, sides[1].Z, sides[0].Z)
        return la.svdvals(self._hankel) if self._hankel.size else np.zeros(0)

    def _finish(self, accuracy: AccuracyTarget, error: float, tests: list[Sample]) -> Surrogate:
        run, adi = self._run, self._run.adi
        report, drift = run.finish(self._notes())
        Z, Y = (side.Z for side in adi.sides)
        factors = GramianFactors(run.solver.pencil, adi.rhs[0], adi.rhs[1].T, Y, Z, self._hankel)
        model, hsv = factors.balanced(accuracy)
        largest = float(hsv.max(initial=0))
        scale = factor_sizes(adi) * math.prod(map(cancellation, run.solver.given, adi.rhs))
        return Surrogate(
            model,
            hsv,
            product_rounding(largest)
            + Budget({Term.ESTIMATE: error, Term.INEXACT_SOLVES: drift * largest}),
            False,
            self._problem.domain,
            run.unstable,
            tests,
            report,
            improvable=adi.error > _LEAST_ERROR,
            lost=largest <= 100 * EPS * scale
            and is_lost(self._problem, run.samples, 1e-90 * scale),
            findings=factors if adi.paired else None,
            gain=run.gain,
            noise=run.noise,
            simplifications=run.simplifications,
            moved=run.kept.moved,
        )


def _check_reducible(values: Array, target: Target) -> None:
    """Low-rank values never exceed the true ones, so they give a lower bound on the order."""
    tolerance = target.tolerance(values)
    if tolerance is not None and 2 * values[MAX_ORDER:].sum() > 2 * tolerance:
        raise ToleranceError(
            f"No small model exists at this tolerance: the Hankel singular values hardly decay "
            f"(σ1 is about {values[0]:.3g}, σ300 at least {values[299]:.3g}), so more than "
            f"{MAX_ORDER} states would be needed. {GIVE_A_BAND} Or use fewer inputs and "
            "outputs, or a much larger tolerance."
        )
