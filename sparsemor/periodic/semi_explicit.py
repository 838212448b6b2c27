"""Large periodic pencils that are regular, or semi-explicit of index 1."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, as_index
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.splitting import Splitting
from sparsemor.solvers.base import Factor
from sparsemor.solvers.invertibility import regular_factors
from sparsemor.solvers.manager import Role, SolverManager


@dataclass(frozen=True)
class _Block:
    """A regular submatrix, and the solve with it that leaves all other unknowns zero."""

    rows: Array | slice
    columns: Array | slice
    shape: tuple[int, int]
    factor: Factor | None

    def solve(self, load: Array, transposed: bool) -> Array:
        source, target = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        solution = np.zeros((self.shape[not transposed], load.shape[1]), order="F")
        if self.factor is not None:
            solution[target] = self.factor.solve(load[source], transposed=transposed)
        return solution


def _blocks(
    matrices: list[Sparse], rows: list[Array], columns: list[Array], manager: SolverManager,
    role: Role,
) -> list[_Block] | None:  # fmt: skip
    """The submatrices on these masks, if all are regular."""
    if [mask.sum() for mask in rows] != [mask.sum() for mask in columns]:
        return None
    used = [k for k, mask in enumerate(rows) if mask.any()]
    down, across = ([as_index(np.flatnonzero(mask)) for mask in masks] for masks in (rows, columns))
    parts = [matrices[k][down[k]][:, across[k]] for k in used]
    if (found := regular_factors(manager, parts, role)) is None:
        return None
    factors = dict(zip(used, found, strict=True))
    return [_Block(down[k], across[k], M.shape, factors.get(k)) for k, M in enumerate(matrices)]


class _Elimination:
    """The algebraic block of one A[k], or of its transpose, with the rows and columns through it.

    Both maps touch only the entries that are coupled to the block, which are often few.
    """

    def __init__(self, A: Sparse, block: _Block, transposed: bool) -> None:
        self._factor, self._transposed = block.factor, transposed
        self._rows, self._columns = (block.rows, block.columns)[:: -1 if transposed else 1]
        A = sp.csr_array(A.T) if transposed else A
        down, across = A[:, self._columns], A[self._rows]
        self._fed = as_index(np.flatnonzero(np.diff(down.indptr)))
        self._read = as_index(np.unique(across.indices))
        self._down, self._across = down[self._fed], across[:, self._read]

    def clear(self, load: Array) -> Array:
        """A copy of the load, less what the algebraic unknowns take up."""
        if self._factor is not None:
            taken = self._factor.solve(load[self._rows], transposed=self._transposed)
            load = np.array(load, order="F")
            load[self._fed] -= self._down @ taken
        return load

    def complete(self, x: Array) -> Array:
        """Set the algebraic unknowns of x, which are zero, from the others."""
        if self._factor is not None:
            load = self._across @ x[self._read]
            x[self._columns] = -self._factor.solve(load, transposed=self._transposed)
        return x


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
        self._eliminations = [
            [_Elimination(sp.csr_array(A), block, transposed) for transposed in (False, True)]
            for A, block in zip(system.A, algebraic, strict=True)
        ]

    @classmethod
    def recognise(
        cls, system: PeriodicData, manager: SolverManager
    ) -> "SemiExplicitSplitting | None":
        E, A = ([sp.csr_array(M) for M in matrices] for matrices in (system.E, system.A))
        rows = [np.diff(M.indptr) > 0 for M in E]
        columns = [np.bincount(M.indices, minlength=M.shape[1]) > 0 for M in E]
        free = [~mask for mask in rows], [~columns[k - 1] for k in range(len(A))]
        dynamic = _blocks(E, rows, columns, manager, "main")
        algebraic = dynamic and _blocks(A, *free, manager, "probe")
        return cls(system, dynamic, algebraic) if dynamic and algebraic else None

    def forward(self, k: int, load: Array, transposed: bool = False) -> Array:
        steps = (k, (k + 1) % self.period)[:: -1 if transposed else 1]
        first, last = (self._eliminations[step][transposed] for step in steps)
        return last.complete(self._dynamic[k].solve(first.clear(load), transposed))

    def backward(self, k: int, load: Array, transposed: bool = False) -> Array:
        return self._algebraic[k].solve(load, transposed)
