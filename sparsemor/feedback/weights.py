"""Weights on the states, cross weights and integral action, as further outputs of the system.

All is written for a regulator. An estimator takes the dual system.

A large weight W has no low-rank factor, but the gain depends on it only through W x for the states
x that the inputs reach. With a basis V of those, W V (VᵀW V)⁻¹VᵀW gives the same gain.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array, Sparse, dense, frobenius
from sparsemor._util.validation import real_matrix
from sparsemor.errors import InputError, ToleranceError
from sparsemor.feedback.cost import checked_weight, weight_factor
from sparsemor.reduction.derived import reduce_alone
from sparsemor.reduction.options import Options, Target
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System, require_system

_EXACT = 600  # tuned to a few seconds: up to so many weighted states, W is factored
_CLOSE, _STILL_CLOSE = (
    1e-9,
    1e-6,
)  # tuned on heat flow: the `rtol` of V, and if that is out of reach
_IN_RANGE = 1e-8  # tuned: the part of a cross weight that may lie outside the range of the weight


@dataclass(frozen=True)
class Weighted:
    """The cost is yᵀy + uᵀR u for this system. If `is_compressed`, only its gain is the user's."""

    system: System
    R: Array
    is_compressed: bool = False


def is_for_states(weight: Any, system: System, count: int) -> bool:
    """Whether a Q has the shape of A, and not that of the `count` terminals."""
    return count != system.n > 1 and getattr(weight, "shape", None) == (system.n, system.n)


def dual(system: System) -> System:
    require_system(system)
    return System(system.A.T, system.C.T, system.B.T, system.D.T, system.E.T, system.dt)


def weighted(
    system: System, Q: Any, R: Any, further: tuple[Any, Any, Any], manager: SolverManager
) -> Weighted:
    """`further` has the weight of the states, the cross weight, and that of the integrals."""
    require_system(system)
    W, N, integral = further
    Q, R = checked_weight("Q", Q, "output", system.p), checked_weight("R", R, "input", system.m)
    root = weight_factor(Q).T
    C, D, is_compressed = root @ dense(system.C), root @ system.D, False
    if N is not None:
        N = dense(real_matrix("cross_weight", N))
        N = N[:, None] if N.ndim == 1 and system.m == 1 else np.atleast_2d(N)
        if N.shape == (system.p, system.m) and system.p != system.n:
            N, R = dense(system.C.T @ N), R + system.D.T @ N + N.T @ system.D
        if N.shape != (system.n, system.m):
            raise InputError(
                f"The cross weight has shape {N.shape}, but needs {(system.n, system.m)} for the "
                f"states, or {(system.p, system.m)} for the terminals."
            )
    if W is not None:
        rows, is_compressed = _factor(_checked(W, system.n), system, N, manager)
        C, D = np.vstack([C, rows]), np.pad(D, [(0, len(rows)), (0, 0)])
    if N is not None:
        D, R = _with_cross_weight(C, D, R, N)
    A, B, E = system.A, system.B, system.E
    if integral is not None:
        Qi = checked_weight("integral_weight", integral, "output", system.p)
        own = np.flatnonzero(Qi.diagonal())
        root, identity = weight_factor(Qi[np.ix_(own, own)]).T, sp.eye_array(len(own))
        A = sp.block_array([[A, None], [system.C[own], (system.dt is not None) * identity]])
        B, E = np.vstack([dense(B), system.D[own]]), sp.block_diag([E, identity])
        C, D = la.block_diag(C, root), np.pad(D, [(0, len(root)), (0, 0)])
    return Weighted(System(A, B, C, D, E, system.dt), R, is_compressed)


def _checked(W: Any, n: int) -> Sparse:
    W = real_matrix("The weight of the states", W)
    if not sp.issparse(W) and (W.size == 1 or W.shape == (n,)):
        W = sp.diags_array(np.ones(n) * W.ravel())
    if W.shape != (n, n):
        raise InputError(f"The weight of the states has shape {W.shape}, but there are {n:,}.")
    W = sp.csr_array(W)
    is_symmetric = abs(W - W.T).max() <= ACCUMULATED_ROUNDING * abs(W).max()
    if not is_symmetric or abs(W[W.diagonal() <= 0]).sum():
        raise InputError("The weight of the states must be symmetric and positive semidefinite.")
    return W


def _factor(
    W: Sparse, system: System, N: Array | None, manager: SolverManager
) -> tuple[Array, bool]:
    """Rows F with FᵀF = W, or with the same products as W on the reachable states."""
    own = np.flatnonzero(W.diagonal())
    places, sizes, W = sp.eye_array(system.n, format="csr")[own], W.diagonal()[own], W[own][:, own]
    if len(own) <= _EXACT:
        root = weight_factor(checked_weight("The weight of the states", W, "state", len(own)))
        return dense(root.T @ places), False
    units = sp.diags_array(np.sqrt(sizes))
    V = _reached(System(system.A, system.B, units @ places, None, system.E, system.dt), manager)
    V = V / np.sqrt(sizes)[:, None]
    if N is not None:  # its columns must stay in the range of the weight
        from scipy.sparse.linalg import cg

        V = np.column_stack([V, *(cg(W, column, rtol=1e-12)[0] for column in N[own].T)])
    V = la.orth(units @ V / (la.norm(units @ V, axis=0) + 1e-300)) / np.sqrt(sizes)[:, None]
    values, vectors = la.eigh(V.T @ (W @ V))
    if values.min(initial=0) < -ACCUMULATED_ROUNDING * np.abs(values).max(initial=0):
        raise InputError("The weight of the states must be positive semidefinite.")
    is_kept = values > ACCUMULATED_ROUNDING * values.max(initial=0)
    return dense((W @ V @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))).T @ places), True


def _reached(system: System, manager: SolverManager) -> Array:
    """Columns that span the outputs which the inputs can cause."""
    try:
        model = reduce_alone(system, Options(Target(rtol=_CLOSE)), manager).model
    except ToleranceError:
        model = reduce_alone(system, Options(Target(rtol=_STILL_CLOSE)), manager).model
    return np.hstack([dense(model.C), model.D])


def _with_cross_weight(C: Array, D: Array, R: Array, N: Array) -> tuple[Array, Array]:
    """D and R for which ‖C x + D u‖² + uᵀR u has gained the term 2xᵀN u."""
    units = la.norm(C, axis=0)[:, None]
    units = np.where(units > 0, units, units.max() or 1.0)
    whole = (C.T @ D + N) / units
    changed = la.lstsq(C.T / units, whole)[0]
    values, vectors = la.eigh(R + D.T @ D - changed.T @ changed)
    is_in_range = frobenius(C.T / units @ changed - whole) <= _IN_RANGE * frobenius(whole)
    if not is_in_range or values[0] < -_IN_RANGE * frobenius(R + D.T @ D):
        raise InputError("With this cross weight, the cost is negative for some states and inputs.")
    return changed, vectors * values.clip(0) @ vectors.T
