"""The many-terminal route of Benner and Schneider: quadrature for the observability Gramian."""

from concurrent.futures import Executor

import numpy as np
import scipy.linalg as la

from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.quadrature import GramianQuadrature
from sparsemor.equations.tall import TallFactor
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.factors import Factors, Wanted
from sparsemor.reduction.one_sided import OneSidedSource
from sparsemor.reduction.run import Monitor

# The factor lacks a share η of the Gramian's trace, so a Hankel value can lack up to √η of σ1.
_FIRST_GOAL, _LEAST_ERROR = 1e-16, 1e-26
_SAFETY = 4.0


class QuadratureSource(OneSidedSource):
    def __init__(
        self,
        problem: Problem,
        polynomial: Polynomial,
        settings: AdiSettings,
        monitor: Monitor,
        executor: Executor | None,
    ) -> None:
        super().__init__(problem, polynomial, settings, monitor)
        self._executor, self._goal = executor, _FIRST_GOAL

    def factors(self, wanted: Wanted) -> Factors:
        run = self.run
        while True:
            self.converge(self._goal)
            adi = run.adi
            # Every column costs a solve at every node, so the factor is compressed first.
            Z = adi.pencil.project_right(adi.sides[0].Z.compressed(np.sqrt(self._goal)).array())
            sizes = np.abs(adi.history.shifts or [1.0])
            quadrature = GramianQuadrature(
                self.problem, Z, run.projected[0], sizes.min(), sizes.max(), self._executor
            )
            run.refine(
                quadrature, lambda values: wanted(values, run.unstable.order) / (2 * _SAFETY)
            )
            products = quadrature.products()
            values = la.svdvals(products[0]) if products[0].size else np.zeros(0)
            largest = float(values.max(initial=0))
            neglected = _SAFETY * np.sqrt(self._goal) * largest
            need = wanted(values, run.unstable.order) / 2
            if neglected <= need or self._goal <= _LEAST_ERROR:
                break
            self._goal = max(self._goal * (need / neglected) ** 2 / 4, _LEAST_ERROR)
        return self.bundle(
            TallFactor.of(Z),
            (np.eye(Z.shape[1]), *products),
            largest,
            neglected + _SAFETY * quadrature.error,
            self._goal > _LEAST_ERROR,
            gramians="quadrature",
            quadrature_nodes=quadrature.nodes,
            quadrature_error=quadrature.error,
        )
