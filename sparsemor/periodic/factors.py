"""The causal and noncausal Gramians of each step, as factors, and the periodic projectors."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor._util.scalars import positive_number
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.detection import split
from sparsemor.periodic.monodromy import require_stable
from sparsemor.periodic.splitting import Splitting
from sparsemor.periodic.sweeps import CausalFactors
from sparsemor.solvers.manager import managed_solvers


@dataclass(frozen=True)
class PeriodicGramians:
    """Lists of factors Z, with the Gramian of step k being Z[k] Z[k]ᵀ.

    Attributes
    ----------
    causal_reachability, noncausal_reachability
        With a row per state of step k.
    causal_observability, noncausal_observability
        With a row per equation of step k − 1.
    hsv, noncausal_hsv
        The Hankel singular values of each step.
    """

    causal_reachability: list[Array]
    causal_observability: list[Array]
    noncausal_reachability: list[Array]
    noncausal_observability: list[Array]
    hsv: list[Array]
    noncausal_hsv: list[Array]


def gramians(
    system: PeriodicData, *, tol: float = 1e-10, gramians: str = "auto", solver: str = "auto"
) -> PeriodicGramians:
    """All four Gramians: the solutions of the projected periodic Stein equations.

    Parameters
    ----------
    system
        A periodically stable model.
    tol
        Their relative accuracy on the sparse algorithm.
    gramians
        "auto", "dense", or "smith" for the sparse algorithm.
    solver
        As in `reduce`.

    Returns
    -------
    PeriodicGramians
        Their factors, for each step.

    Raises
    ------
    UnstableError
        If the model is not periodically stable.

    References
    ----------
    Benner, Hossain and Stykel, "Model Reduction of Periodic Descriptor Systems Using Balanced
    Truncation".
    """
    tol = positive_number("tol", tol)
    with managed_solvers(solver) as manager:
        splitting = split(system, manager, gramians)
        R, L = CausalFactors(splitting, tol, require_stable(splitting)).take()
        back_R, back_L = noncausal_factors(splitting)
    K = system.period
    return PeriodicGramians(
        R, L, back_R, [back_L[k - 1] for k in range(K)],
        [_values(L[k].T @ (system.E[k - 1] @ R[k])) for k in range(K)],
        [_values(back_L[k].T @ (system.A[k] @ back_R[k])) for k in range(K)],
    )  # fmt: skip


def _values(matrix: Array) -> Array:
    return np.asarray(la.svdvals(matrix)) if matrix.size else np.zeros(0)


def projectors(system: PeriodicData) -> tuple[list[Array], list[Array]]:
    """The dense projectors P_l(k) and P_r(k) onto the causal part of a small system.

    Parameters
    ----------
    system
        A periodic model of up to 3,000 states per step.

    Returns
    -------
    tuple of lists
        All P_l(k), then all P_r(k).

    Raises
    ------
    SingularPencilError
        If the equations of a period do not determine its states.

    References
    ----------
    Benner, Hossain and Stykel, "Model Reduction of Periodic Descriptor Systems Using Balanced
    Truncation".
    """
    with managed_solvers() as manager:
        splitting = split(system, manager, "dense")
    A = [dense(M) for M in system.A]
    left = [system.E[k] @ splitting.forward(k, np.eye(len(M))) for k, M in enumerate(A)]
    return left, [np.eye(M.shape[1]) - splitting.backward(k, M) for k, M in enumerate(A)]


def noncausal_factors(splitting: Splitting) -> tuple[list[Array], list[Array]]:
    """The finite sums. Here the observability factor k has a row per equation of step k."""
    system, K = splitting.system, splitting.period
    R, L = [np.zeros((n, 0)) for n in system.n], [np.zeros((len(B), 0)) for B in system.B]
    for _ in range(splitting.depth):
        R = [
            splitting.backward(k, np.hstack([system.B[k], system.E[k] @ R[(k + 1) % K]]))
            for k in range(K)
        ]
        L = [
            splitting.backward(k, np.hstack([system.C[k].T, system.E[k - 1].T @ L[k - 1]]), True)
            for k in range(K)
        ]
    return R, L
