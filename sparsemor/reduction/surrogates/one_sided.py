"""A surrogate for very many outputs, from the controllability Gramian's factor alone.

The observability Gramian Y Yᵀ has no low-rank factor, but only Yᵀ E Z, Yᵀ A Z and Yᵀ B are needed
(Benner and Schneider, Algorithm 3.2). Here they come from the small system that Z realises: the
steps leave A Z = E Z Ã + W Lᵀ and B = W − E Z L, where Ã and L depend on the shifts alone. So
(Ã, −L, C Z) is a stable system, and G differs from it by C (sE − A)⁻¹ W times an all-pass. Once W
is negligible, the Sylvester equation for YᵀE Z is the small Lyapunov equation of that system.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense, spectral_norm
from sparsemor.bounds.budget import Budget, Term, product_rounding
from sparsemor.equations.adi.iteration import AdiSettings
from sparsemor.equations.adi.step import realisation
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import ConvergenceError
from sparsemor.linalg.balancing import Balancing
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.pencils.problem import Problem
from sparsemor.progress import Monitor
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.reduction.surrogates.base import Surrogate, stored_order
from sparsemor.reduction.surrogates.left_basis import with_left_basis
from sparsemor.reduction.surrogates.sampling import SampledAdi
from sparsemor.statespace.model import Basis, Model

# Tuned: the columns at which ADI is given up.
_MAX_COLUMNS = 5000
# Tuned: the safety factor on an estimated error.
_SAFETY = 4.0
# Tuned: the relative error of the Gramian at first, and at least.
_FIRST_GOAL, _LEAST_ERROR = 1e-14, 1e-28


class OneSidedAlgorithm:
    def __init__(
        self,
        problem: Problem,
        polynomial: Polynomial,
        settings: AdiSettings,
        monitor: Monitor,
        missing: str | None = None,
        bases: bool = False,
    ) -> None:
        self.problem, self._bases = problem, bases
        self.run = SampledAdi(problem, polynomial, [problem.B], settings, monitor, missing)
        self.run.begin_proof()

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        run, goal = self.run, _FIRST_GOAL
        while True:
            report, drift = self.converge(goal, {})
            error = run.proof.remainder() if run.proof else self._neglected()
            exhausted = run.adi.error <= _LEAST_ERROR
            # The first estimate of σ1 is free; the small system is built only when it may do.
            rough = max(spectral_norm(sample.value) for sample in run.samples) / 2
            need = accuracy.error(rough * 10.0 ** -np.arange(8))
            if error <= need or exhausted or goal < _FIRST_GOAL:
                outputs = self._outputs()
                products = self._products(outputs)
                values = la.svdvals(products[0]) if products[0].size else np.zeros(0)
                need = accuracy.error(values, run.unstable.order)
                need = accuracy.proved_error(values) if run.proof else need
                if error <= need or exhausted:
                    break
            goal = max(0.3 * run.adi.error * (need / error) ** 2, _LEAST_ERROR)
        Z, largest = run.adi.sides[0].Z, values.max(initial=0)
        if proof := run.proof:
            budget = proof.budget(error, largest, run.inexact)
            if budget.total <= accuracy.error_budget(values):
                surrogate, basis = self.balanced(
                    Z, products, accuracy, budget, report, not exhausted
                )
                reference = proof.one_sided_reference(outputs, basis)
                return replace(
                    surrogate, samples=list(run.samples), proved=True, reference=reference
                )
            run.give_up_proof("the rounding terms of the proof are above the tolerance")
            (report, drift), error = run.finish({}), self._neglected()
        budget = Budget({Term.ESTIMATE: error, Term.INEXACT_SOLVES: drift * largest})
        return self.tested(self.balanced(Z, products, accuracy, budget, report, not exhausted)[0])

    def tested(self, surrogate: Surrogate) -> Surrogate:
        """The small system is exact at the shifts, so it is tested where it is worst."""
        tests = self.run.search_boundary(10 * surrogate.error)[0]
        return replace(surrogate, samples=tests).calibrated(self.run.samples)

    def converge(self, goal: float, notes: dict[str, Any]) -> tuple[dict[str, Any], float]:
        while (adi := self.run.adi).error > goal or adi.round:
            if adi.columns > _MAX_COLUMNS:
                raise ConvergenceError(
                    f"No small model was found: the Gramian factor has {adi.columns} columns and "
                    f"still lacks {adi.error:.1e} of its trace. Use fewer inputs or fewer "
                    "outputs, whichever are the fewer already.",
                    partial=self.run.solver.factors(),
                )
            self.run.advance(goal, notes)
        return self.run.finish(notes)

    def balanced(
        self,
        Z: TallMatrix,
        products: tuple[Array, Array, Array],
        accuracy: AccuracyTarget,
        budget: Budget,
        report: dict[str, Any],
        improvable: bool,
    ) -> tuple[Surrogate, Array]:
        """From YᵀE Z, YᵀA Z and YᵀB; and the V for which Z V is its right basis.

        A left basis takes solves of its own, so it is made only on request.
        """
        run, balancing = self.run, Balancing.of(products[0])
        hsv = balancing.values
        budget += product_rounding(hsv.max(initial=0))
        # Values far below the error belong to that of Z, not to the system.
        order = min(
            stored_order(hsv, run.solver.pencil, accuracy), int((hsv > 1e-5 * budget.total).sum())
        )
        U, V = balancing.coefficients(order)
        right, C = Z.times(V), np.empty((self.problem.C.shape[0], order), order="F")
        for j in range(order):
            C[:, j] = dense(self.problem.C @ right[:, j])
        model = Model(
            np.eye(order), U.T @ products[1] @ V, U.T @ products[2], C, None, Basis(right)
        )
        parts = model, hsv, budget, False, self.problem.domain, run.unstable
        surrogate = Surrogate(*parts, [], report, improvable, lost=not hsv.any(), gain=run.gain)
        surrogate = replace(surrogate, simplifications=run.simplifications, moved=run.kept.moved)
        if self._bases:
            surrogate = with_left_basis(surrogate, self.problem, run.solver.pencil)
        return surrogate, V

    def _peaks(self) -> tuple[Array, Array]:
        """The modes left in W, and the height of each one's resonance relative to ‖Z‖."""
        modes = self.run.adi.sides[0].modes
        poles = modes.stable_values
        heights = np.sqrt(2 * modes.weights / -poles.real)
        return poles, heights * np.hypot(1, self.problem.domain.discrete * np.abs(poles))

    def _neglected(self) -> float:
        """An estimate of the H∞ norm of C (sE − A)⁻¹ W."""
        magnitudes = abs(self.problem.C)
        gain = np.sqrt(magnitudes.sum(axis=0).max() * magnitudes.sum(axis=1).max())  # at least ‖C‖₂
        size = np.sqrt(self.run.adi.sides[0].dual_energy)
        return float(_SAFETY * gain * size * self._peaks()[1].sum())

    def _outputs(self) -> Array:
        """The triangle of C Z."""
        adi, problem = self.run.adi, self.problem
        outputs = TallMatrix(problem.C.shape[0])
        for _, block in adi.sides[0].Z.blocks(width=1 if adi.pencil.size > 100_000 else 64):
            outputs.append(dense(problem.C @ block))
        return outputs.triangle()

    def _products(self, outputs: Array) -> tuple[Array, Array, Array]:
        adi, problem = self.run.adi, self.problem
        A, B = realisation(adi.shifts, problem.B.shape[1], problem.domain.discrete)
        L = standard_factor(A, outputs, problem.domain)
        return L.T, L.T @ A, L.T @ B  # its controllability Gramian is I
