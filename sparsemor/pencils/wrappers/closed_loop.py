"""A pencil under feedback, A − L Hᵀ, which is solved with through the factors of A + pE."""

import numpy as np

from sparsemor._util.arrays import Array, Sparse, frobenius, random_block
from sparsemor.errors import SingularMatrixError
from sparsemor.linalg.refinement import refine
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.wrappers.delegating import DelegatingPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.runtime.products import product

# Tuned on unstable test models: the relative error of a solve that needs no refinement, and the
# most that is accepted after it. Stiff structures come close to the second, and a singular matrix
# gives about one.
_ACCURATE, _ACCEPTABLE = 1e-13, 1e-4


class ClosedLoopPencil(DelegatingPencil):
    """sE − (A − L Hᵀ), with L = P_l L and H = P_rᵀH, so that the projectors stay as they are.

    L may be replaced at any time, and the factors follow it. Where A + pE itself is singular, it is
    factored a `step` away, which must be small beside the closed loop's distance from −p.
    """

    def __init__(self, inner: Pencil, L: Array, H: Array, step: float) -> None:
        super().__init__(inner)
        self.L, self.H, self._step = L, H, step
        self.finite_size, self.origin_shift = inner.finite_size, inner.origin_shift

    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        outer, inner = (self.H, self.L) if transposed else (self.L, self.H)
        return self.inner.apply_A(X, transposed) - product(outer, product(inner.T, X))

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.project_left(X, transposed)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.project_right(X, transposed)

    def sparse_pair(self) -> tuple[Sparse, Sparse] | None:
        return None

    def _mirror(self) -> Array | None:
        return None

    @property
    def self_adjoint(self) -> bool:
        return False

    def factor(self, shift: complex) -> Factor:
        probe = self.apply_E(self.project_right(random_block(self.size, 1)))
        for offset in (0.0, self._step, 1e-3 * self._step):
            try:
                factor = UpdatedFactor(self, shift, offset)
                factor.solve(probe)
                return factor
            except SingularMatrixError:
                continue
        raise SingularMatrixError(f"The closed loop is singular at shift {shift:.6g}.")


class UpdatedFactor(Factor):
    """The Sherman–Morrison–Woodbury formula with M = A + pE, in the form

        (M − L Hᵀ)⁻¹W = M⁻¹(W + L c),     c = (I − HᵀM⁻¹L)⁻¹HᵀM⁻¹W.

    Only M⁻ᵀH is kept, so a new L costs no solve. In exact arithmetic c is Hᵀ times the solution.
    Their difference shows when M is nearly singular, and the solution is then refined.
    """

    def __init__(self, pencil: ClosedLoopPencil, shift: complex, offset: float = 0.0) -> None:
        self._pencil, self._shift, self._offset = pencil, shift, offset
        self._factor = pencil.inner.factor(shift - offset)
        self.direct = self._factor.direct
        self._dual = self._factor.solve(pencil.H, transposed=True)
        self._primal: tuple[Array, Array] | None = None  # L and M⁻¹L, for transposed solves

    def _once(self, rhs: Array, transposed: bool, tolerance: float) -> tuple[Array, float]:
        L, H = self._pencil.L, self._pencil.H
        if transposed and (self._primal is None or self._primal[0] is not L):
            self._primal = L, self._factor.solve(L)
        solved = self._primal[1] if transposed and self._primal else self._dual
        outer, inner = (H, L) if transposed else (L, H)
        try:
            capacitance = np.eye(L.shape[1]) - product(solved.T, outer)
            c = np.linalg.solve(capacitance, product(solved.T, rhs))
        except np.linalg.LinAlgError:
            raise SingularMatrixError("The closed loop is singular at this shift.") from None
        X = self._factor.solve(rhs + product(outer, c), transposed=transposed, tolerance=tolerance)
        defect = c - product(inner.T, X)
        size = np.sqrt(abs(np.vdot(defect, product(outer.T, outer) @ defect)))
        return X, float(size / (frobenius(rhs) or 1.0))

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        X, error = self._once(rhs, transposed, tolerance)
        if error <= max(100 * _ACCURATE, tolerance) and not self._offset:
            return X
        pencil, errors = self._pencil, []

        def correction(X: Array) -> tuple[Array, float]:
            image = pencil.apply_A(X, transposed) + self._shift * pencil.apply_E(X, transposed)
            step = self._once(rhs - image, transposed, tolerance)[0]
            errors.append(frobenius(step) / (frobenius(X) or 1.0))
            return step, errors[-1]

        X = refine(X, correction, lambda step: step, max(_ACCURATE, tolerance))
        if not errors[-1] <= max(_ACCEPTABLE, tolerance):
            raise SingularMatrixError("The open or the closed loop is singular at this shift.")
        return X
