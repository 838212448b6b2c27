"""A surrogate from exact Gramian factors, for a few thousand finite poles at most."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import (
    EPS,
    Array,
    dense,
    frobenius,
    numerical_rank,
    singular_triples,
    spectral_norm,
)
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.exact_response import ExactResponse
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.samples import (
    Sample,
    boundary_samples,
    cancellation,
    further_samples,
    is_lost,
    sharp_samples,
)
from sparsemor.equations.adi.step import realisation
from sparsemor.equations.expansion import accurate_poles, expand
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.residual import true_residual
from sparsemor.equations.schur import FiniteSchurForm
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import NumericalError, StructureError
from sparsemor.linalg.resolvent import is_tiny
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.reduction.surrogates.base import (
    DROPPED_POLES,
    FAINT_POLE,
    DenseFindings,
    GramianFactors,
    Surrogate,
    channel_noise,
    uncancelled,
)
from sparsemor.reduction.surrogates.kept_poles import dropped_poles, has_faint_pole, unstable_part
from sparsemor.spectrum.poles import check_count
from sparsemor.statespace.model import Basis, Model

_ACCURATE = 1e-12  # of the largest Hankel value; no other algorithm would do better (tuned)


class DenseAlgorithm:
    """A Schur form comes first. If it is ill-conditioned, a small model is expanded by solves."""

    def __init__(self, problem: Problem, polynomial: Polynomial) -> None:
        self._problem, pencil = problem, problem.pencil
        problem.manager.require(160 * pencil.size * problem.dynamic_size, "the dense algorithm")
        self._form = form = FiniteSchurForm(pencil, problem.domain).stable_part()
        self._unstable = unstable_part(form.pencil, problem)
        self._exact = None
        self._peaks: list[Sample] = []
        if not form.poles.size:
            check_count(self._unstable.order)  # else the whole model would come back unreduced
        # Beside a pole that was left out, the last digits of the data decide the response.
        self._dropped = hidden = dropped_poles(form.pencil, self._unstable)
        if form.poles.size and not hidden and is_tiny(pencil.size, *problem.D.shape):
            poles = accurate_poles(form.pencil, problem.domain, form.poles)
            self._exact = ExactResponse.of(problem, polynomial, self._unstable, poles)
            self._samples = self._tests = self._exact.samples()  # each model is bounded directly
        else:
            parts = problem, polynomial, self._unstable, form.poles
            self._samples, self._tests = boundary_samples(*parts), further_samples(*parts)
            self._peaks = (
                [] if self._unstable.order else sharp_samples(problem, polynomial, form.poles)
            )

    @cached_property
    def _static(self) -> Array | None:
        """The states at s = 0, from the Schur form and refined against the given matrices."""
        form, B, origin = self._form, self._problem.B, self._problem.domain.from_half_plane(0.0)
        if B.shape[1] > FEW_TERMINALS or not form.poles.size:
            return None
        pencil, states = form.pencil, np.zeros(B.shape)
        with suppress(np.linalg.LinAlgError):
            for _ in range(3):
                rest = dense(B) + pencil.apply_A(states) - origin * pencil.apply_E(states)
                states += form.right @ np.linalg.solve(origin * form.T - form.S, form.left.T @ rest)
            return states
        return None

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        if self._exact is None:
            surrogate = self._by_schur(accuracy).calibrated(self._samples)
            return replace(surrogate, peaks=self._peaks)
        with suppress(NumericalError):
            first = self._by_schur(accuracy)
            enough = max(accuracy.error(first.hsv, self._unstable.order), _ACCURATE * first.hsv[0])
            if first.lost or (accuracy.strictness == 1 and first.error <= enough):
                return replace(first, improvable=not first.lost)
        return self._by_expansion(self._exact.poles)

    def _by_schur(self, accuracy: AccuracyTarget) -> Surrogate:
        """Steps 1 to 4 of Stykel's Algorithm 3.1, with projectors in place of its step 3."""
        form, B, C = self._form, self._problem.B, self._problem.C
        R, L = form.controllability(B), form.observability(C)
        surrogate = self._balanced(form.pencil, form.left @ L, form.right @ R, L.T @ form.T @ R)
        largest = surrogate.hsv.max(initial=0)
        gaps = [
            spectral_norm(form.response(B, C, s.point) - s.value) - s.error_margin
            for s in self._samples
        ]
        limit = max(50 * accuracy.error(surrogate.hsv, self._unstable.order), 1e-6 * largest)
        for sample in (s for s, gap in zip(self._samples, gaps, strict=True) if gap > limit):
            _require_clear_rank(form, sample)
        scale = frobenius(L) * frobenius(form.T @ R)
        scale *= cancellation(B, B.T @ form.left) * cancellation(C, C @ form.right)
        lost = largest <= 100 * EPS * scale and is_lost(self._problem, self._samples)
        budget = surrogate.budget.plus(Term.MEASURED, 4 * max([0.0, *gaps]))
        return replace(surrogate, budget=budget, lost=lost)

    def _by_expansion(self, poles: Array) -> Surrogate:
        problem, pencil = self._problem, self._form.pencil
        found = expand(pencil, problem.domain, dense(problem.B), dense(problem.C), poles)
        surrogate = self._balanced(pencil, found.Y, found.Z, found.hankel)
        A, B = realisation(found.shifts, problem.B.shape[1], problem.domain.discrete)
        (U, values, Vt), rank = singular_triples(found.hankel), surrogate.model.order
        bases = Basis(found.Y, U[:, :rank] / values[:rank] @ Vt[:rank]), Basis(found.Z)
        model = Model(np.eye(len(A)), A, B, dense(problem.C @ found.Z), *bases)
        return replace(surrogate, dense=replace(surrogate.dense, input_normal=(model, Vt.T)))

    def _balanced(self, pencil: Pencil, Y: Array, Z: Array, hankel: Array) -> Surrogate:
        problem, working = self._problem, continuous(pencil, self._problem.domain)
        factors = GramianFactors(
            pencil,
            problem.B,
            problem.C,
            TallMatrix.of(Y),
            TallMatrix.of(Z),
            hankel,
            bool(self._peaks),
        )
        model, hsv = factors.balanced(None)
        residuals = {
            "controllability": true_residual(working, factors.Z, problem.B),
            "observability": true_residual(working.T, factors.Y, problem.C.T),
        }
        hsv = hsv[: len(self._form.poles)]
        noise = None
        if (static := self._static) is not None:
            states = uncancelled(static, problem.B, pencil.project_left(dense(problem.B)))
            noise = channel_noise(problem.C, states)
        steps = [DROPPED_POLES] if self._dropped else []
        if has_faint_pole(problem, self._unstable):
            steps.append(FAINT_POLE)
        is_whole = self._exact is not None and pencil.finite_size == pencil.size
        return Surrogate(
            model,
            hsv,
            Budget({Term.PROJECTION_ROUNDING: 10 * (len(hsv) + 10) * EPS * hsv.max(initial=0)}),
            True,
            problem.domain,
            self._unstable,
            self._tests,
            {"gramians": "dense", "residuals": residuals},
            dense=DenseFindings(
                self._exact, self._exact.whole if self._exact and is_whole else None
            ),
            gain=None if static is None else np.asarray(problem.C @ static),
            noise=noise,
            simplifications=tuple(steps),
            states=self._states,
        )

    def _states(self) -> tuple[StateResponse, StateResponse]:
        """Each side is projected on the range of its own Gramian, which holds all of its states."""
        form, B, C = self._form, self._problem.B, self._problem.C
        inputs, outputs = dense(B.T @ form.left).T, dense(C @ form.right).T
        sides = (
            (form.right, form.T, form.S, inputs, form.controllability(B)),
            (form.left, form.T.T, form.S.T, outputs, form.observability(C)),
        )
        responses = []
        for basis, T, S, terminals, factor in sides:
            U, values, _ = singular_triples(factor)
            U = U[:, : numerical_rank(values)]
            A, loads = np.hsplit(
                U.T @ np.linalg.solve(T, np.hstack([S @ U, terminals])), [U.shape[1]]
            )
            small = Model(np.eye(len(A)), A, loads, np.zeros((0, len(A))))
            responses.append(
                StateResponse(Basis(basis, U).rows_at, small.quick_states, small.poles())
            )
        return responses[0], responses[1]


def _require_clear_rank(form: FiniteSchurForm, missed: Sample) -> None:
    far = abs(missed.point) > 50 * np.abs(form.poles).max() + form.domain.discrete
    if far and form.pencil.accuracy:
        raise StructureError(
            "The rank of E is in doubt: a part that was taken as zero changes the response by "
            f"{spectral_norm(missed.value):.1e} at ω = {abs(missed.point):.1e}, beyond the fastest "
            "pole. It may be a tiny parasitic element, or digits that an export has lost. Remove "
            "the element, or export the matrices with all their digits."
        )
