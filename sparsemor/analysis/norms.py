"""System norms, energies and the polynomial part."""

from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor.analysis.small import decompose
from sparsemor.arrays import EPS, Array, dense, frobenius
from sparsemor.equations.dense import DENSE_CHOICE
from sparsemor.equations.improper import polynomial_part
from sparsemor.equations.lyapunov import gramian_factor
from sparsemor.errors import InputError, NumericalError
from sparsemor.pencils.problem import prepare
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System, real_matrix, require_system

# A state is reachable if no more than this share of it lies outside the Gramian's range.
_REACHABLE = 1e-6


def _factor(system: System, kind: str) -> Array:
    require_system(system)
    gramians = "dense" if system.n <= 2 * DENSE_CHOICE else "adi"
    return gramian_factor(system, kind, tol=1e-13, gramians=gramians).Z


def polynomial_coefficients(system: System) -> list[Array]:
    """[M₀, M₁, …] with G(s) − Σ M_k s^k strictly proper. M₀ includes D.

    Examples
    --------
    >>> E = [[0, 1], [0, 0]]
    >>> [M.item() for M in polynomial_coefficients(System(np.eye(2), [0, -3], [1, 0], 2, E))]
    [2.0, 3.0]
    """
    with managed_solvers() as manager:
        problem = prepare(system, manager)
        polynomial = polynomial_part(problem.pencil, problem.B, problem.C)
    return [system.D + polynomial(0.0), *polynomial.coefficients[1:]]


def hankel_singular_values(system: System) -> Array:
    """The proper Hankel singular values of a stable system, as far as they can be resolved."""
    product = _factor(system, "observability").T @ (system.E @ _factor(system, "controllability"))
    return np.asarray(la.svdvals(product)) if product.size else np.zeros(0)


def hankel_norm(system: System) -> float:
    """The largest proper Hankel singular value."""
    return float(hankel_singular_values(system).max(initial=0))


def h2_norm(system: System) -> float:
    """The H2 norm of a stable system. In continuous time a polynomial part makes it infinite.

    In discrete time it is the energy of the whole impulse response, noncausal terms included.
    """
    coefficients = polynomial_coefficients(system)
    if system.m <= system.p:
        proper = frobenius(dense(system.C @ _factor(system, "controllability")))
    else:
        proper = frobenius(dense(system.B.T @ _factor(system, "observability")))
    polynomial = float(np.linalg.norm([frobenius(M) for M in coefficients]))
    if system.dt is None:
        return np.inf if polynomial > 1e3 * EPS * frobenius(system.D) else proper
    return float(np.hypot(proper, polynomial))


def hinf_norm(system: System) -> float:
    """The H∞ norm of a small system; infinite if it is unstable or improper."""
    import ctrlsys

    parts = decompose(system, "The H∞ norm")
    if parts.polynomial.degree > 0 or parts.form.stable_part() is not parts.form:
        return np.inf
    size = len(parts.A)
    if not (size and parts.B.any() and parts.C.any()):
        return float(np.linalg.norm(parts.constant, 2))
    matrices = (parts.A, np.eye(size), parts.B, parts.C, parts.constant)
    peak, _, status = ctrlsys.ab13dd(
        "C" if system.dt is None else "D", "I", "S", "D", size, system.m, system.p,
        np.array([0.0, 1.0]), *(np.array(M, order="F") for M in matrices), 1e-10,
    )  # fmt: skip
    if status:
        raise NumericalError(f"The H∞ norm did not converge (SLICOT status {status}).")
    return float(peak[0] / peak[1]) if peak[1] else np.inf


def output_energy(system: System, state: Any) -> float:
    """The energy of the output from this consistent state, with no input: xᵀEᵀ G_o E x."""
    return frobenius(_factor(system, "observability").T @ (system.E @ _state(system, state))) ** 2


def input_energy(system: System, state: Any) -> float:
    """The least energy of a past input that reaches this state; infinite if none does."""
    x, Z = _state(system, state), _factor(system, "controllability")
    weights = la.lstsq(Z, x, cond=1e3 * EPS)[0] if Z.size else np.zeros(0)
    return (
        frobenius(weights) ** 2
        if frobenius(Z @ weights - x) <= _REACHABLE * frobenius(x)
        else np.inf
    )


def _state(system: System, state: Any) -> Array:
    x = dense(real_matrix("state", state)).ravel()
    if len(x) != system.n:
        raise InputError(f"The state has {len(x)} entries but the system has {system.n}.")
    return x
