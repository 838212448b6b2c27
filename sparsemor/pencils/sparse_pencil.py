"""The common part of all pencils that are given by two sparse matrices."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array, Sparse, is_diagonal
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.shifted import ShiftedSolver
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import sparse_product


class Multiplier:
    """Applies a sparse matrix to column-major blocks. The identity returns the block itself."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrices = (matrix, matrix.T)
        self._diagonal = matrix.diagonal()[:, None] if is_diagonal(matrix) else None
        self._identity = self._diagonal is not None and bool((self._diagonal == 1).all())

    def __call__(self, X: Array, transposed: bool = False) -> Array:
        if self._diagonal is not None:
            return X if self._identity else np.asarray(self._diagonal * X)
        return sparse_product(self._matrices[transposed], X)


class MatrixPencil(Pencil):
    """Products and shifted solves with sparse E and A."""

    def __init__(
        self, E: Sparse, A: Sparse, manager: SolverManager, redundant: bool = False
    ) -> None:
        self.E, self.A, self.manager, self.redundant = E, A, manager, redundant
        self.size = A.shape[0]
        self._times_E, self._times_A = Multiplier(E), Multiplier(A)

    @cached_property
    def shifted(self) -> ShiftedSolver:
        return ShiftedSolver(self.E, self.A, self.manager, self.redundant)

    def apply_E(self, X: Array, transposed: bool = False) -> Array:
        return self._times_E(X, transposed)

    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        return self._times_A(X, transposed)

    def factor(self, shift: complex) -> Factor:
        return self.shifted.factor(shift)

    def keep(self, shift: complex, factor: Factor) -> None:
        self.shifted.spare[shift] = factor

    def sparse_pair(self) -> tuple[Sparse, Sparse]:
        return self.E, self.A

    def _mirror(self) -> Array | None:
        return self.shifted.mirror

    def state_weights(self, rate: float) -> Array | None:
        kinematics = self.shifted.kinematics
        return None if kinematics is None else kinematics.weights(rate)

    def factor_cost(self) -> float:
        return self.shifted.factor_cost()

    @property
    def self_adjoint(self) -> bool:
        return self.shifted.self_adjoint


class SplitPencil(MatrixPencil):
    """A pencil that can solve within its infinite part. Both projectors follow from that solve.

    With S = A⁻¹(I − P_l) = (I − P_r)A⁻¹, they are P_l = I − A S and P_r = I − S A.
    """

    accuracy = 0.0

    @abstractmethod
    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        """S X."""

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        if transposed:
            return np.asarray(X - self.solve_infinite(self.apply_A(X, True), True))
        return np.asarray(X - self.apply_A(self.solve_infinite(X)))

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        if transposed:
            return np.asarray(X - self.apply_A(self.solve_infinite(X, True), True))
        return np.asarray(X - self.solve_infinite(self.apply_A(X)))
