"""A pencil with some finite poles deflated."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor.pencils.base import Deflation, Pencil
from sparsemor.pencils.wrappers.delegating import DelegatingPencil
from sparsemor.solvers.base import Factor

# Tuned: the most steps of iterative refinement.
_REFINEMENTS = 20


class DeflatedPencil(DelegatingPencil):
    """The projectors also leave out the deflating subspaces spanned by `right` and `left`.

    `clearance` is the distance from the deflated poles to the nearest other pole.
    """

    def __init__(self, pencil: Pencil, left: Array, right: Array, clearance: float) -> None:
        super().__init__(pencil)
        self.right, self.clearance = right, clearance
        self._E_right = pencil.apply_E(right)
        self.left = la.solve(self._E_right.T @ left, left.T, transposed=True).T  # leftᵀE right = I
        self.deflation = Deflation(pencil, self.left, right, clearance)
        self._E_left = pencil.apply_E(self.left, True)
        #: The state matrix of the deflated part.
        self.dynamics = self.left.T @ pencil.apply_A(right)
        self.poles = la.eigvals(self.dynamics)
        self.origin_shift = pencil.origin_shift
        if pencil.finite_size is not None:
            self.finite_size = pencil.finite_size - right.shape[1]

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        X = self.inner.project_left(X, transposed)
        return self.purge(X, True) if transposed else self.purge_load(X, False)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        X = self.inner.project_right(X, transposed)
        return self.purge_load(X, True) if transposed else self.purge(X, False)

    def purge(self, X: Array, transposed: bool = False) -> Array:
        basis, dual = (self.left, self._E_right) if transposed else (self.right, self._E_left)
        return np.asarray(X - basis @ (dual.T @ X))

    def purge_load(self, X: Array, transposed: bool) -> Array:
        """Remove from a right-hand side what would excite the deflated poles."""
        basis, dual = (self._E_left, self.right) if transposed else (self._E_right, self.left)
        return np.asarray(X - basis @ (dual.T @ X))

    def factor(self, shift: complex) -> Factor:
        step = 1e-3 * self.clearance
        if np.abs(self.poles + shift).min() > step / 10:
            return self.inner.factor(shift)
        return _NearbyFactor(self, shift, self.inner.factor(shift - step))

    @property
    def singular_shifts(self) -> Array:
        return -self.poles


class _NearbyFactor(Factor):
    """Solves at a pole that was deflated, by refinement with a factor from close by."""

    def __init__(self, pencil: DeflatedPencil, shift: complex, factor: Factor) -> None:
        self._pencil, self._shift, self._factor = pencil, shift, factor

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        pencil, residual, previous = self._pencil, rhs, np.inf
        solution = np.zeros(rhs.shape)
        for _ in range(_REFINEMENTS):
            load = pencil.purge_load(residual, transposed)
            correction = pencil.purge(self._factor.solve(load, transposed=transposed), transposed)
            solution = solution + correction
            if not 1e-14 * frobenius(solution) < frobenius(correction) < previous / 2:
                break
            previous = frobenius(correction)
            residual = rhs - pencil.apply_A(solution, transposed)
            residual = residual - self._shift * pencil.apply_E(solution, transposed)
        return solution
