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
from sparsemor.bounds.dissipativity.semidefinite import splitting_error
from sparsemor.bounds.exact_response import ExactResponse
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.samples import (
    Sample,
    boundary_samples,
    cancellation,
    further_samples,
    is_lost,
    refined_samples,
    sharp_peaks,
)
from sparsemor.bounds.schur_rounding import schur_rounding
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
    DenseFindings,
    GramianFactors,
    Surrogate,
    channel_noise,
    uncancelled,
)
from sparsemor.reduction.surrogates.kept_poles import DROPPED_POLES, KeptPoles
from sparsemor.spectrum.poles import check_count
from sparsemor.statespace.model import Basis, Model

_ACCURATE = 1e-12  # of the largest Hankel value; no other algorithm would do better (tuned)
# Tuned on the public models: for a given order, the proof may always add the first fraction of σ1.
# It may never add more than the second.
_AFFORDABLE, _MOST = 1e-8, 1e-3
_WORST_POINTS = 4  # tuned: without a proof, the samples at which the form may be furthest off
_SAMPLED = {"missing_property": "the rounding errors of the Schur form were only sampled"}


class DenseAlgorithm:
    """A Schur form comes first. If it is ill-conditioned, a small model is expanded by solves."""

    def __init__(self, problem: Problem, polynomial: Polynomial) -> None:
        self._problem, self._polynomial, pencil = problem, polynomial, problem.pencil
        problem.manager.require(160 * pencil.size * problem.dynamic_size, "the dense algorithm")
        form = FiniteSchurForm(pencil, problem.domain).stable_part(problem.most_slow_poles)
        self._form, self._kept = form, KeptPoles.of(form.pencil, problem, form.static_solve)
        self._unstable, found = self._kept.model, self._kept.found
        self._exact = None
        self._peaks: list[Sample] = []
        if not form.poles.size:
            check_count(self._unstable.order)  # else the whole model would come back unreduced
        # Beside a pole that was left out, the last digits of the data decide the response.
        is_hidden = DROPPED_POLES in self._kept.steps
        if form.poles.size and not is_hidden and is_tiny(pencil.size, *problem.D.shape):
            poles = accurate_poles(form.pencil, problem.domain, form.poles)
            self._exact = ExactResponse.of(problem, polynomial, found, poles)
            self._samples = self._tests = self._exact.samples()  # each model is bounded directly
        else:
            parts = problem, polynomial, found, form.poles
            self._samples, self._tests = boundary_samples(*parts), further_samples(*parts)
            peaks = sharp_peaks(problem.domain.rates(form.poles))
            self._peaks = [] if found.order else refined_samples(problem, polynomial, found, peaks)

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
            return self._with_rounding(accuracy)
        surrogate = self._of_small_model(accuracy, self._exact)
        if not self._unstable.order:
            return surrogate
        # The direct bound of a model cannot see the errors that kept poles share with the rest.
        budget, _ = self._with_first_order_terms(surrogate)
        if budget.total <= (allowed := max(_allowed(surrogate, accuracy), 2 * surrogate.error)):
            return replace(surrogate, budget=budget)
        budget = surrogate.budget.plus(Term.ESTIMATE, allowed / 2)
        return replace(surrogate, budget=budget, proved=False, report=surrogate.report | _SAMPLED)

    def _of_small_model(self, accuracy: AccuracyTarget, exact: ExactResponse) -> Surrogate:
        with suppress(NumericalError):
            first, gap = self._by_schur(accuracy)
            # This only guides the choice of the order, as each model is then bounded directly.
            first = replace(first, budget=first.budget.plus(Term.PROJECTION_ROUNDING, 4 * gap))
            enough = max(accuracy.error(first.hsv, self._unstable.order), _ACCURATE * first.hsv[0])
            if first.lost or (accuracy.strictness == 1 and first.error <= enough):
                return replace(first, improvable=not first.lost)
        return self._by_expansion(exact.poles)

    def _with_first_order_terms(self, surrogate: Surrogate) -> tuple[Budget, Array]:
        """The budget with the errors of the form and the splitting, and where those are largest."""
        frequencies, bounds = schur_rounding(self._form, *self._factors)
        budget = surrogate.budget.plus(Term.PROJECTION_ROUNDING, bounds.max())
        if (kept := self._form.pencil.deflation) is not None:
            budget = budget.plus(Term.SPLITTING, splitting_error(self._problem, kept))
        return budget, frequencies[np.argsort(-bounds)[:_WORST_POINTS]]

    def _with_rounding(self, accuracy: AccuracyTarget) -> Surrogate:
        """With a bound on the error of the Schur form if that is small, and else with samples."""
        surrogate, gap = self._by_schur(accuracy)
        if not self._form.poles.size:
            return surrogate
        (budget, worst), samples = self._with_first_order_terms(surrogate), self._samples
        is_small = gap <= budget.total <= _allowed(surrogate, accuracy)
        if is_small and surrogate.calibrated(samples).sampled_error / 2 <= budget.total:
            return replace(surrogate, budget=budget)
        if not self._peaks:  # those are samples of their own, against which each model is measured
            parts = self._problem, self._polynomial, self._kept.found
            samples = samples + refined_samples(*parts, worst)
        budget, report = surrogate.budget.plus(Term.MEASURED, 4 * gap), surrogate.report | _SAMPLED
        return replace(surrogate, budget=budget, proved=False, report=report).calibrated(samples)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """L and R, the factors of the observability and the controllability Gramian of the form."""
        form = self._form
        return form.observability(self._problem.C), form.controllability(self._problem.B)

    def _by_schur(self, accuracy: AccuracyTarget) -> tuple[Surrogate, float]:
        """Steps 1 to 4 of Stykel's Algorithm 3.1, with projectors in place of its step 3.

        Beside the surrogate comes the largest error of the Schur form at the samples.
        """
        form, B, C, (L, R) = self._form, self._problem.B, self._problem.C, self._factors
        surrogate = self._balanced(form.pencil, form.left @ L, form.right @ R, L.T @ form.T @ R)
        gap = self._largest_gap(surrogate, accuracy)
        scale = frobenius(L) * frobenius(form.T @ R)
        scale *= cancellation(B, B.T @ form.left) * cancellation(C, C @ form.right)
        lost = surrogate.largest <= 100 * EPS * scale and is_lost(self._problem, self._samples)
        return replace(surrogate, lost=lost), gap

    def _largest_gap(self, surrogate: Surrogate, accuracy: AccuracyTarget) -> float:
        form, B, C, samples = self._form, self._problem.B, self._problem.C, self._samples
        gaps = [
            spectral_norm(form.response(B, C, s.point) - s.value) - s.error_margin for s in samples
        ]
        limit = 50 * accuracy.error(surrogate.hsv, self._unstable.order)
        for sample, gap in zip(samples, gaps, strict=True):
            if gap > max(limit, 1e-6 * surrogate.largest):
                _require_clear_rank(form, sample)
        return max([0.0, *gaps])

    def _by_expansion(self, poles: Array) -> Surrogate:
        problem, pencil = self._problem, self._form.pencil
        found = expand(pencil, problem.domain, dense(problem.B), dense(problem.C), poles)
        surrogate = self._balanced(pencil, found.Y, found.Z, found.hankel)
        A, B = realisation(found.shifts, problem.B.shape[1], problem.domain.discrete)
        (U, values, Vt), rank = singular_triples(found.hankel), surrogate.model.order
        bases = Basis(found.Y, U[:, :rank] / values[:rank] @ Vt[:rank]), Basis(found.Z)
        model = Model(np.eye(len(A)), A, B, dense(problem.C @ found.Z), *bases)
        findings = replace(surrogate.required(DenseFindings), input_normal=(model, Vt.T))
        return replace(surrogate, findings=findings)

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
            findings=DenseFindings(
                self._exact,
                self._exact.whole if self._exact and is_whole else None,
                None,
                self._peaks,
            ),
            gain=None if static is None else np.asarray(problem.C @ static),
            noise=noise,
            simplifications=self._kept.steps,
            moved=self._kept.moved,
            states=self._states,
        )

    def _states(self) -> tuple[StateResponse, StateResponse]:
        """Each side is projected on the range of its own Gramian, which holds all of its states."""
        form, B, C = self._form, self._problem.B, self._problem.C
        inputs, outputs = dense(B.T @ form.left).T, dense(C @ form.right).T
        sides = (
            (form.right, form.T, form.S, inputs, self._factors[1]),
            (form.left, form.T.T, form.S.T, outputs, self._factors[0]),
        )
        responses = []
        for basis, T, S, terminals, factor in sides:
            U, values, _ = singular_triples(factor)
            U = U[:, : numerical_rank(values)]
            A, loads = np.hsplit(
                U.T @ np.linalg.solve(T, np.hstack([S @ U, terminals])), [U.shape[1]]
            )
            small = Model(np.eye(len(A)), A, loads, np.zeros((0, len(A))))
            responses.append(StateResponse.of(Basis(basis, U).rows_at, small, np.linalg.eigvals(A)))
        return responses[0], responses[1]


def _allowed(surrogate: Surrogate, accuracy: AccuracyTarget) -> float:
    """The most that the rounding terms of a proof may add."""
    allowed = min(accuracy.error_budget(surrogate.hsv), _MOST * surrogate.largest)
    if accuracy.target.order is not None or surrogate.lost:
        return max(allowed, _AFFORDABLE * surrogate.largest)
    return allowed


def _require_clear_rank(form: FiniteSchurForm, missed: Sample) -> None:
    far = abs(missed.point) > 50 * np.abs(form.poles).max() + form.domain.discrete
    if far and form.pencil.accuracy:
        raise StructureError(
            "The rank of E is in doubt: a part that was taken as zero changes the response by "
            f"{spectral_norm(missed.value):.1e} at ω = {abs(missed.point):.1e}, beyond the fastest "
            "pole. It may be a tiny parasitic element, or digits that an export has lost. Remove "
            "the element, or export the matrices with all their digits."
        )
