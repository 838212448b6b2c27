"""Whether rational interpolation can serve a job, and whether it should come first.

On a band it takes the fewest factorisations, but its bound is often an estimate. So it yields to
the algorithms that prove theirs: dense for a small model, Lanczos for a damped structure, and
Krylov or ADI for a dissipative model. None of these tests factors a sparse matrix.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import dense
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.bounds.dissipativity.energy import may_be_dissipative
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.interpolation.shift_invert import ShiftInvertModel
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.pencils.preprocess.working import working_matrices
from sparsemor.pencils.problem import STAIRCASE_LIMIT
from sparsemor.reduction.attempts.interpolation import InterpolationAttempt
from sparsemor.reduction.job import Job
from sparsemor.reduction.methods import METHODS
from sparsemor.system import System

# Derived: an insulated body has one pole at zero and a free chain two. The dense algorithm keeps
# those, with a proved bound. More undamped poles outside the band would be wasted states.
_FEW_UNDAMPED = 2
# Tuned on free rotors: rounding moves a pole at zero by up to this fraction of the top of the band.
_AT_ZERO = 1e-4
_SINGULAR = 1e13  # tuned on the same: the condition number of a stiffness with rigid-body modes
_UNDAMPED = 1e-10  # tuned on rotors: the damping ratio that rounding leaves an undamped pole


def obstacle(job: Job) -> str | None:
    """What rational interpolation needs and this job lacks, if anything."""
    system, options = job.system, job.options
    if options.band is None or not np.abs(options.band).max() < np.pi / (system.dt or 1e-300):
        return "a band with a finite top, below the Nyquist frequency in discrete time"
    if METHODS[options.method or "bt"].of_interpolant is None:
        return "method 'bt', 'passive' or 'second-order'"
    if options.shifts != "adaptive" or job.pencil is not None or job.projectors is not None:
        return "the options shifts, pencil and projectors left as they are"
    if max(system.m, system.p) > FEW_TERMINALS:
        return f"at most {FEW_TERMINALS} inputs and {FEW_TERMINALS} outputs"
    if system.mechanical is not None and system.mechanical.is_implicit:
        return "a damping matrix, not a ratio"
    if not (sp.csr_array(system.E).nnz and abs(system.B).sum() and abs(system.C).sum()):
        return "E, B and C that are not zero"
    return None


def beats_first_order(attempt: InterpolationAttempt) -> bool:
    """Whether it should run before the algorithms that solve for Gramians."""
    system = attempt.job.system
    if _may_go_dense(system):
        return system.n <= DENSE_CHOICE and _outer_undamped_poles(attempt) > _FEW_UNDAMPED
    if system.mechanical is not None:
        return True
    working = working_matrices(system)
    E, A = working.E, working.A
    if system.dt is not None:  # the Cayley transform
        E, A = sp.csr_array(A + E), sp.csr_array(A - E)
    return not may_be_dissipative(E, A, working.coordinates.congruence(A.shape[0]))


def _may_go_dense(system: System) -> bool:
    """Whether the patterns show that there are few finite poles, or that a staircase may serve."""
    rows, columns = filled(sp.csr_array(system.E))
    fewer, more = sorted((int(rows.sum()), int(columns.sum())))
    if more < system.n <= STAIRCASE_LIMIT:
        return True
    constraints = 0 if sp.csr_array(system.A)[~rows][:, ~columns].nnz else system.n - more
    return fewer - constraints <= DENSE_CHOICE


def _outer_undamped_poles(attempt: InterpolationAttempt) -> int:
    """How many poles of a small model lie on the stability boundary, and outside the band."""
    polynomial, domain = attempt.polynomial, attempt.domain
    low, high = domain.band or (0.0, 0.0)
    terms, centre = list(map(dense, polynomial.terms)), 0.61 * high
    try:
        model = ShiftInvertModel.of(
            terms,
            polynomial.B,
            polynomial.outputs[:1],
            centre if domain.dt is None else 1 + centre * domain.dt,
        )
        rates = domain.rates(model.poles_of(la.eigvals(model.F)))
    except (la.LinAlgError, ValueError):  # a singular pencil, which the detection explains
        return 0
    sizes = np.abs(rates)
    is_undamped = (np.abs(rates.real) <= _UNDAMPED * sizes) & (sizes < high / _AT_ZERO)
    if np.linalg.cond(terms[0] if domain.dt is None else np.sum(terms, axis=0)) > _SINGULAR:
        is_undamped |= sizes <= _AT_ZERO * high  # otherwise such poles are slow, and not at zero
    return int(np.count_nonzero(is_undamped & ((sizes < low) | (sizes > high))))
