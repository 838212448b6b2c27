"""Whether the Lanczos algorithm can take a model, must take it, or suits it."""

from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import (
    InputError,
    UnstableError,
)
from sparsemor.reduction.attempts.second_order import LanczosAttempt
from sparsemor.reduction.job import Job
from sparsemor.reduction.methods import METHODS
from sparsemor.second_order.damping_fit import Damping
from sparsemor.second_order.lanczos import damping_of
from sparsemor.second_order.recognition import SymmetricModel, recognise
from sparsemor.solvers.definite import margins
from sparsemor.spectrum.poles import MAX_KEPT

# Tuned on the mechanical test models: up to so many degrees of freedom the dense algorithm bounds
# the error directly, and from so many on Lanczos serves a band whatever the damping.
_TINY_MODEL, _LEAST_FOR_A_BAND = 50, 300
_MOST_DASHPOTS = 64  # tuned: each row with a dashpot is a further input of the Lanczos process
MOST_LANCZOS_TERMINALS = 4 * FEW_TERMINALS  # tuned: where no other algorithm can serve
# Derived from Gershgorin's theorem: if K is diagonally dominant by this fraction, its eigenvalues
# lie within a factor of 100, and the frequencies within a decade.
_DOMINANCE = 0.02


class NeedsLanczos(InputError):
    """The model is no symmetric structure, or an option rules that algorithm out."""


def _allows_lanczos(job: Job) -> bool:
    """A balanced or minimal realisation is `exhaustive`: it needs all of both Gramians."""
    options = job.options
    is_open = options.algorithm in ("auto", "lanczos") and options.shifts == "adaptive"
    is_open &= job.system.mechanical is not None or not job.eliminations
    return is_open and not options.exhaustive and job.pencil is None and job.projectors is None


def needs_lanczos(job: Job) -> bool:
    """Whether it is named, the method keeps M, D and K, or a damping ratio leaves no matrix D."""
    options, parts = job.options, job.system.mechanical
    is_asked = METHODS[options.method or "bt"].structural or options.algorithm == "lanczos"
    return is_asked or (parts is not None and parts.is_implicit)


def suits_lanczos(job: Job, mechanical: SymmetricModel, damping: Damping) -> bool:
    """Whether the model is not tiny, and has a band or damping that is proportional by parts."""
    if job.monitor.checkpoint is not None and job.monitor.checkpoint.has_iteration:
        return False
    if not (mechanical.size > _TINY_MODEL or mechanical.supports > 0 or mechanical.ratio):
        return False
    if job.options.has_finite_band and mechanical.size > _LEAST_FOR_A_BAND:
        return True
    if damping.is_piecewise and mechanical.size > _LEAST_FOR_A_BAND:
        return True
    has_few_dashpots = len(damping.dashpots) <= min(_MOST_DASHPOTS, mechanical.size // 2)
    return has_few_dashpots and bool(damping.alpha or damping.beta or mechanical.ratio)


def lanczos_attempt(job: Job) -> LanczosAttempt | None:
    """For a symmetric second-order model with few inputs and few outputs."""
    system, method = job.system, METHODS[job.options.method or "bt"]
    is_needed = needs_lanczos(job)
    has_few = max(system.m, system.p) <= (MOST_LANCZOS_TERMINALS if is_needed else FEW_TERMINALS)
    mechanical = None
    if _allows_lanczos(job) and has_few and not method.one_sided:
        mechanical = recognise(system, keep_supports=job.keep_penalties)
    if mechanical is None:
        if is_needed:
            raise NeedsLanczos(
                "This method or damping needs the Lanczos algorithm: a second-order model with "
                f"symmetric M, D and K and at most {MOST_LANCZOS_TERMINALS} inputs or outputs, "
                "and the options algorithm, shifts, pencil and projectors left as they are. A "
                "massless unknown can have no velocity output, and no constraints beside it."
            )
        return None
    is_undamped = not (mechanical.D.nnz or mechanical.ratio)
    if is_undamped and not (method.takes_undamped and job.options.has_finite_band):
        if 2 * mechanical.size <= MAX_KEPT and not is_needed:
            return None
        raise UnstableError(
            "The model has no damping, so no pole is stable. Give a damping_ratio "
            "(--damping-ratio 0.02), or Rayleigh damping (--rayleigh ALPHA BETA). Method "
            "'modal' with a band takes the model as it is."
        )
    has_successor = not (is_needed or mechanical.ratio or job.monitor.checkpoint)
    return LanczosAttempt(job, mechanical, damping_of(mechanical), has_successor=has_successor)


def lanczos_for_many_outputs(job: Job) -> LanczosAttempt | None:
    """With one residual alone, Lanczos converges only if a band or K bounds the frequencies."""
    options, system = job.options, job.system
    has_many = system.m <= FEW_TERMINALS < system.p and options.method in (None, "many-terminal")
    if options.method is None and needs_lanczos(job):
        is_large = options.has_finite_band and system.n > 2 * DENSE_CHOICE
        has_many &= system.p > MOST_LANCZOS_TERMINALS or is_large
    elif options.method is None:
        has_many &= system.n > 2 * DENSE_CHOICE
    if not (has_many and _allows_lanczos(job)):
        return None
    if (mechanical := recognise(system, True, job.keep_penalties)) is None:
        return None
    is_dominant = (margins(mechanical.K) > _DOMINANCE * mechanical.K.diagonal()).all()
    if not (
        (job.options.has_finite_band or is_dominant) and (mechanical.D.nnz or mechanical.ratio)
    ):
        return None
    damping = damping_of(mechanical)
    if not (needs_lanczos(job) or suits_lanczos(job, mechanical, damping)):
        return None
    return LanczosAttempt(job, mechanical, damping, has_many_outputs=True)
