"""Large periodic pencils that are regular, or semi-explicit of index 1."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor.arrays import Array, Sparse
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.splitting import Splitting
from sparsemor.solvers.base import Factor
from sparsemor.solvers.conditioning import regular_factor
from sparsemor.solvers.manager import Role, SolverManager


@dataclass(frozen=True)
class _Block:
    """A regular submatrix, and the solve with it that leaves all other unknowns zero."""

    rows: Array
    columns: Array
    shape: tuple[int, int]
    factor: Factor | None

    @classmethod
    def of(
        cls, matrix: Sparse, rows: Array, columns: Array, manager: SolverManager, role: Role
    ) -> "_Block | None":
        if rows.sum() != columns.sum():
            return None
        rows, columns = np.flatnonzero(rows), np.flatnonzero(columns)
        factor = regular_factor(manager, matrix[rows][:, columns], role) if len(rows) else None
        return cls(rows, columns, matrix.shape, factor) if factor or not len(rows) else None

    def solve(self, load: Array, transposed: bool) -> Array:
        source, target = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        solution = np.zeros((self.shape[not transposed], load.shape[1]))
        if self.factor is not None:
            solution[target] = self.factor.solve(load[source], transposed=transposed)
        return solution


class SemiExplicitSplitting(Splitting):
    """Each E[k] is regular apart from zero rows and columns, and A[k] is regular on those."""

    small = False

    def __init__(
        self, system: PeriodicData, dynamic: list[_Block], algebraic: list[_Block]
    ) -> None:
        super().__init__(system)
        self._dynamic, self._algebraic = dynamic, algebraic
        self.depth = int(any(block.factor for block in algebraic))
        self.structure = "periodic semi-explicit" if self.depth else "periodic regular"

    @classmethod
    def recognise(
        cls, system: PeriodicData, manager: SolverManager
    ) -> "SemiExplicitSplitting | None":
        E = [sp.csr_array(M) for M in system.E]
        rows = [np.diff(M.indptr) > 0 for M in E]
        columns = [np.bincount(M.indices, minlength=M.shape[1]) > 0 for M in E]
        dynamic, algebraic = [], []
        for k, A in enumerate(system.A):
            mass = _Block.of(E[k], rows[k], columns[k], manager, "main")
            constraints = (
                _Block.of(sp.csr_array(A), ~rows[k], ~columns[k - 1], manager, "probe")
                if mass
                else None
            )
            if mass is None or constraints is None:
                return None
            dynamic.append(mass)
            algebraic.append(constraints)
        return cls(system, dynamic, algebraic)

    def forward(self, k: int, load: Array, transposed: bool = False) -> Array:
        A, following = self.system.A, (k + 1) % self.period
        if not self.depth:
            return self._dynamic[k].solve(load, transposed)
        if transposed:
            load = load - A[following].T @ self.backward(following, load, True)
            x = self._dynamic[k].solve(load, True)
            return np.asarray(x - self.backward(k, A[k].T @ x, True))
        x = self._dynamic[k].solve(load - A[k] @ self.backward(k, load), False)
        return np.asarray(x - self.backward(following, A[following] @ x))

    def backward(self, k: int, load: Array, transposed: bool = False) -> Array:
        return self._algebraic[k].solve(load, transposed)
