"""The attempt for any model on a band: rational interpolation, with no detection of a structure."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsemor._util.arrays import Array, Sparse
from sparsemor._util.domain import Domain
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import NumericalError, ToleranceError
from sparsemor.galerkin.basis import GalerkinBasis
from sparsemor.interpolation.iteration import BandIteration
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.channels import with_weights
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.attempts.stages import two_stages
from sparsemor.reduction.checks import FailedCheck
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.simplifications import Changes
from sparsemor.reduction.surrogates.interpolation import CHECKPOINT_NAME, InterpolationAlgorithm
from sparsemor.weights import Weights


@dataclass(frozen=True)
class InterpolationAttempt:
    job: Job

    @cached_property
    def domain(self) -> Domain:
        system = self.job.system
        return Domain(system.dt, self.job.options.band, system.is_complex)

    @cached_property
    def polynomial(self) -> MatrixPolynomial:
        system = self.job.system
        rate = float(np.abs(self.domain.limits).max()) if system.dt is None else 1.0
        return MatrixPolynomial.of(system, rate, self.job.eliminations)

    def run(self) -> Outcome:
        checkpoint = self.job.monitor.checkpoint
        if checkpoint is not None and checkpoint.algorithm != CHECKPOINT_NAME:
            checkpoint.discard()  # what an algorithm that has failed has left
        try:
            return with_weights(self.job, self._weighted)
        except NumericalError:
            if checkpoint is not None:
                checkpoint.discard()  # so that the next algorithm can use the folder
            raise
        except np.linalg.LinAlgError as error:
            raise NumericalError(f"The projected model is singular: {error}.") from None

    def _weighted(self, weights: Weights | None) -> Outcome:
        job, system, polynomial = self.job, self.job.system, self.polynomial.weighted(weights)
        method, D = job.options.method or "bt", weights.D(system.D) if weights else system.D
        options = replace(job.options, method=method, algorithm="interpolation", weights=weights)
        job.monitor.enter("gramians")
        iteration = BandIteration(polynomial, self.domain, job.manager)
        algorithm = InterpolationAlgorithm(iteration, job.manager, job.monitor, options.match_dc)
        changes = Changes(polynomial.eliminations, may_limit_band=job.may_limit_band)
        stages = partial(two_stages, algorithm, options, job.monitor, (D,), changes)
        with job.beside_solver():
            try:
                selector, checked_model = stages()
            except (FailedCheck, ToleranceError) as error:
                if not iteration.project().has_outer_unstable_poles:
                    raise
                job.monitor.record(
                    "repeated", f"Unstable poles outside the band are kept too. {error}"
                )
                iteration.keeps_all, iteration.projection = True, None
                selector, checked_model = stages()
        coordinates = lifting(iteration.basis, polynomial.states, system.is_complex)
        transformation = BackTransformation(
            options,
            describe_model(system, "not needed on a band", None),
            Polynomial([], [], None),
            constant_model(0.0, len(polynomial.states) * iteration.basis.size, system.p, system.m),
            D,
            coordinates,
            displacements=np.arange(system.mechanical.M.shape[0])
            if system.mechanical
            else np.flatnonzero(np.diff(polynomial.states[0].indptr)),
        )
        return transformation, selector, checked_model


def lifting(basis: GalerkinBasis, states: tuple[Sparse, ...], is_complex: bool) -> Coordinates:
    """From the coordinates (x, sx, …) in the basis to the states of the system."""

    def right(X: Array) -> Array:
        blocks = zip(states, np.vsplit(X, len(states)), strict=True)
        return np.asarray(sum(lift @ basis.times(block) for lift, block in blocks))

    shape = (states[0].shape[0], len(states) * basis.size)
    return Coordinates(
        None, LinearOperator(shape, right, matmat=right, dtype=complex if is_complex else float)
    )
