"""A pencil with some finite poles deflated."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor.linalg.refinement import refine
from sparsemor.pencils.base import Deflation, Pencil
from sparsemor.pencils.wrappers.delegating import DelegatingPencil
from sparsemor.solvers.base import Factor

# Tuned on the unstable test models: a relative correction below this is rounding error.
_CONVERGED = 1e-14


class DeflatedPencil(DelegatingPencil):
    """The projectors also leave out the deflating subspaces spanned by `right` and `left`.

    `clearance` is the distance from the deflated poles to the nearest other pole.
    """

    def __init__(self, pencil: Pencil, left: Array, right: Array, clearance: float) -> None:
        super().__init__(pencil)
        self.right, self.clearance = right, clearance
        self._E_right = pencil.apply_E(right)
        self.left = np.linalg.solve(left.T @ self._E_right, left.T).T  # leftᵀE right = I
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
        pencil = self._pencil

        def solve(load: Array) -> Array:
            load = pencil.purge_load(load, transposed)
            return pencil.purge(self._factor.solve(load, transposed=transposed), transposed)

        def correction(X: Array) -> tuple[Array, float]:
            image = pencil.apply_A(X, transposed) + self._shift * pencil.apply_E(X, transposed)
            step = solve(rhs - image)
            return step, frobenius(step) / (frobenius(X) or 1.0)

        return refine(solve(rhs), correction, lambda step: step, _CONVERGED)
