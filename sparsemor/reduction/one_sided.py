"""What the two many-terminal routes share: the ADI run on the narrow side."""

import numpy as np

from sparsemor.arrays import EPS, Array, dense
from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.tall import TallFactor
from sparsemor.errors import ConvergenceError
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.many_terminal import OneSidedFactors
from sparsemor.reduction.run import Monitor, SampledRun

_MAX_COLUMNS = 5000


class OneSidedSource:
    def __init__(
        self, problem: Problem, polynomial: Polynomial, settings: AdiSettings, monitor: Monitor
    ) -> None:
        self.problem, self.polynomial = problem, polynomial
        self.run = SampledRun(problem, polynomial, [(dense(problem.B), False)], settings, monitor)
        magnitudes = abs(problem.C)
        #: An upper bound for ‖C‖₂.
        self.output_gain = float(
            np.sqrt(magnitudes.sum(axis=0).max() * magnitudes.sum(axis=1).max())
        )

    def converge(self, goal: float) -> None:
        adi = self.run.adi
        adi.finish_round()
        while adi.error > goal:
            if adi.columns > _MAX_COLUMNS:
                raise ConvergenceError(
                    f"No small model was found: the Gramian factor has {adi.columns} columns and "
                    f"still lacks {adi.error:.1e} of its trace. Use fewer terminals on the narrow "
                    "side.",
                    partial=adi.sides[0].Z.array(),
                )
            self.run.advance(goal)
        adi.save()
        adi.release_factors()

    def bundle(
        self,
        basis: TallFactor,
        products: tuple[Array, Array, Array, Array],
        largest: float,
        allowance: float,
        improvable: bool,
        **details: object,
    ) -> OneSidedFactors:
        """`products` are the mixing, YᵀEZ, YᵀAZ and YᵀB."""
        run, (mixing, hankel, dynamics, inputs) = self.run, products
        residuals, drift = run.residuals()
        return OneSidedFactors(
            pencil=run.adi.pencil,
            B=run.projected[0],
            C=self.problem.C,
            left=TallFactor(0),
            right=basis,
            hankel=hankel,
            allowance=allowance + (1000 * EPS + drift) * largest,
            scale=largest,
            lost=not largest,
            proved=False,
            discrete=self.problem.domain.discrete,
            unstable=run.unstable,
            samples=list(run.samples),
            improvable=improvable,
            details=run.details(residuals) | details,
            mixing=mixing,
            dynamics=dynamics,
            inputs=inputs,
        )
