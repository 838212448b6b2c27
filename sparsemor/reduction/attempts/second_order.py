"""The attempt for symmetric second-order models: one factorisation of K, and a Lanczos basis."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import NumericalError, warn
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.channels import with_weights
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.attempts.stages import two_stages
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.options import Options
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.simplifications import Changes
from sparsemor.reduction.surrogates.lanczos import LanczosAlgorithm, TooManyModes
from sparsemor.second_order.damping_fit import Damping
from sparsemor.second_order.fields import FieldLanczos
from sparsemor.second_order.lanczos import Lanczos
from sparsemor.second_order.lifting import lifting
from sparsemor.second_order.recognition import SymmetricModel
from sparsemor.second_order.stiffness import LargeNullSpace, Stiffness
from sparsemor.weights import Weights


@dataclass(frozen=True)
class LanczosAttempt:
    job: Job
    mechanical: SymmetricModel
    damping: Damping
    #: If so, only the inputs start the basis, and the outputs are compressed on it.
    has_many_outputs: bool = False
    #: Whether ADI can take the model if Lanczos gives up.
    has_successor: bool = False

    def run(self) -> Outcome:
        try:
            return with_weights(self.job, self._weighted)
        except LargeNullSpace as error:
            if self.damping.alpha or self.job.options.band is not None:
                raise
            # Each of these modes is then a double pole at zero, which ADI cannot deflate either.
            raise TooManyModes(str(error)) from None

    def has_double_poles_at_zero(self, count: int) -> bool:
        """Whether K has more than so many null vectors, which no mass damping acts on."""
        if self.damping.alpha:
            return False
        try:
            with self.job.manager.first_attempts():
                Stiffness(replace(self.mechanical, most_rigid_modes=count), self.job.manager)
        except NumericalError as error:
            return isinstance(error, LargeNullSpace)
        return False

    def _weighted(self, weights: Weights | None) -> Outcome:
        job, parts, D = self.job, self.mechanical, self.job.system.D
        job.monitor.enter("gramians")
        if job.eliminations:
            units = parts.embedding.positions[: job.eliminations[0].primal.couplings[0].shape[1]]
            steps = (step.in_bases(units, units) for step in job.eliminations)
            parts = replace(parts, eliminations=(*steps, *parts.eliminations))
        if weights is not None:
            parts, D = parts.weighted(weights), weights.D(D)
        given = parts, self.damping, Domain(None, job.options.band), job.manager
        method = "many-terminal" if self.has_many_outputs else job.options.method or "bt"
        options = replace(job.options, method=method, algorithm="lanczos", weights=weights)
        with job.beside_solver():
            if not self.has_many_outputs:
                lanczos = Lanczos(*given)
                return self._reduced(lanczos, options, D, (D + lanczos.basis.feedthrough,))
            field = FieldLanczos(*given)
            transformation, selector, checked_model = self._reduced(field, options, D, ())
        if job.options.method is None:
            warn(f"Using method 'many-terminal', as the model has {job.system.p:,} outputs.")
        return replace(transformation, outputs=field.basis.outputs()), selector, checked_model

    def _reduced(
        self, lanczos: Lanczos, options: Options, D: Array, known: tuple[Array, ...]
    ) -> Outcome:
        """`known` is the polynomial part, as the surrogate holds it."""
        job, basis = self.job, lanczos.basis
        if job.keep_penalties and lanczos.missing:  # an estimate looks only at the slow modes
            raise NumericalError(f"The modes of the penalties need a proof, but {lanczos.missing}.")
        changes = Changes(basis.mechanical.eliminations, may_limit_band=job.may_limit_band)
        sparse_stage = LanczosAlgorithm(lanczos, job.manager, job.monitor, self.has_successor)
        selector, checked_model = two_stages(sparse_stage, options, job.monitor, known, changes)
        p, m = len(lanczos.model.Cp), D.shape[1]
        coordinates, size = lifting(basis, job.manager), 2 * basis.Z.columns + m
        constant = [basis.feedthrough] if basis.feedthrough.any() else []
        polynomial = Polynomial(constant, [0.0], [np.eye(size, m, m - size)])
        direct = constant_model(constant[0] if constant else 0.0, size, p, m)
        report = describe_model(job.system, *self.mechanical.kind)
        positions = np.unique(self.mechanical.embedding.positions.tocoo().row)
        if (given := job.system.mechanical) is not None:
            positions = np.arange(given.M.shape[0])
        transformation = BackTransformation(
            options, report, polynomial, direct, D, coordinates, displacements=positions
        )
        return transformation, selector, checked_model
