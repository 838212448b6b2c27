"""Whether a system can give out more energy than it has taken in."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense, is_symmetric, spectral_norm
from sparsemor.algebra import takes_results
from sparsemor.analysis.decomposition import decompose
from sparsemor.analysis.positive_real import (
    boundary_flaw,
    growth_flaw,
    negative_bands,
    to_half_plane,
)
from sparsemor.equations.schur import FiniteSchurForm
from sparsemor.errors import InputError, counted
from sparsemor.solvers import definite
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System, require_system

_ROUNDING = 1e-11  # of the peak of the response (tuned)


@dataclass(frozen=True)
class Passivity:
    """What `is_passive` returns. It is true if the system is passive.

    Attributes
    ----------
    passive
        The verdict.
    frequencies
        One at which it fails, in each of the `bands`, the worst first; in rad per unit time.
    bands
        The lower and the upper end of each range in which G + Gᴴ has a negative eigenvalue.
    reason
        The cause in words, or None.
    """

    passive: bool
    frequencies: Array
    bands: Array
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.passive


@takes_results
def is_passive(system: System) -> Passivity:
    """Whether G is positive real: stable or lossless, with G + Gᴴ ≥ 0 on the stability boundary.

    The frequencies at which an eigenvalue of G + Gᴴ changes sign are eigenvalues of a pencil, so
    no band is missed, however narrow. Values within 1e-11 of the peak count as zero.

    Parameters
    ----------
    system
        A model with as many inputs as outputs. Above 10,000 states it must be passive by its
        form, as a circuit is: E = Eᵀ ≥ 0, A + Aᵀ ≤ 0, C = Bᵀ and D + Dᵀ ≥ 0.

    Returns
    -------
    Passivity
        The verdict, and where it fails.

    Raises
    ------
    InputError
        If the model is not square, or too large for dense matrices.

    Examples
    --------
    >>> bool(is_passive(System([[-1]], [1], [1])))
    True
    >>> is_passive(System([[-1]], [1], [1], -0.5)).bands.round(6).tolist()
    [[1.0, inf]]
    """
    require_system(system)
    require_square(system, "Passivity")
    if _is_passive_by_form(system):
        return Passivity(True, np.zeros(0), np.zeros((0, 2)))
    parts, dt = decompose(system, "The test of passivity"), system.dt
    problem, form = parts.problem, parts.form.stable_part()
    kept: tuple[Array, ...] = np.zeros((0, 0)), np.zeros((0, system.m)), np.zeros((system.p, 0))
    scale = 0.0
    if (aside := form.pencil.deflation) is not None:
        A = aside.left.T @ problem.pencil.apply_A(aside.right)
        kept, scale = (
            (A, dense(problem.B.T @ aside.left).T, problem.C @ aside.right),
            aside.clearance,
        )
    stable = (*_standard(form, problem.B, problem.C), parts.constant)
    return judged(stable, kept, parts.polynomial.coefficients[1:], dt, scale, 0.0)


def judged(
    stable: tuple[Array, ...], kept: tuple[Array, ...], improper: list[Array], dt: float | None,
    scale: float, level: float,
) -> Passivity:  # fmt: skip
    """From the stable (A, B, C, D), the (A, B, C) of the other poles, and M₁, M₂, …"""
    A, B, C, D = stable
    if dt is not None:
        *others, D = to_half_plane(kept[0], kept[1], kept[2], D)
        (A, B, C, D), kept = to_half_plane(A, B, C, D), tuple(others)

    def own(frequencies: Array) -> Array:
        return frequencies if dt is None else np.asarray(2 * np.arctan(frequencies) / dt)

    scale = scale if np.isfinite(scale) else 0.0
    size = spectral_norm(C @ np.linalg.solve(scale * np.eye(len(A)) - A, B))
    flaw = growth_flaw(improper, dt is not None)
    if flaw := flaw or boundary_flaw(kept[0], kept[1], kept[2], scale, size):
        return Passivity(False, own(np.array(flaw[1:])), own(np.full((1, 2), flaw[1])), flaw[0])
    found = negative_bands(A, B, C, D, level, _ROUNDING)
    if not found.values.size:
        return Passivity(True, found.frequencies, found.bands)
    worst = np.argsort(found.values)
    reason = f"(G + Gᴴ)/2 has the eigenvalue {found.values.min():.3g}"
    return Passivity(False, own(found.frequencies[worst]), own(found.bands[worst]), reason)


def require_square(system: System, purpose: str, advice: str = "") -> None:
    if system.m != system.p:
        raise InputError(
            f"{purpose} needs a square system, but this one has {counted(system.m, 'input')} and "
            f"{counted(system.p, 'output')}.{advice}"
        )


def _standard(form: FiniteSchurForm, B: Array, C: Array) -> tuple[Array, Array, Array]:
    A, B = (la.solve_triangular(form.T, M) for M in (form.S, dense(B.T @ form.left).T))
    return A, B, np.asarray(C @ form.right)


def _is_passive_by_form(system: System) -> bool:
    E, A, B, C = (sp.csr_array(M) for M in (system.E, system.A, system.B, system.C))
    if system.dt is not None or system.n < 1000 or (B != C.T).nnz or not is_symmetric(E):
        return False
    losses = sp.csr_array(-(A + A.T)), sp.csr_array(system.D + system.D.T)
    return all(definite.is_semidefinite(SolverManager(), M) for M in (E, *losses))
