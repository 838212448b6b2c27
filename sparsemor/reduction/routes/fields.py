"""The Lanczos route for a structure with few inputs and very many outputs."""

from dataclasses import replace

import numpy as np

from sparsemor._util.domain import Domain
from sparsemor._util.validation import WIDE
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import warn
from sparsemor.reduction.routes.base import Job, Outcome
from sparsemor.reduction.routes.vibration import ByLanczos
from sparsemor.second_order.fields import FieldLanczos
from sparsemor.second_order.recognition import recognise
from sparsemor.solvers.definite import margins
from sparsemor.weights import Weights

_COMPACT = 0.02  # a K that is dominant by this share has frequencies within a decade


class FieldByLanczos(ByLanczos):
    @classmethod
    def find(cls, job: Job) -> "ByLanczos | None":
        """One residual converges only where the frequencies are bounded: on a band, or by K."""
        options, system = job.options, job.system
        is_wide = system.m <= WIDE < system.p and options.method in (None, "many-terminal")
        if options.method is None:  # the other routes serve a small model, or a few more outputs
            is_wide &= system.p > 4 * WIDE if cls.is_required(job) else system.n > 2 * DENSE_CHOICE
        if not (is_wide and cls.is_open(job)):
            return None
        if (structure := recognise(system, True, job.keep_penalties)) is None:
            return None
        is_bounded = options.band is not None and np.isfinite(options.band[1])
        is_bounded |= bool((margins(structure.K) > _COMPACT * structure.K.diagonal()).all())
        if not (is_bounded and (structure.D.nnz or structure.ratio)):
            return None
        route = cls.of(job, structure, cls.is_required(job))
        return route if route.preferred or route.required else None

    def _attempt(self, job: Job, weights: Weights | None) -> Outcome:
        job.monitor.enter("gramians")
        parts, D = self.structure, job.system.D
        if weights is not None:
            parts, D = parts.weighted(weights), weights.D(D)
        with job.beside_solver():
            lanczos = FieldLanczos(parts, self.damping, Domain(None, job.options.band), job.manager)
        options = replace(job.options, method="many-terminal", weights=weights)
        frame, selector, choice = self._reduced(job, lanczos, options, D, ())
        if job.options.method is None:
            warn(f"Using method 'many-terminal', as the model has {job.system.p:,} outputs.")
        return replace(frame, outputs=lanczos.basis.outputs()), selector, choice
