"""The partition of a pencil by the zero rows and columns of E."""

from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array, Sparse, as_index
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.solvers.invertibility import is_regular
from sparsemor.solvers.manager import SolverManager


class Blocks:
    """``E = [[M, 0], [0, 0]]`` and ``A = [[A11, A12], [A21, A22]]`` with M regular.

    `dynamic` and `algebraic` each hold the row positions, then the column positions.
    """

    def __init__(
        self, E: Sparse, A: Sparse, manager: SolverManager, rows: Array, columns: Array
    ) -> None:
        self.E, self.A, self.manager = E, A, manager
        self.dynamic = (as_index(np.flatnonzero(rows)), as_index(np.flatnonzero(columns)))
        self.algebraic = (as_index(np.flatnonzero(~rows)), as_index(np.flatnonzero(~columns)))
        self.algebraic_size = int(np.count_nonzero(~rows))
        self.M = E[self.dynamic[0]][:, self.dynamic[1]] if self.algebraic_size else E

    @classmethod
    def find(cls, E: Sparse, A: Sparse, manager: SolverManager) -> "Blocks | None":
        """The partition, or None if E is singular beyond its zero rows and columns."""
        rows, columns = filled(E)
        if rows.sum() != columns.sum():
            return None
        blocks = cls(E, A, manager, rows, columns)
        return blocks if not E.nnz or is_regular(manager, blocks.M) else None

    @cached_property
    def A11(self) -> Sparse:
        return self.A[self.dynamic[0]][:, self.dynamic[1]]

    @cached_property
    def A12(self) -> Sparse:
        return self.A[self.dynamic[0]][:, self.algebraic[1]]

    @cached_property
    def A21(self) -> Sparse:
        return self.A[self.algebraic[0]][:, self.dynamic[1]]

    @cached_property
    def A22(self) -> Sparse:
        return self.A[self.algebraic[0]][:, self.algebraic[1]]
