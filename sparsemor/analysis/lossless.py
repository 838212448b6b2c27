"""The all-pass conditions, which an optimal Hankel-norm error system satisfies."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import spectral_norm
from sparsemor._util.scalars import positive_number
from sparsemor.algebra import takes_results
from sparsemor.analysis.decomposition import decompose
from sparsemor.system import System


@dataclass(frozen=True)
class AllPass:
    """What `all_pass` returns. It is true as a condition if the system is all-pass.

    Attributes
    ----------
    holds
        That answer.
    gain
        σ.
    defect
        The largest relative violation of the conditions.
    """

    holds: bool
    gain: float
    defect: float

    def __bool__(self) -> bool:
        return self.holds


@takes_results
def all_pass(system: System, *, rtol: float = 1e-8) -> AllPass:
    """Whether every singular value of the response has one value, the gain σ, at all frequencies.

    The conditions are that the polynomial part is a constant D with D Dᵀ = σ²I, and that
    C P + D Bᵀ = 0 where A P + P Aᵀ + B Bᵀ = 0. The system need not be stable, but no two of its
    poles may mirror each other. One with more outputs than inputs is tested by its dual.

    Parameters
    ----------
    system
        A model of up to 10,000 states.
    rtol
        The largest relative violation that still counts as all-pass.

    Returns
    -------
    AllPass
        True as a condition if the model is all-pass.

    Raises
    ------
    InputError
        If the model is too large for dense matrices.

    References
    ----------
    Benner and Werner, "Hankel-Norm Approximation of Large-Scale Descriptor Systems".

    Examples
    --------
    >>> bool(all_pass(System([[-1]], [1], [-2], 1)))
    True
    """
    rtol, parts = positive_number("rtol", rtol), decompose(system, "The all-pass check")
    A, B, C, D = parts.A, parts.B, parts.C, parts.constant
    if system.p > system.m:
        A, B, C, D = A.T, C.T, B.T, D.T
    if parts.polynomial.degree > 0:
        return AllPass(False, np.nan, np.inf)
    if system.dt is None:
        rate = spectral_norm(A) or 1.0
        A, B, C = A / rate, B / np.sqrt(rate), C / np.sqrt(rate)
        P = la.solve_continuous_lyapunov(A, -B @ B.T) if A.size else A
        square, cross = D @ D.T, C @ P
    else:  # here the conditions read C P Cᵀ + D Dᵀ = σ²I and C P Aᵀ + D Bᵀ = 0
        P = la.solve_discrete_lyapunov(A, B @ B.T) if A.size else A
        square, cross = D @ D.T + C @ P @ C.T, C @ P @ A.T
    gain = float(np.sqrt(abs(np.trace(square)) / len(square)))
    defect = max(
        spectral_norm(square - gain**2 * np.eye(len(square))) / (gain**2 or 1.0),
        spectral_norm(cross + D @ B.T) / (gain * spectral_norm(B) or 1.0),
    )
    return AllPass(bool(defect <= rtol), gain, defect)
