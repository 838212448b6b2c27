"""A surrogate from two rational Krylov spaces, with few shifts and many steps at each.

It starts where ADI does, from the factor of A and the proof of dissipation, and is saved beside
that start. Where it does not serve, or ceases to, the plan goes on with ADI.
"""

import logging
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util import stopping
from sparsemor._util.arrays import Array
from sparsemor.bounds.budget import Budget
from sparsemor.bounds.dissipativity.energy import Energy, NoProof
from sparsemor.bounds.krylov_remainder import ProjectedProof
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.rational_krylov.galerkin import Galerkin
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.equations.rational_krylov.shift_schedule import MOST_SHIFTS, next_round
from sparsemor.equations.tall import extend_product
from sparsemor.errors import NumericalError
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.reduction.surrogates.base import Surrogate, stored_order
from sparsemor.reduction.surrogates.sampling import SampledAdi
from sparsemor.reduction.surrogates.two_sided import balanced_projection, two_sided
from sparsemor.solvers.runtime.resources import serial_blas

logger = logging.getLogger(__name__)

# Tuned: the most steps, and the least error over σ1, beyond which ADI serves better.
_MOST_STEPS, _LEAST_FRACTION = 70, 1e-12
# Tuned: the steps with the factor of A, for a symmetric model and for any other.
_STEPS_AT_ZERO = {True: 6, False: 8}
# Tuned: a pole's frequency over its damping, from which on real shifts do not serve.
_RESONANT = 3.0
_FAILURES = (NumericalError, NoProof, la.LinAlgError)


class KrylovFailure(NumericalError):
    """Rational Krylov does not apply to this model, or has ceased to converge. ADI may serve."""


