"""Pencils of index 1 whose E has only zero rows, or only zero columns."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, row_maxima
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.invertibility import regular_factor
from sparsemor.solvers.manager import SolverManager


class OneSidedPencil(SplitPencil):
    """E's other rows over the algebraic rows of A make a regular matrix.

    The x with E x = 0 that meets the algebraic equations is the solution within the infinite
    part. Quasi-static couplings and Dirichlet rows have this form.
    """

    structure = "index 1, one-sided"
    index = 1

    def __init__(
        self,
        E: Sparse,
        A: Sparse,
        manager: SolverManager,
        factor: Factor,
        weights: Array,
        dual: bool,
    ) -> None:
        super().__init__(E, A, manager)
        self._factor, self._weights, self._dual = factor, weights[:, None], dual
        self.finite_size = int(np.count_nonzero(weights == 0))

    @classmethod
    def find(cls, E: Sparse, A: Sparse, manager: SolverManager) -> "OneSidedPencil | None":
        rows, columns = filled(E)
        if rows.sum() == columns.sum():
            return None
        dual = bool(columns.sum() < rows.sum())
        mass, load = (sp.csr_array(X.T) if dual else X for X in (E, A))
        sizes_E, sizes_A = row_maxima(mass), row_maxima(load)
        if not (sizes_E + sizes_A).all():
            return None
        dynamic = sizes_E > 0
        scales = np.ldexp(1.0, -np.frexp(np.where(dynamic, sizes_E, sizes_A))[1])
        stacked = sp.diags_array(scales) @ mass + sp.diags_array(scales * ~dynamic) @ load
        factor = regular_factor(manager, sp.csr_array(stacked))
        return None if factor is None else cls(E, A, manager, factor, scales * ~dynamic, dual)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        if transposed != self._dual:
            return np.asarray(self._weights * self._factor.solve(X, transposed=True))
        load = self._weights * X
        return self._factor.solve(load) if load.any() else load
