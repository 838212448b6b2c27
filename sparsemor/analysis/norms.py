"""System norms, energies and the polynomial part."""

from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    Array,
    dense,
    frobenius,
    largest_singular_values,
    spectral_norm,
)
from sparsemor._util.validation import real_matrix
from sparsemor.algebra import takes_results
from sparsemor.analysis.decomposition import decompose
from sparsemor.equations.expansion import accurate_poles
from sparsemor.equations.improper import polynomial_part
from sparsemor.equations.lyapunov import gramian_factor
from sparsemor.equations.schur import DENSE_CHOICE
from sparsemor.errors import InputError
from sparsemor.linalg.resolvent import is_tiny, responses
from sparsemor.linalg.supremum import supremum
from sparsemor.pencils.base import dense_matrices
from sparsemor.pencils.preprocess.working import working_matrices
from sparsemor.pencils.problem import prepare
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System, require_system

# Tuned: a state is reachable if no more than this fraction of it lies outside the Gramian's range.
_REACHABLE = 1e-6
# Tuned: the relative accuracy of the H∞ norm.
_HINF_RTOL = 1e-10


def _factor(system: System, kind: str) -> Array:
    require_system(system)
    gramians = "dense" if system.n <= 2 * DENSE_CHOICE else "adi"
    return gramian_factor(system, kind, tol=1e-13, gramians=gramians).Z


@takes_results
def polynomial_coefficients(system: System) -> list[Array]:
    """[M₀, M₁, …] with G(s) − Σ M_k s^k strictly proper. M₀ includes D.

    Parameters
    ----------
    system
        The model.

    Returns
    -------
    list of ndarray
        The p×m coefficients.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".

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


@takes_results
def hankel_singular_values(system: System) -> Array:
    """The proper Hankel singular values: those of YᵀE Z, for Gramians Z Zᵀ and Y Yᵀ.

    Parameters
    ----------
    system
        A stable model of any size.

    Returns
    -------
    ndarray
        In descending order, as far as they can be resolved.

    Raises
    ------
    UnstableError
        If the model is not stable.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    """
    product = _factor(system, "observability").T @ (system.E @ _factor(system, "controllability"))
    return np.asarray(la.svdvals(product))[: system.n] if product.size else np.zeros(0)


@takes_results
def hankel_norm(system: System) -> float:
    """The largest proper Hankel singular value.

    Parameters
    ----------
    system
        A stable model of any size.

    Returns
    -------
    float
        σ1.

    Raises
    ------
    UnstableError
        If the model is not stable.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    """
    return float(hankel_singular_values(system).max(initial=0))


@takes_results
def h2_norm(system: System) -> float:
    """The H2 norm √trace(C X Cᵀ), with X the controllability Gramian.

    In discrete time it is the energy of the whole impulse response, noncausal terms included.

    Parameters
    ----------
    system
        A stable model of any size.

    Returns
    -------
    float
        Infinite in continuous time if there is a polynomial part or a D.

    Raises
    ------
    UnstableError
        If the model is not stable.
    """
    coefficients = polynomial_coefficients(system)
    if system.m <= system.p:
        proper = frobenius(dense(system.C @ _factor(system, "controllability")))
    else:
        proper = frobenius(dense(system.B.T @ _factor(system, "observability")))
    polynomial = float(np.linalg.norm([frobenius(M) for M in coefficients]))
    if system.dt is None:
        return np.inf if polynomial > ACCUMULATED_ROUNDING * frobenius(system.D) else proper
    return float(np.hypot(proper, polynomial))


@takes_results
def hinf_norm(system: System) -> float:
    """The H∞ norm: the largest ‖G‖₂ on the stability boundary.

    Parameters
    ----------
    system
        A model of up to 10,000 states.

    Returns
    -------
    float
        Infinite if the model is unstable or improper.

    Raises
    ------
    InputError
        If the model is too large for dense matrices.

    Examples
    --------
    >>> round(hinf_norm(System([[-1e-13]], [1e-13], [1])), 9)
    1.0
    """
    parts = decompose(system, "The H∞ norm")
    if parts.polynomial.degree > 0 or parts.form.stable_part() is not parts.form:
        return np.inf
    if not (len(parts.A) and parts.B.any() and parts.C.any()):
        return float(np.linalg.norm(parts.constant, 2))
    if not is_tiny(system.n, system.m, system.p):
        norm = peak_by_slicot(parts.A, parts.B, parts.C, parts.constant, system.dt is not None)
        if np.isfinite(norm):
            return norm
    problem, size = parts.problem, len(parts.A)
    matrices, D = (np.eye(size), parts.A, parts.B, parts.C), parts.constant
    if not problem.pencil.accuracy:  # without rank decisions, the data itself is more accurate
        matrices, D = (
            (*dense_matrices(problem.pencil), dense(problem.B), dense(problem.C)),
            problem.D,
        )
    poles = problem.domain.from_half_plane(
        accurate_poles(problem.pencil, problem.domain, parts.form.poles)
    )

    def norms(points: Array) -> Array:
        return largest_singular_values(responses(*matrices, points, True).values + D)

    return max(
        supremum(norms, poles, problem.domain, 0.0, _HINF_RTOL).found, spectral_norm(parts.constant)
    )


def peak_by_slicot(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> float:
    """The H∞ norm of a stable model by AB13DD, or infinity if that fails.

    Its thresholds are absolute, so time and the terminals get units that suit them.
    """
    import ctrlsys

    rate = (
        1.0 if discrete else np.sqrt((sizes := np.abs(la.eigvals(A))).min()) * np.sqrt(sizes.max())
    )
    inputs, outputs = np.abs(B).max() / rate, np.abs(C).max()
    matrices = (A / rate, np.eye(len(A)), B / rate / inputs, C / outputs, D / inputs / outputs)
    peak, _, status = ctrlsys.ab13dd(
        "D" if discrete else "C", "I", "S", "D", len(A), B.shape[1], len(C),
        np.array([0.0, 1.0]), *(np.array(M, order="F") for M in matrices), _HINF_RTOL,
    )  # fmt: skip
    return float(inputs * outputs * peak[0] / peak[1]) if peak[1] and not status else np.inf


@takes_results
def output_energy(system: System, state: Any) -> float:
    """The energy of the output from this consistent state, with no input: xᵀEᵀ G_o E x.

    Parameters
    ----------
    system
        A stable model of any size.
    state
        x.

    Returns
    -------
    float
        The integral of ‖y‖² over all later time.

    Raises
    ------
    UnstableError
        If the model is not stable.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    """
    return frobenius(_factor(system, "observability").T @ (system.E @ _state(system, state))) ** 2


@takes_results
def input_energy(system: System, state: Any) -> float:
    """The least energy of a past input that reaches this state: xᵀ G_c⁺ x.

    Parameters
    ----------
    system
        A stable model of any size.
    state
        x.

    Returns
    -------
    float
        Infinite if no input reaches it.

    Raises
    ------
    UnstableError
        If the model is not stable.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    """
    x, Z = _state(system, state), _factor(system, "controllability")
    # Each state is measured by how far the input moves it, unless that is only rounding.
    working = working_matrices(system).coordinates.lift_right(np.ones((system.n, 1)))[:, 0]
    units = np.abs(Z).max(axis=1, initial=0)
    units = np.maximum(units, 1e-6 * working * (units / working).max())
    if x[units == 0].any():
        return np.inf
    x, Z = x[units > 0] / units[units > 0], Z[units > 0] / units[units > 0, None]
    weights = la.lstsq(Z, x, cond=ACCUMULATED_ROUNDING)[0] if Z.size else np.zeros(0)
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
