"""Semi-explicit pencils of index 1."""

import numpy as np

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.preprocess.redundant import ConsistentFactor, raise_for, raised
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.invertibility import regular_factor

# Tuned: a singular algebraic block must solve its equations to this relative residual.
_CONSISTENT = 1e-10


class SemiExplicitPencil(SplitPencil):
    """A22 is regular, so the algebraic equations fix the algebraic unknowns."""

    structure = "semi-explicit"
    index = 1

    def __init__(self, blocks: Blocks, algebraic_factor: Factor, redundant: bool = False) -> None:
        super().__init__(blocks.E, blocks.A, blocks.manager, redundant)
        self._algebraic, self._factor = blocks.algebraic, algebraic_factor
        self.finite_size = self.size - blocks.algebraic_size

    @classmethod
    def recognise(cls, blocks: Blocks) -> "SemiExplicitPencil | None":
        factor = regular_factor(blocks.manager, blocks.A22)
        return None if factor is None else cls(blocks, factor)

    @classmethod
    def recognise_redundant(cls, blocks: Blocks) -> "SemiExplicitPencil | None":
        """The null space of A22 must be the one that the whole pencil has."""
        matrix = blocks.A22
        if not (blocks.algebraic_size and matrix.diagonal().all()):
            return None
        fraction = raise_for(matrix)
        solver = blocks.manager.prepare(MatrixFamily([raised(matrix, fraction)]), "probe")
        factor = ConsistentFactor(solver.factor(), matrix, fraction)
        for dual, coupling in ((False, blocks.A21), (True, blocks.A12.T)):
            load = coupling @ random_block(coupling.shape[1], 1)
            rest = load - (matrix.T if dual else matrix) @ factor.solve(load, transposed=dual)
            if frobenius(rest) > _CONSISTENT * frobenius(load):
                return None
        return cls(blocks, factor, True)

    def null_vectors(self, count: int) -> Array:
        """So many random vectors in the null space of A22; they are rounding if it has none."""
        unknowns, X = self._algebraic[1], np.zeros((self.size, count), order="F")
        X[unknowns] = random_block(self.size - (self.finite_size or 0), count)
        for _ in range(2):
            X -= self.solve_infinite(self.apply_A(X))
        return X

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        equations, unknowns = self._algebraic[:: -1 if transposed else 1]
        solution = np.zeros(X.shape, dtype=X.dtype, order="F")
        solution[unknowns] = self._factor.solve(X[equations], transposed=transposed)
        return solution
