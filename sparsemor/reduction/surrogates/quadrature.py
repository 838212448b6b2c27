"""The many-terminal algorithm of Benner and Schneider: quadrature for the observability Gramian."""

from concurrent.futures import Executor

import numpy as np

from sparsemor.bounds.budget import Budget, Term
from sparsemor.equations.quadrature import GramianQuadrature
from sparsemor.equations.tall import TallMatrix
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.one_sided import OneSidedAlgorithm

# Tuned: the factor lacks a fraction η of the Gramian's trace, so a Hankel value can lack up to √η
# of σ1.
_FIRST_GOAL, _LEAST_ERROR = 1e-16, 1e-26
# Tuned: the safety factor on the estimated error of the quadrature.
_SAFETY = 4.0


class QuadratureAlgorithm:
    def __init__(self, one_sided: OneSidedAlgorithm, executor: Executor | None) -> None:
        self._one_sided, self._executor, self._goal = one_sided, executor, _FIRST_GOAL
        self._saved = one_sided.run.solver.notes.get("quadrature")

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        run = self._one_sided.run
        while True:
            report, drift = self._one_sided.converge(self._goal, {"quadrature": self._saved})
            # Every column costs a solve at every node, so the factor is compressed first.
            Z = run.adi.sides[0].Z.compressed(np.sqrt(self._goal)).array()
            Z, sizes = run.solver.pencil.project_right(Z), np.abs(run.adi.shifts or [1.0])
            quadrature = GramianQuadrature(
                run.problem,
                Z,
                run.adi.rhs[0],
                sizes.min(),
                sizes.max(),
                self._executor,
                self._saved,
            )
            nodes, usage = -1, run.problem.manager.usage
            while quadrature.nodes > nodes:
                nodes, values = quadrature.nodes, quadrature.values()
                need = accuracy.error(values, run.unstable.order) / 2
                for _ in quadrature.refine(need / _SAFETY):
                    run.solver.save(run.notes() | {"quadrature": quadrature.state()})
                run.monitor.tell(
                    "quadrature", steps=quadrature.nodes, factorisations=usage.factorisations
                )
            neglected = _SAFETY * np.sqrt(self._goal) * values.max(initial=0)
            if neglected <= need or self._goal <= _LEAST_ERROR:
                break
            self._goal = max(self._goal * (need / neglected) ** 2 / 4, _LEAST_ERROR)
        budget = Budget({Term.ESTIMATE: neglected + _SAFETY * quadrature.error})
        budget = budget.plus(Term.INEXACT_SOLVES, drift * values.max(initial=0))
        report |= {
            "gramians": "quadrature",
            "quadrature_nodes": nodes,
            "quadrature_error": quadrature.error,
        }
        surrogate, _ = self._one_sided.balanced(
            TallMatrix.of(Z),
            quadrature.products(),
            accuracy,
            budget,
            report,
            self._goal > _LEAST_ERROR,
        )
        return self._one_sided.tested(surrogate)
