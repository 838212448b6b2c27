"""The route of symmetric second-order models: one factorisation, and a Lanczos basis."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor._util.validation import WIDE
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import InputError, NumericalError, UnstableError
from sparsemor.reduction.assembly import Frame
from sparsemor.reduction.channels import with_weights
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import Options
from sparsemor.reduction.polynomial import constant_model
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.routes.base import Job, Outcome
from sparsemor.reduction.simplifications import Changes
from sparsemor.reduction.stages import two_stages
from sparsemor.reduction.surrogates.lanczos import LanczosSource
from sparsemor.second_order.damping_fit import Damping
from sparsemor.second_order.lanczos import Lanczos, damping_of
from sparsemor.second_order.lifting import lifting
from sparsemor.second_order.recognition import Structure, recognise
from sparsemor.spectrum.poles import MAX_KEPT
from sparsemor.weights import Weights

_TINY = 50  # degrees of freedom, up to which the dense path bounds the error directly
_FEW_DASHPOTS = 64  # rows


@dataclass(frozen=True)
class ByLanczos:
    structure: Structure
    damping: Damping
    #: Whether this route comes first, and whether no other can serve.
    preferred: bool
    required: bool

    @staticmethod
    def is_open(job: Job) -> bool:
        options = job.options
        is_free = options.gramians in ("auto", "lanczos") and options.shifts == "adaptive"
        return is_free and not options.exhaustive and job.pencil is None and job.projectors is None

    @staticmethod
    def is_required(job: Job) -> bool:
        options, parts = job.options, job.system.mechanical
        is_asked = METHODS[options.method or "bt"].structural or options.gramians == "lanczos"
        return is_asked or (parts is not None and parts.is_implicit)

    @classmethod
    def find(cls, job: Job) -> "ByLanczos | None":
        options, system, method = job.options, job.system, METHODS[job.options.method or "bt"]
        required = cls.is_required(job)
        narrow = max(system.m, system.p) <= (4 * WIDE if required else WIDE)
        is_open = cls.is_open(job) and narrow and not method.one_sided
        structure = recognise(system, keep_supports=job.keep_penalties) if is_open else None
        if structure is None:
            if required:
                raise InputError(
                    "This method or damping needs the Lanczos route: a second-order model with "
                    f"symmetric M, D and K and at most {4 * WIDE} inputs or outputs, and the "
                    "options gramians, shifts, pencil and projectors left as they are. A "
                    "massless unknown can have no velocity output, and no constraints beside it."
                )
            return None
        undamped = not (structure.D.nnz or structure.ratio)
        if undamped and not (
            method.takes_undamped and options.band and np.isfinite(options.band[1])
        ):
            if 2 * structure.size <= MAX_KEPT and not required:
                return None
            raise UnstableError(
                "The model has no damping, so no pole is stable. Give a damping_ratio "
                "(--damping-ratio 0.02), or Rayleigh damping (--rayleigh ALPHA BETA). Method "
                "'modal' with a band takes the model as it is."
            )
        return cls.of(job, structure, required)

    @classmethod
    def of(cls, job: Job, structure: Structure, required: bool) -> "ByLanczos":
        options, damping = job.options, damping_of(structure)
        suited = len(damping.dashpots) <= min(_FEW_DASHPOTS, structure.size // 2)
        suited &= bool(damping.alpha or damping.beta or structure.ratio)
        resuming = job.monitor.checkpoint is not None and job.monitor.checkpoint.has_iteration
        large = structure.size > _TINY or structure.supports > 0 or bool(structure.ratio)
        banded = (
            options.band is not None and np.isfinite(options.band[1]) and structure.size > 6 * _TINY
        )
        return cls(structure, damping, (suited or banded) and large and not resuming, required)

    def __call__(self, job: Job) -> Outcome:
        return with_weights(job, partial(self._attempt, job))

    def _attempt(self, job: Job, weights: Weights | None) -> Outcome:
        job.monitor.enter("gramians")
        method, parts, D = job.options.method or "bt", self.structure, job.system.D
        options = replace(job.options, method=method, weights=weights)
        if weights is not None:
            parts, D = parts.weighted(weights), weights.D(D)
        with job.beside_solver():
            lanczos = Lanczos(parts, self.damping, Domain(None, options.band), job.manager)
        return self._reduced(job, lanczos, options, D, (D + lanczos.basis.feedthrough,))

    def _reduced(
        self, job: Job, lanczos: Lanczos, options: Options, D: Array, known: tuple[Array, ...]
    ) -> Outcome:
        """`known` is the polynomial part, as the surrogate holds it."""
        options, basis = replace(options, gramians="lanczos"), lanczos.basis
        if job.keep_penalties and lanczos.missing:  # an estimate looks only at the slow modes
            raise NumericalError(f"The modes of the penalties need a proof, but {lanczos.missing}.")
        with job.beside_solver():
            changes = Changes(basis.structure.eliminations, may_limit_band=job.may_limit_band)
            source = LanczosSource(lanczos, job.manager, job.monitor)
            selector, choice = two_stages(source, options, job.monitor, known, changes)
            p, m = len(lanczos.model.Cp), D.shape[1]
            coordinates, size = lifting(basis, job.manager), 2 * basis.Z.columns + m
        constant = [basis.feedthrough] * bool(basis.feedthrough.any())
        polynomial = Polynomial(constant, [0.0], [np.eye(size, m, m - size)])
        direct = constant_model(constant[0] if constant else 0.0, size, p, m)
        report = describe_model(job.system, *self.structure.kind)
        positions = np.unique(self.structure.embedding.positions.tocoo().row)
        if (given := job.system.mechanical) is not None:
            positions = np.arange(given.M.shape[0])
        frame = Frame(options, report, polynomial, direct, D, coordinates, displacements=positions)
        return frame, selector, choice
