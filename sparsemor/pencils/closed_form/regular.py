"""Pencils whose E is regular."""

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.sparse_pencil import MatrixPencil
from sparsemor.solvers.manager import SolverManager


class RegularPencil(MatrixPencil):
    """Every pole is finite, and both projectors are the identity."""

    structure = "regular"
    index = 0
    accuracy = 0.0

    def __init__(
        self, E: Sparse, A: Sparse, manager: SolverManager, redundant: bool = False
    ) -> None:
        super().__init__(E, A, manager, redundant)
        self.finite_size = self.size

    @classmethod
    def recognise(cls, blocks: Blocks) -> "RegularPencil | None":
        return None if blocks.algebraic_size else cls(blocks.E, blocks.A, blocks.manager)

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return X

    project_right = project_left

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        return np.zeros_like(X)
