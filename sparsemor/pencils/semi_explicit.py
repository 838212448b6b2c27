"""Semi-explicit pencils of index 1."""

import numpy as np

from sparsemor.arrays import Array
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.matrices import SplitPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.conditioning import regular_factor


class SemiExplicitPencil(SplitPencil):
    """A22 is regular, so the algebraic equations fix the algebraic unknowns."""

    structure = "semi-explicit"
    index = 1

    def __init__(self, blocks: Blocks, algebraic_factor: Factor) -> None:
        super().__init__(blocks.E, blocks.A, blocks.manager)
        self._algebraic, self._factor = blocks.algebraic, algebraic_factor
        self.finite_size = self.size - blocks.algebraic_size

    @classmethod
    def recognise(cls, blocks: Blocks) -> "SemiExplicitPencil | None":
        factor = regular_factor(blocks.manager, blocks.A22)
        return None if factor is None else cls(blocks, factor)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        equations, unknowns = self._algebraic[:: -1 if transposed else 1]
        solution = np.zeros(X.shape, dtype=X.dtype, order="F")
        solution[unknowns] = self._factor.solve(X[equations], transposed=transposed)
        return solution
