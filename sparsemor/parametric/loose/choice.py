"""Whether a model is one for loose solves, from its sizes and its pattern alone."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime import ranks
from sparsemor.system import System

# Tuned on the steel block and the power module: the operations of one factorisation, for each entry
# of the matrix and each thread, from which loose solves are faster. Constraints make them dearer.
# So do the resonances of a structure, for all of which the Lanczos algorithm has one factor.
_BREAK_EVEN, _WITH_CONSTRAINTS, _FOR_A_STRUCTURE = 2e5, 4.0, 3.0
# Derived: a stencil of up to seven points is served by accurate multigrid solves, with a proof.
_STENCIL = 7.5
_LEAST_UNKNOWNS = 20_000  # tuned: below this size a factorisation takes seconds at most


def obstacle(system: System) -> str | None:
    """What the system has that loose solves do not take, whatever its entries are."""
    parts = system.mechanical
    features = {
        "operators in place of matrices": system._operators is not None,
        "a sampling time": system.dt is not None,
        "complex entries": system.is_complex,
        f"more than {FEW_TERMINALS} inputs or outputs": max(system.m, system.p) > FEW_TERMINALS,
        "a damping ratio": parts and parts.damping_ratio,
        "an acceleration output": parts and parts.Ca is not None,
    }
    return next((name for name, is_there in features.items() if is_there), None)


def suits_loose_solves(system: System, manager: SolverManager, factors_are_kept: bool) -> bool:
    """True for solver "amg", and for "auto" if a factor is predicted to be too slow or too large.

    Unless `factors_are_kept` for many solves, simple stencils are left to the multigrid back end.
    """
    K = system.A if system.mechanical is None else system.mechanical.K
    is_open = manager.name == "amg" or (manager.name == "auto" and K.shape[0] >= _LEAST_UNKNOWNS)
    if not (is_open and sp.issparse(K)) or obstacle(system) or ranks.size() > 1:
        return False
    if not (factors_are_kept or (system.B.any() and system.C.any())):
        return False
    has_constraints = not K.diagonal().all()
    if not (factors_are_kept or has_constraints or K.nnz > _STENCIL * K.shape[0]):
        return False
    if manager.name == "amg":
        return True
    entries, operations = MatrixFamily([K]).predicted_fill()
    affordable = _BREAK_EVEN * manager.threads * np.where(has_constraints, _WITH_CONSTRAINTS, 1)
    affordable *= _FOR_A_STRUCTURE if system.mechanical and not factors_are_kept else 1
    return bool(operations > affordable * K.nnz or 12 * entries > manager.free_memory())
