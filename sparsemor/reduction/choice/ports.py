"""Whether a model has so many inputs and outputs that it needs an algorithm for many ports."""

from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import (
    InputError,
)
from sparsemor.ports.dissipative import DissipativePencil
from sparsemor.reduction.attempts.first_order import (
    MOST_ADI_TERMINALS,
)
from sparsemor.reduction.attempts.many_ports import ManyPortsAttempt
from sparsemor.reduction.attempts.superelement import is_symmetric_structure
from sparsemor.reduction.choice.lanczos import MOST_LANCZOS_TERMINALS, needs_lanczos
from sparsemor.reduction.job import Job

_MOST_PORTS = 4000  # tuned: more than these are a field, for method "many-terminal"


def _has_many_ports(job: Job) -> bool:
    """Whether a model that is not small has many inputs and many outputs, and a free choice."""
    system = job.system
    has_many = min(system.m, system.p) > FEW_TERMINALS and max(system.m, system.p) <= _MOST_PORTS
    return has_many and system.n > DENSE_CHOICE and job.options.leaves_algorithm_open


def _takes_a_basis_for_ports(job: Job) -> bool:
    is_open = job.pencil is None and job.projectors is None
    return is_open and not (job.options.exhaustive or job.options.scale_channels)


def is_structure_with_many_ports(job: Job) -> bool:
    """ADI takes few enough ports over all frequencies, and Lanczos a few more for its methods."""
    system, options, parts = job.system, job.options, job.system.mechanical
    if not (_has_many_ports(job) and _takes_a_basis_for_ports(job)) or options.match_dc:
        return False
    if needs_lanczos(job):
        most = MOST_LANCZOS_TERMINALS
    else:
        most = 0 if options.has_finite_band else MOST_ADI_TERMINALS
    is_damped = parts is not None and bool(parts.D.nnz or parts.damping_ratio)
    is_wanted = options.method in (None, "bt", "second-order") and max(system.m, system.p) > most
    return is_wanted and is_damped and is_symmetric_structure(system)


def many_ports_attempt(job: Job) -> ManyPortsAttempt | None:
    """For a first-order model that may be dissipative."""
    is_asked, pencil = job.options.algorithm == "tangential", None
    is_open = _takes_a_basis_for_ports(job) and job.options.method in (None, "bt", "passive")
    if is_open and (is_asked or _has_many_ports(job)):
        pencil = DissipativePencil.of(job.system)
    if pencil is None and is_asked:
        raise InputError(
            "Tangential ADI needs method 'bt' or 'passive', and a real model in continuous time "
            "with a symmetric E and a negative diagonal in A."
        )
    return None if pencil is None else ManyPortsAttempt(job, pencil)
