"""Controllability and observability of small descriptor systems."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array, dense, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.algebra import takes_results
from sparsemor.analysis.decomposition import decompose
from sparsemor.linalg.hammarling import hammarling
from sparsemor.pencils.base import Pencil, dense_matrices
from sparsemor.pencils.preprocess.conditioning import SMALL, unit_free
from sparsemor.system import System, require_system

_RANK = 1e-10  # tuned: relative singular values below this count as zero
_CLUSTER = 1e-5  # poles this close, relative to the largest, may be copies of one (tuned)


@dataclass(frozen=True)
class Properties:
    """The kinds of controllability or observability, each decided in floating point.

    Attributes
    ----------
    R
        Of the finite part.
    I
        Of impulses.
    C
        Complete.
    """

    R: bool
    I: bool  # noqa: E741
    C: bool


@takes_results
def controllability(system: System) -> Properties:
    """R-, I- and C-controllability. The system need not be stable.

    Parameters
    ----------
    system
        A model of up to 10,000 states.

    Returns
    -------
    Properties
        One answer for each kind.

    Raises
    ------
    InputError
        If the model is too large for dense matrices.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".

    Examples
    --------
    >>> controllability(System([[2, 0], [0, 1]], [1, 0], [1, 0], E=[[1, 0], [0, 0]]))
    Properties(R=True, I=True, C=False)
    """
    parts = decompose(_without_units(system), "A test of controllability")
    return _test(parts.problem.pencil, dense(parts.problem.B), parts.A, parts.B)


@takes_results
def observability(system: System) -> Properties:
    """R-, I- and C-observability: the controllability of the dual system.

    Parameters
    ----------
    system
        A model of up to 10,000 states.

    Returns
    -------
    Properties
        One answer for each kind.

    Raises
    ------
    InputError
        If the model is too large for dense matrices.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    """
    require_system(system)
    return controllability(System(system.A.T, system.C.T, system.B.T, E=system.E.T, dt=system.dt))


def _without_units(system: System) -> System:
    """The pencil and the inputs, in units that depend on neither the given ones nor C."""
    require_system(system)
    E, A, B = sp.csr_array(system.E), sp.csr_array(system.A), dense(system.B)
    nothing = np.zeros((1, system.n))
    if 0 < system.n <= SMALL:
        units = unit_free(E, A, B, nothing, False)
        E, A, B = units.matrix(E), units.matrix(A), units.inputs(B)
    sizes = np.abs(B).max(axis=0, initial=0)
    return System(A, B / np.where(sizes > 0, sizes, 1.0), nothing, E=E)


def _test(pencil: Pencil, B: Array, finite_A: Array, finite_B: Array) -> Properties:
    E, A = dense_matrices(pencil)
    # What E cannot reach must come from the input, or from A acting on the null space of E.
    missing = la.null_space(E.T, _RANK).T
    inputs = missing @ B / (spectral_norm(B) or 1.0)
    algebraic = missing @ A @ la.null_space(E, _RANK) / (spectral_norm(A) or 1.0)
    reachable = _finite_part_reachable(
        finite_A, finite_B / (spectral_norm(B) * _gain(finite_B, B) or 1.0)
    )
    return Properties(
        R=reachable,
        I=_full_row_rank(np.hstack([algebraic, inputs]), _RANK),
        C=reachable and _full_row_rank(inputs, _RANK),
    )


def _gain(finite_B: Array, B: Array) -> float:
    """The size of the finite part's input matrix against B, unless it is only rounding."""
    ratio = spectral_norm(finite_B) / (spectral_norm(B) or 1.0)
    return ratio if ratio > ACCUMULATED_ROUNDING else 1e3


def _finite_part_reachable(A: Array, B: Array) -> bool:
    """By the Gramian's factor; where that fades into rounding, by the Hautus test of each pole."""
    size = len(A)
    if not size:
        return True
    A = A / (spectral_norm(A) or 1.0)
    # A shift makes the system stable, and changes no subspace.
    stable = (A - 2 * np.eye(size)).T[::-1, ::-1]
    if _full_row_rank(hammarling(stable, np.eye(size), B.T[:, ::-1], Domain()), _RANK):
        return True
    poles, left = la.eig(A, left=True, right=False)
    tested = np.zeros(size, dtype=bool)
    for k, pole in enumerate(poles):
        copies = np.abs(poles - pole) <= _CLUSTER * max(abs(pole), _CLUSTER)
        if copies.sum() == 1:
            if np.linalg.norm(left[:, k].conj() @ B) <= _RANK:
                return False
        elif not tested[k]:
            tested |= copies
            for centre in (pole, poles[copies].mean()):
                if not _full_row_rank(np.hstack([A - centre * np.eye(size), B]), _RANK):
                    return False
    return True


def _full_row_rank(matrix: Array, tolerance: float) -> bool:
    rows, columns = matrix.shape
    return rows == 0 or (columns >= rows and bool(la.svdvals(matrix)[-1] > tolerance))
