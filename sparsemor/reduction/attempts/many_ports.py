"""The attempt for a dissipative model with many inputs and many outputs."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import is_symmetric
from sparsemor._util.domain import Domain
from sparsemor.bounds.budget import Term
from sparsemor.bounds.samples import Sample
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import InputError, NumericalError
from sparsemor.galerkin.loop import Loop
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.ports.dissipative import DissipativePencil
from sparsemor.ports.modal_balancing import ModalBalancing
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.modal_selection import ModalSelector
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.simplifications import accounted
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.port_bases import PortBasis, SymmetricBasis, UnsymmetricBasis

# Tuned on heated boards and RC nets: the remainder aims at the first fraction of the tolerance, and
# is accepted up to the second. For a given order, the first discarded value stands for a tolerance.
_AIM, _ACCEPTED = 0.15, 0.3
_FIRST_RTOL = 1e-3  # tuned: the first guess at the tolerance that a given order can meet
_PASSES = 5  # tuned: how often the level is set anew from the Hankel values


@dataclass(frozen=True)
class ManyPortsAttempt:
    job: Job
    pencil: DissipativePencil

    def run(self) -> Outcome:
        job, options, pencil, D = self.job, self.job.options, self.pencil, self.job.system.D
        if (weights := options.weights) is not None:
            pencil, D = replace(pencil, B=weights.B(pencil.B), C=weights.C(pencil.C)), weights.D(D)
        job.monitor.enter("gramians")
        basis: PortBasis
        with job.beside_solver():
            if is_symmetric(pencil.K):
                iterates = options.algorithm == "tangential"
                basis = SymmetricBasis(pencil, job.manager, options.bases, iterates)
            else:
                basis = UnsymmetricBasis(pencil, job.manager)
        if options.method == "passive" and not (
            basis.is_symmetric and la.eigvalsh(D + D.T)[0] >= 0
        ):
            raise InputError(
                "With so many ports, method 'passive' needs A = Aᵀ, C = Bᵀ and D + Dᵀ ⪰ 0."
            )
        loop = job.loop(basis.iteration, {"algorithm": "tangential", "bases": bool(options.bases)})
        resumed = {"resumed_steps": len(basis.iteration.shifts)}
        try:
            balancing, scale = self._balanced(basis, loop)
        except la.LinAlgError:
            raise NumericalError(
                "Rounding errors have made the projected model indefinite."
            ) from None
        basis.iteration.release()
        job.monitor.enter("projection")
        surrogate = self._surrogate(basis, balancing, scale)
        surrogate, band = accounted(surrogate, job.changes(weights), options.target)
        selector = ModalSelector(
            surrogate, band,
            balancing=balancing, match_dc=options.match_dc, monitor=job.monitor,
            lift=basis.lifted if options.bases else None,
        )  # fmt: skip
        checked_model, constant = selector.choose(options.target), basis.constant
        polynomial = Polynomial([], [], None)
        if constant.any():
            polynomial = Polynomial(
                [constant], [0.0], [basis.direct_states()] if options.bases else None
            )
        transformation = BackTransformation(
            replace(options, method=options.method or "bt", algorithm="tangential"),
            describe_model(job.system, "dissipative", int(not pencil.E.diagonal().all())) | resumed,
            polynomial,
            constant_model(polynomial(0.0), job.system.n, *D.shape),
            D,
            Coordinates(None, pencil.states),
        )
        return transformation, replace(selector, monitor=None), checked_model

    def _balanced(self, basis: PortBasis, loop: Loop) -> tuple[ModalBalancing, float]:
        """Iterates until the remainder is small beside the tolerance, which σ1 may decide."""
        job, target, domain = self.job, self.job.options.target, Domain(None, self.job.options.band)
        iteration, known = basis.iteration, target.tol

        def level() -> float:
            return _AIM * min(
                known or (target.rtol or _FIRST_RTOL) * iteration.largest, iteration.largest
            )

        for _ in range(_PASSES):
            with job.beside_solver():
                loop.run(basis.converge(level))
            model, budget = basis.projection(), basis.budget()
            job.monitor.tell("projection")
            balancing = ModalBalancing.of(model, domain.limits, basis.is_symmetric)
            scale = float(balancing.values[0])
            if domain.band is not None:  # the largest response on it, if that is below σ1
                scale = max(
                    scale,
                    min(model.sampled_norms(np.array(domain.band[:1]))[0] / 2, iteration.largest),
                )
            known = target.tolerance(np.array([scale]))
            if known is None:
                known = (
                    2 * float(balancing.values[target.order :].max(initial=0))
                    or 1e-3 * budget.total
                )
            if budget[Term.REMAINDER] <= max(
                _ACCEPTED * known, budget.total / 2
            ):  # or rounding is more
                break
        return balancing, scale

    def _surrogate(self, basis: PortBasis, balancing: ModalBalancing, scale: float) -> Surrogate:
        """The static response is no interpolation point, so it tests each model."""
        domain, iteration, gain = Domain(None, self.job.options.band), basis.iteration, basis.gain()
        report = {
            "gramians": "tangential",
            "steps": len(iteration.shifts),
            "columns": [iteration.columns or len(balancing.model.poles)],
            "residuals": {},
            "shifts": [[-shift, 0.0] for shift in iteration.shifts],
        }
        budget = basis.budget().plus(Term.PROJECTION_ROUNDING, balancing.model.rounding())
        samples = [Sample(0j, gain)] if domain.limits[0] == 0 else []
        return Surrogate(
            basis.at_zero.leading(0), balancing.values, budget, True, domain, basis.at_zero,
            samples, report, scale=scale, gain=gain, moved=basis.moved,
        )  # fmt: skip
