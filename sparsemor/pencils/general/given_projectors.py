"""Pencils whose spectral projectors the user supplies."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsemor._util.arrays import EPS, Array, Sparse, frobenius, random_block
from sparsemor._util.validation import real_matrix, square_matrix
from sparsemor.errors import InputError
from sparsemor.pencils.general.nilpotency import nilpotency_index
from sparsemor.pencils.sparse_pencil import MatrixPencil
from sparsemor.solvers.manager import SolverManager

# Tuned: given projectors must satisfy their equations to this relative error.
_WORST_DEFECT = 1e-7


class ProjectedPencil(MatrixPencil):
    """Takes (P_l, P_r) as matrices or linear operators, and tests them on random vectors."""

    structure = "given projectors"

    def __init__(self, E: Sparse, A: Sparse, manager: SolverManager, projectors: Any) -> None:
        super().__init__(E, A, manager)
        if not isinstance(projectors, tuple | list) or len(projectors) != 2:
            raise InputError("projectors must be the pair (P_l, P_r).")
        self._left = self._operator("P_l", projectors[0])
        self._right = self._operator("P_r", projectors[1])
        self.accuracy = max(10 * EPS, self._largest_defect())
        self.index = nilpotency_index(self)

    def _operator(self, name: str, value: Any) -> LinearOperator:
        if not isinstance(value, LinearOperator):
            return aslinearoperator(
                square_matrix(name, real_matrix(name, value), like=("A", self.size))
            )
        if value.shape != self.A.shape:
            raise InputError(f"{name} has shape {value.shape} but A has {self.A.shape}.")
        return value

    def _largest_defect(self) -> float:
        x = random_block(self.size, 2)
        left, right = self.project_left, self.project_right
        identities = {
            "P_l P_l = P_l": (left(left(x)), left(x), x),
            "P_r P_r = P_r": (right(right(x)), right(x), x),
            "P_l E = E P_r": (left(self.apply_E(x)), self.apply_E(right(x)), self.apply_E(x)),
            "P_l A = A P_r": (left(self.apply_A(x)), self.apply_A(right(x)), self.apply_A(x)),
        }
        largest = 0.0
        for identity, (one, other, scale) in identities.items():
            defect = frobenius(one - other) / (frobenius(one) + frobenius(scale) + 1e-300)
            if not defect <= _WORST_DEFECT:
                raise InputError(
                    f"The given projectors are not those of this pencil: {identity} fails by "
                    f"{defect:.1e}. They must come in the order (P_l, P_r)."
                )
            largest = max(largest, defect)
        return largest

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return np.asarray((self._left.T if transposed else self._left) @ X)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        return np.asarray((self._right.T if transposed else self._right) @ X)
