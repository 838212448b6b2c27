"""Pencils with Dirichlet rows around a closed form, as in a flow with boundary control.

The rows 0 = a x_d + b u prescribe the boundary values x_d, and the other rows read both x_d and its
derivative. With M the regular block of E in those rows, the change of variables x_r → x_r + J x_d,
J = M⁻¹E_rd, removes that derivative. J is dense, so it is applied by solves with M.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, others
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.closed_form.hessenberg import mass_solver
from sparsemor.pencils.sparse_pencil import MatrixPencil, SplitPencil
from sparsemor.solvers.manager import SolverManager


class DirichletPencil(SplitPencil):
    """`inner` is the pencil of the other rows and unknowns, and `blocks` is its partition."""

    def __init__(
        self, E: Sparse, A: Sparse, rows: Array, blocks: Blocks, inner: MatrixPencil
    ) -> None:
        super().__init__(E, A, inner.manager)
        self.structure, self.index = f"{inner.structure}, with Dirichlet rows", max(inner.index, 1)
        self.finite_size = inner.finite_size
        columns = A.indices[A.indptr[rows]]
        self._boundary = rows, columns
        self._interior = others(self.size, rows), others(self.size, columns)
        self._pivots = A.data[A.indptr[rows]][:, None]
        self._E_rd, self._A_rd = (matrix[self._interior[0]][:, columns] for matrix in (E, A))
        self._inner, self._dynamic, self._solve_mass = inner, blocks.dynamic, mass_solver(blocks)

    @classmethod
    def find(
        cls,
        E: Sparse,
        A: Sparse,
        manager: SolverManager,
        closed_form: Callable[[Blocks], MatrixPencil | None],
    ) -> "DirichletPencil | None":
        """None unless there are such rows, and `closed_form` recognises what they leave."""
        rows = np.flatnonzero((np.diff(E.indptr) == 0) & (np.diff(A.indptr) == 1))
        columns = A.indices[A.indptr[rows]]
        if not 0 < len(np.unique(columns)) == len(rows) < A.shape[0]:
            return None
        kept_rows, kept_columns = others(A.shape[0], rows), others(A.shape[0], columns)
        inner_E, inner_A = (sp.csr_array(matrix[kept_rows][:, kept_columns]) for matrix in (E, A))
        algebraic = kept_rows[np.diff(inner_E.indptr) == 0]
        if E[algebraic].nnz or (blocks := Blocks.find(inner_E, inner_A, manager)) is None:
            return None
        inner = closed_form(blocks)
        return None if inner is None else cls(E, A, rows, blocks, inner)

    def _divided_by_mass(self, X: Array, transposed: bool) -> Array:
        result = np.zeros_like(X)
        load = X[self._dynamic[transposed]]
        result[self._dynamic[not transposed]] = self._solve_mass(load, transposed)
        return result

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        inner, solution = self._inner, np.empty(X.shape, dtype=X.dtype, order="F")
        own, rest = X[self._boundary[transposed]], X[self._interior[transposed]]
        if transposed:
            interior = inner.solve_infinite(rest, True)
            lifted = self._divided_by_mass(inner.apply_A(interior, True) - rest, True)
            boundary = (own - self._A_rd.T @ interior + self._E_rd.T @ lifted) / self._pivots
        else:
            boundary = own / self._pivots
            lifted = self._divided_by_mass(self._E_rd @ boundary, False)
            load = rest - self._A_rd @ boundary + inner.apply_A(lifted)
            interior = inner.solve_infinite(load) - lifted
        solution[self._boundary[not transposed]] = boundary
        solution[self._interior[not transposed]] = interior
        return solution
