"""The poles for which a Riccati equation has no stabilising solution."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, qr_triangle, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.errors import UnstableError
from sparsemor.pencils.base import Deflation

# Tuned: computed eigenvectors have about this relative error at worst, so a weaker coupling is
# taken as none. To move such a pole would take a gain 1e8 times the usual size.
_UNCOUPLED = 1e-8
# Derived: rounding moves a double pole by about √ε of the scale, so one that is this close to the
# boundary may lie on it.
_ON_BOUNDARY = 1e-7


class NoStabilisingSolution(UnstableError):
    """No gain moves `pole` if `is_fixed`. Otherwise it lies on the boundary and has no weight."""

    def __init__(self, pole: complex, is_fixed: bool) -> None:
        super().__init__(f"The pole {pole:.6g} allows no stabilising solution.")
        self.pole, self.is_fixed = pole, is_fixed


def require_movable(equation: RiccatiEquation, deflation: Deflation) -> None:
    """Of these poles, H must see each, and B must reach those that are on the boundary."""
    pencil, domain = deflation.pencil, equation.domain
    right = deflation.right @ la.inv(qr_triangle(deflation.right))
    left = deflation.left @ la.inv(qr_triangle(deflation.left))
    E, A = left.T @ pencil.apply_E(right), left.T @ pencil.apply_A(right)
    scale = max(spectral_norm(la.solve(E, A)), 1.0 if domain.discrete else 0.0)
    scale = max(scale, min(deflation.clearance, 1e99) * 1e-3)
    fixed = _unreached(la.solve(E, A).T, right.T @ _unit_columns(equation.H), scale)
    if fixed.size:
        raise NoStabilisingSolution(_worst(fixed, domain, scale), is_fixed=True)
    unweighted = _unreached(la.solve(E.T, A.T).T, left.T @ _unit_columns(equation.B), scale)
    unweighted = unweighted[domain.margin(unweighted) > -_ON_BOUNDARY * scale]
    if unweighted.size:
        raise NoStabilisingSolution(_worst(unweighted, domain, scale), is_fixed=False)


def _unit_columns(X: Array) -> Array:
    return np.asarray(X / (np.linalg.norm(X, axis=0) + 1e-300))


def _unreached(A: Array, B: Array, scale: float) -> Array:
    """The uncontrollable eigenvalues of (A, B), by the orthogonal staircase algorithm."""
    while len(A) and B.size:
        U, values, _ = la.svd(B)
        if not (rank := int((values > _UNCOUPLED).sum())):
            break
        turned = U.T @ A @ U
        A, B = turned[rank:, rank:], turned[rank:, :rank] / (scale or 1.0)
    return np.asarray(la.eigvals(A)) if len(A) else np.zeros(0, dtype=complex)


def _worst(poles: Array, domain: Domain, scale: float) -> complex:
    """The least stable one, with a part that is only rounding set to zero."""
    pole = poles[np.argmin(domain.margin(poles))]
    real, imag = (x if abs(x) > _ON_BOUNDARY * scale else 0.0 for x in (pole.real, abs(pole.imag)))
    return complex(real, imag)
