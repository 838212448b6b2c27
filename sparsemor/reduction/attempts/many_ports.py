"""The attempt for a symmetric pencil with many inputs and many outputs."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor._util.domain import Domain
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.samples import Sample
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import InputError, NumericalError
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.ports.modal_balancing import ModalBalancing
from sparsemor.ports.symmetric import StaticParts, SymmetricPencil
from sparsemor.ports.tangential_adi import CEA, TangentialAdi
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.modal_selection import ModalSelector
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.modal import ModalForm
from sparsemor.statespace.model import Basis, Model

# Tuned on heated boards and RC nets: the remainder aims at the first fraction of the tolerance, and
# is accepted up to the second. For a given order, the first discarded value stands for a tolerance.
_AIM, _ACCEPTED = 0.15, 0.3
_FIRST_RTOL = 1e-3  # tuned: the first guess at the tolerance that a given order can meet
_PASSES = 5  # tuned: how often the level is set anew from the Hankel values


@dataclass(frozen=True)
class ManyPortsAttempt:
    job: Job
    pencil: SymmetricPencil

    def run(self) -> Outcome:
        with self.job.beside_solver():
            return self._reduced()

    def _reduced(self) -> Outcome:
        job, options, pencil, D = self.job, self.job.options, self.pencil, self.job.system.D
        if (weights := options.weights) is not None:
            pencil, D = replace(pencil, B=weights.B(pencil.B), C=weights.C(pencil.C)), weights.D(D)
        job.monitor.enter("gramians")
        L, inputs, outputs = pencil.ports()
        is_symmetric = L.shape[1] == pencil.B.shape[1]
        if options.method == "passive" and not (is_symmetric and la.eigvalsh(D + D.T)[0] >= 0):
            raise InputError("With so many ports, method 'passive' needs C = Bᵀ and D + Dᵀ ⪰ 0.")
        static = StaticParts.of(pencil, L, job.manager)
        job.manager.release()
        adi = TangentialAdi(pencil, static, job.manager, options.bases)
        try:
            balancing, modes, scale = self._balanced(adi, inputs, outputs, is_symmetric)
        except la.LinAlgError:
            raise NumericalError("Rounding errors have made the projected −A indefinite.") from None
        adi.release()
        job.monitor.enter("projection")
        surrogate = self._surrogate(adi, static, inputs, outputs, balancing, scale)
        selector = ModalSelector(
            surrogate, Approximations(np.zeros(1), lambda order: []), balancing=balancing,
            match_dc=options.match_dc, monitor=job.monitor,
            lift=(lambda states: adi.lifted(modes @ states)) if options.bases else None,
        )  # fmt: skip
        checked_model = selector.choose(options.target)
        constant = outputs.T @ static.constant @ inputs
        states = [dense(static.direct @ inputs)] if options.bases else None
        transformation = BackTransformation(
            replace(options, method=options.method or "bt", gramians="tangential"),
            describe_model(job.system, "symmetric", int(not pencil.E.diagonal().all())),
            Polynomial([constant], [0.0], states) if constant.any() else Polynomial([], [], None),
            constant_model(constant if constant.any() else 0.0, job.system.n, *D.shape),
            D,
            Coordinates(None, pencil.states),
        )
        return transformation, replace(selector, monitor=None), checked_model

    def _balanced(
        self, adi: TangentialAdi, inputs: Array, outputs: Array, is_symmetric: bool
    ) -> tuple[ModalBalancing, Array, float]:
        """Iterates until the remainder is small beside the tolerance, which σ1 may decide."""
        job, target, domain = self.job, self.job.options.target, Domain(None, self.job.options.band)
        known = target.tol

        def level() -> float:
            tolerance = known or (target.rtol or _FIRST_RTOL) * adi.largest
            return max(_AIM * min(tolerance, adi.largest) / CEA, adi.rounding / 10)

        for _ in range(_PASSES):
            for _ in adi.converge(level):
                job.monitor.tell(
                    "gramians", steps=len(adi.shifts),
                    factorisations=job.manager.usage.factorisations,
                    error=min(adi.error / adi.largest, 1.0), target=level() / adi.largest,
                )  # fmt: skip
            rates, ports, modes = adi.projection()
            job.monitor.tell("projection")
            model = ModalForm(-rates, ports @ inputs, (ports @ outputs).T)
            balancing = ModalBalancing.of(model, domain.limits, is_symmetric)
            scale = float(balancing.values[0])
            if domain.band is not None:  # the largest response on it, if that is below σ1
                scale = max(
                    scale, min(model.sampled_norms(np.array(domain.band[:1]))[0] / 2, adi.largest)
                )
            known = target.tolerance(np.array([scale]))
            if known is None:
                known = 2 * float(balancing.values[target.order :].max(initial=1e-3 * adi.error))
            if CEA * adi.error <= _ACCEPTED * known or adi.error <= level():
                break
        return balancing, modes, scale

    def _surrogate(
        self,
        adi: TangentialAdi,
        static: StaticParts,
        inputs: Array,
        outputs: Array,
        balancing: ModalBalancing,
        scale: float,
    ) -> Surrogate:
        """The static response is no interpolation point, so it tests each model."""
        domain, count = Domain(None, self.job.options.band), len(static.residues)
        gain = outputs.T @ static.gain @ inputs
        budget = Budget(
            {
                Term.REMAINDER: CEA * max(adi.error, 0.0),
                Term.SOLVE_ROUNDING: adi.rounding,
                Term.PROJECTION_ROUNDING: balancing.model.rounding(),
            }
        )
        at_zero = Model(
            np.eye(count), np.zeros((count, count)), static.residues @ inputs,
            (static.residues @ outputs).T, None, Basis(static.null_vectors),
        )  # fmt: skip
        report = {
            "gramians": "tangential",
            "steps": len(adi.shifts),
            "resumed_steps": 0,
            "columns": [adi.columns],
            "residuals": {},
            "shifts": [[-shift, 0.0] for shift in adi.shifts],
            "simplifications": [],
        }
        samples = [Sample(0j, gain)] if domain.limits[0] == 0 else []
        return Surrogate(
            at_zero.leading(0), balancing.values, budget, True, domain, at_zero, samples, report,
            scale=scale, gain=gain,
        )  # fmt: skip