class KrylovAlgorithm:
    """Iterates from the `start`, which ADI can go on from after a `KrylovFailure`."""

    def __init__(self, start: SampledAdi) -> None:
        self.start, self._problem = start, start.problem
        self._resumed_steps, self._fraction, self._product = 0, 1.0, np.zeros((0, 0))
        self._iteration: KrylovIteration | None = None
        try:
            with serial_blas():
                self._iteration, self._obstacle = self._begun(), ""
        except _FAILURES as failure:  # as with linearly dependent inputs
            self._obstacle = str(failure)
        start.begin_proof()

    def _begun(self) -> KrylovIteration:
        """The first steps, which use the factor of A before the test of E frees it."""
        solver, energy = self.start.solver, self.start.candidate
        if energy is None:
            raise NoProof(f"it needs a dissipative model, but {self.start.missing}")
        adi, saved = solver.iteration, solver.notes.pop("krylov", None)
        if self._problem.domain.discrete:
            raise NumericalError("it needs a model in continuous time")
        if not adi.error:
            raise NumericalError("the inputs or the outputs reach no finite pole")
        has_factor = bool(solver.at_zero and solver.at_zero[0].direct and adi.static)
        if energy.lower_bound is not None or (saved is None and not has_factor):
            raise NumericalError("it needs a direct factor of A, and cannot resume ADI's work")
        krylov = KrylovIteration(adi.pencil, adi.rhs, energy.scales)
        if saved is None:
            steps, static = _STEPS_AT_ZERO[energy.symmetric], adi.static or []
            krylov.begin(solver.at_zero[0], static, steps, energy.factor is None)
        else:
            krylov.restore(saved)
            self._resumed_steps = len(krylov.shifts)
        for side in adi.sides:
            side.forget_history()
        return krylov

    def _notes(self) -> dict[str, Any]:
        assert self._iteration is not None
        return {"krylov": self._iteration.state()}

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        if self._iteration is not None and self.start.proof is not None:
            try:
                with serial_blas():
                    return self._projected(self._iteration, self.start.proof.energy, accuracy)
            except _FAILURES as failure:
                self._obstacle = str(failure)
        self._iteration = None
        cause = self._obstacle or f"it needs a dissipative model, but {self.start.missing}"
        raise KrylovFailure(f"Rational Krylov does not serve this model: {cause}.")

    def _projected(
        self, krylov: KrylovIteration, energy: Energy, accuracy: AccuracyTarget
    ) -> Surrogate:
        fraction = accuracy.first_relative_error()
        if accuracy.strictness < 1 or (
            accuracy.target.order is None and fraction < _LEAST_FRACTION
        ):
            raise NumericalError("the accuracy that is asked for is too close to rounding")
        if not (any(krylov.shifts) or krylov.rounds):
            poles = _damped(np.concatenate([Galerkin.of(side).poles for side in krylov.sides]))
            krylov.plan(poles, -np.log10(max(fraction, 1e-9)))
        while True:
            while krylov.rounds:
                self._advance(krylov, energy, fraction)
            if (surrogate := self._examined(krylov, energy, accuracy)) is not None:
                return surrogate

    def _advance(self, krylov: KrylovIteration, energy: Energy, goal: float) -> None:
        run, (shift, steps) = self.start, krylov.rounds[0]
        if len(krylov.shifts) > _MOST_STEPS or len({shift, *krylov.shifts}) > MOST_SHIFTS:
            raise NumericalError("real shifts converge too slowly")
        added = 8 * steps * krylov.terminals * krylov.pencil.size
        self._problem.manager.require(added, "more columns of the Gramian factors")
        is_saved = run.monitor.checkpoint is not None
        with stopping.deferred(is_saved):
            run.solver.save(self._notes() | run.notes())
            if energy.factor is None and shift != krylov.current and len(krylov.rounds) == 1:
                krylov.cache_solves()  # now, since it takes the place of the factor in hand
            factor = krylov.take_round(is_saved)
            if stopping.requested():
                run.solver.save(self._notes() | run.notes())
        if factor is not None:
            run.sample(-shift, factor)
        run.tell(len(krylov.shifts), min(krylov.residuals[-1], self._fraction), goal)

    def _examined(
        self, krylov: KrylovIteration, energy: Energy, accuracy: AccuracyTarget
    ) -> Surrogate | None:
        """The surrogate, if the bases are good enough; else plan the next round."""
        Z, Y = (side.V for side in krylov.sides)
        self._product = extend_product(self._product, krylov.pencil, Y, Z)
        proof = ProjectedProof.of(krylov, energy, self._product)
        sizes = np.abs(_damped(proof.poles))
        R, L = (side.gramian_factor() for side in proof.sides)
        hsv = la.svdvals(L.T @ proof.hankel @ R)
        if not (need := accuracy.proved_error(hsv)) > _LEAST_FRACTION * hsv[0]:
            raise NumericalError("the accuracy that is asked for is too close to rounding")
        frequencies = np.geomspace(sizes.min() / 10, 100 * sizes.max(), 60)
        proof, remainders = proof.quickened(need / 4).sharpened(1j * frequencies)
        excess = remainders / need
        worst, self._fraction = frequencies[np.argmax(excess)], excess.max() * need / hsv[0]
        logger.debug("%d columns: %.1e times too far, at %.1e", Z.columns, excess.max(), worst)
        if excess.max() < 1 and (error := proof.remainder(need / 2)) <= 1.2 * need:
            budget = proof.budget(error, hsv[0])
            if budget.total > accuracy.error_budget(hsv):
                raise NoProof("the rounding terms of the proof are above the tolerance")
            return self._finished(proof, (R, L), stored_order(hsv, krylov.pencil, accuracy), budget)
        worst = float(np.clip(worst, sizes.min(), sizes.max()))
        krylov.rounds = [
            next_round(krylov.shifts[-1], worst, max(excess.max(), 1), krylov.factor_cost)
        ]
        return None

    def _finished(
        self, proof: ProjectedProof, factors: tuple[Array, Array], order: int, budget: Budget
    ) -> Surrogate:
        run, krylov = self.start, proof.iteration
        krylov.release()
        names, parts = ("controllability", "observability"), (krylov.sides, factors, run.adi.rhs)
        residuals = map(KrylovBasis.lyapunov_residual, *parts)
        report = run.finish(self._notes())[0] | {
            "gramians": "krylov",
            "steps": len(krylov.shifts),
            "resumed_steps": self._resumed_steps,
            "columns": [side.V.columns for side in krylov.sides],
            "residuals": dict(zip(names, residuals, strict=True)),
            "residual_history": list(krylov.residuals),
            "shifts": [[shift, 0.0] for shift in krylov.shifts],
        }
        projection, crossed = two_sided(krylov, proof.hankel, run.adi.rhs[1].T)
        model, hsv = balanced_projection(projection, factors, order)
        return Surrogate(
            model, hsv, budget, True, self._problem.domain, run.unstable, list(run.samples), report,
            improvable=True, reference=proof.reference(projection.C, crossed), gain=run.gain,
            noise=run.noise, states=proof.states,
        )  # fmt: skip


def _damped(poles: Array) -> Array:
    if not (np.abs(poles.imag) < -_RESONANT * poles.real).all():
        raise NumericalError("resonances need complex shifts")
    return poles
