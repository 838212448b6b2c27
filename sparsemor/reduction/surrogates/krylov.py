"""A surrogate from two rational Krylov spaces, with few shifts and many steps at each.

It starts where ADI does, from the factor of A and the proof of dissipation, and is saved beside
that start. Where it does not serve, or ceases to, the plan goes on with ADI.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.bounds.budget import Budget
from sparsemor.bounds.dissipativity.energy import Energy, NoProof
from sparsemor.bounds.krylov_remainder import ProjectedProof
from sparsemor.equations.rational_krylov.basis import DependentSolutions
from sparsemor.equations.rational_krylov.iteration import PART, KrylovIteration
from sparsemor.equations.rational_krylov.shift_schedule import (
    MOST_SHIFTS,
    next_round,
    resonant_round,
)
from sparsemor.equations.rational_krylov.side import KrylovSide, SharedBlock
from sparsemor.equations.tall import extend_product
from sparsemor.errors import NumericalError
from sparsemor.galerkin.loop import Limits, Loop, Step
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
# Tuned: a pole's frequency over its damping, from which on it takes a complex shift.
_RESONANT = 3.0
_FAILURES = (NumericalError, NoProof, la.LinAlgError)


class KrylovFailure(NumericalError):
    """Rational Krylov does not apply to this model, or has ceased to converge. ADI may serve."""


class KrylovAlgorithm:
    """Iterates from the `start`, which ADI can go on from after a `KrylovFailure`."""

    limits = Limits(columns=_MOST_STEPS + PART)

    def __init__(self, start: SampledAdi) -> None:
        self.start, self._problem = start, start.problem
        self._resumed_steps, self._fraction, self._product = 0, 1.0, np.zeros((0, 0))
        self._iteration: KrylovIteration | None = None
        self._is_exhausted = False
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
        shared = self._shared_block(energy) if saved is None or len(saved["sides"]) == 1 else None
        if saved is not None:
            krylov = KrylovIteration(adi.pencil, adi.rhs, energy.scales, shared)
            krylov.restore(saved)
            self._resumed_steps = len(krylov.shifts)
        else:
            try:
                krylov = self._first_steps(energy, shared)
            except DependentSolutions:  # an output may be a mixture of the inputs
                if shared is None or shared.is_condensed:
                    raise
                krylov = self._first_steps(energy, None)
        for side in adi.sides:
            side.forget_history()
        return krylov

    def _shared_block(self, energy: Energy) -> SharedBlock | None:
        """A condensed model is symmetric, with the outputs that its static dual states give."""
        adi, given = self.start.adi, self.start.solver.given
        if not energy.has_modified_norm:
            return SharedBlock.by_symmetry(adi.pencil, adi.rhs, given, energy.scales)
        if not energy.symmetric:
            return None
        assert adi.static is not None
        rows = np.zeros((adi.pencil.size, 1))
        added: Array = np.zeros(adi.rhs[1].shape)
        rows[energy.dissipative, 0] = energy.scales[energy.dissipative]
        scales = rows[energy.dissipative]
        states = -adi.static[1][energy.dissipative] / scales
        added[energy.dissipative] = energy.dissipation @ states / scales
        m, p = adi.rhs[0].shape[1], added.shape[1]
        shared = SharedBlock.of(adi.rhs[0] * (rows != 0), added, np.eye(m + p, p, -m), rows)
        return replace(shared, is_condensed=True)

    def _first_steps(self, energy: Energy, shared: SharedBlock | None) -> KrylovIteration:
        solver, adi = self.start.solver, self.start.adi
        krylov = KrylovIteration(adi.pencil, adi.rhs, energy.scales, shared)
        # With a pole at zero, each solve there takes several with a factor from close by.
        is_regular = adi.pencil.deflation is None and adi.pencil.origin_shift is None
        steps = _STEPS_AT_ZERO[energy.symmetric] if is_regular else 2
        krylov.begin(solver.at_zero[0], adi.static or [], steps, energy.factor is None)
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
            poles = _stable(np.concatenate([la.eigvals(basis.S) for basis in krylov.bases]))
            krylov.plan(poles, -np.log10(max(fraction, 1e-9)))
        solver, monitor = self.start.solver, self.start.monitor

        def save() -> None:
            solver.save(self._notes() | self.start.notes())

        loop = Loop(self, monitor, self._problem.manager, save if monitor.checkpoint else None)
        while True:
            loop.run(self._rounds(krylov, energy, fraction))
            if (surrogate := self._examined(krylov, energy, accuracy)) is not None:
                return surrogate

    @property
    def columns(self) -> int:
        """Counted in blocks."""
        return len(self._iteration.shifts) if self._iteration else 0

    def failure(self) -> NumericalError:
        return NumericalError("its few shifts converge too slowly")

    def _rounds(self, krylov: KrylovIteration, energy: Energy, goal: float) -> Iterator[Step]:
        def progress(memory: float = 0.0) -> Step:
            error = min(krylov.residuals[-1], self._fraction)
            return Step(self.columns, error, goal, memory=memory, is_worth_saving=bool(memory))

        while krylov.rounds:
            shift, steps = krylov.rounds[0]
            if len({shift, *krylov.shifts}) > MOST_SHIFTS:
                raise self.failure()
            added = 8 * (1 + bool(shift.imag)) * steps * krylov.terminals * krylov.pencil.size
            yield progress(memory=added)
            if energy.factor is None and shift != krylov.current and len(krylov.rounds) == 1:
                krylov.cache_solves()  # now, since it takes the place of the factor in hand
            try:
                if factor := krylov.take_round(self.start.monitor.checkpoint is not None):
                    self.start.sample(-shift, factor)
                del factor  # it must be free before the next one is made
            except DependentSolutions:  # a planned round may go on beyond what is needed
                if self._is_exhausted:
                    raise
                krylov.rounds, self._is_exhausted = [], True
        yield progress()

    def _examined(
        self, krylov: KrylovIteration, energy: Energy, accuracy: AccuracyTarget
    ) -> Surrogate | None:
        """The surrogate, if the bases are good enough; else plan the next round."""
        Z, Y = (side.V for side in krylov.sides)
        self._product = extend_product(self._product, krylov.pencil, Y, Z)
        exact = ProjectedProof.of(krylov, energy, self._product)
        proof = exact.modal()
        poles = _stable(proof.poles)
        R, L = (side.gramian_factor() for side in proof.sides)
        hsv = la.svdvals(L.T @ proof.hankel @ R)
        if not (need := accuracy.proved_error(hsv)) > _LEAST_FRACTION * hsv[0]:
            raise NumericalError("the accuracy that is asked for is too close to rounding")
        if proof is not exact and not proof.own_rounding() <= need / 4:
            proof = exact
            R, L = (side.gramian_factor() for side in proof.sides)
        sizes, resonances = np.abs(poles), poles[poles.imag > -_RESONANT * poles.real]
        frequencies = np.geomspace(sizes.min() / 10, 100 * sizes.max(), 60)
        frequencies = np.append(frequencies, np.unique(resonances.imag))
        proof, remainders = proof.sharpened(1j * frequencies)
        excess = remainders / need
        worst, self._fraction = frequencies[np.argmax(excess)], excess.max() * need / hsv[0]
        logger.debug("%d columns: %.1e times too far, at %.1e", Z.columns, excess.max(), worst)
        if excess.max() < 1 and (error := proof.largest_remainder(need / 2)) <= 1.2 * need:
            budget = proof.budget(error, hsv[0])
            if budget.total > accuracy.error_budget(hsv):
                raise NoProof("the rounding terms of the proof are above the tolerance")
            return self._finished(proof, (R, L), stored_order(hsv, krylov.pencil, accuracy), budget)
        worst = float(np.clip(worst, sizes.min(), sizes.max()))
        current, most = krylov.shifts[-1], max(float(excess.max()), 1.0)
        if (np.abs(resonances.imag - worst) <= -2 * resonances.real).any():
            krylov.rounds = [resonant_round(current, worst, most)]
        else:
            krylov.rounds = [next_round(current or -sizes.min(), worst, most, krylov.factor_cost)]
        return None

    def _finished(
        self, proof: ProjectedProof, factors: tuple[Array, Array], order: int, budget: Budget
    ) -> Surrogate:
        run, krylov = self.start, proof.iteration
        krylov.release()
        names, parts = ("controllability", "observability"), (krylov.sides, factors, run.adi.rhs)
        residuals = map(KrylovSide.lyapunov_residual, *parts)
        report = run.finish(self._notes())[0] | {
            "gramians": "krylov",
            "steps": len(krylov.shifts),
            "resumed_steps": self._resumed_steps,
            "columns": [side.V.columns for side in krylov.sides],
            "residuals": dict(zip(names, residuals, strict=True)),
            "residual_history": list(krylov.residuals),
            "shifts": [[shift.real, shift.imag] for shift in krylov.shifts],
        }
        projection, crossed = two_sided(krylov, proof.hankel, run.adi.rhs[1].T)
        model, hsv = balanced_projection(projection, factors, order)
        return Surrogate(
            model, hsv, budget, True, self._problem.domain, run.unstable, list(run.samples), report,
            improvable=True, reference=proof.reference(projection.C, crossed), gain=run.gain,
            noise=run.noise, simplifications=run.simplifications, moved=run.kept.moved,
            states=proof.states,
        )  # fmt: skip


def _stable(poles: Array) -> Array:
    """The projection of a dissipative model is stable. With a few lossless states it may not be."""
    if not (poles.real < 0).all():
        raise NumericalError("the projection is not stable")
    return poles
