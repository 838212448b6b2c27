"""Multigrid cycles for the weighted sums of a few matrices, and the iteration that uses them."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse
from sparsemor.solvers import conjugate_gradients as cg
from sparsemor.solvers.backends.amg import Multigrid
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.rigid_modes import RigidModes


class Cycles(Protocol):
    """The first matrix is definite, and has the weight 1."""

    name: str
    #: How many cycles for solves are worth their memory.
    kept: int

    def product(self, matrix: Matrix) -> cg.Action:
        """The fastest product with any matrix of this back end."""

    def for_norm(self) -> cg.Action:
        """A symmetric cycle in double precision, for the symmetric part of the first matrix."""

    def for_solves(self, weights: Array, transposed: bool) -> cg.Action: ...

    def solve(self, times: cg.Action, inverse: cg.Action, rhs: Array, tolerance: float) -> Array:
        """An iteration that lowers the residual by this factor."""


class _WeightedSums(MatrixFamily):
    """A family whose members are named by the array of their weights, in place of a shift."""

    @staticmethod
    def weight(term: int, shift: Any) -> complex:
        return float(shift[term])

    def member(self, shift: Any, sign: int) -> Sparse:
        """A shared pattern would be faster, but would hold each term a second time."""
        others = ((w, X) for w, X in zip(shift[1:], self.terms[1:], strict=True) if w)
        return reduce(lambda total, pair: _added(total, *pair), others, self.terms[0])


class ThreadedCycles:
    """`Cycles` for symmetric SciPy matrices. Every cycle has the coarse grids of the first."""

    name, kept = "amg", 1

    def __init__(
        self, terms: Sequence[Sparse], modes: RigidModes | None, manager: SolverManager
    ) -> None:
        manager.require(40 * terms[0].nnz, "multigrid")
        (family := _WeightedSums(terms, symmetric=True)).modes = modes
        self._grids = Multigrid(family)
        self._grids.threads = manager.threads

    def product(self, matrix: Sparse) -> cg.Action:
        return self._grids.split(matrix).times

    def for_norm(self) -> cg.Action:
        return self._cycle(np.eye(len(self._grids.family.terms))[0], is_single=False)

    def for_solves(self, weights: Array, transposed: bool) -> cg.Action:
        return self._cycle(weights, is_single=True)

    def _cycle(self, weights: Any, is_single: bool) -> cg.Action:
        self._grids.allows_single = is_single
        return self._grids.cycle(weights, 1, self._grids.family.member(weights, 1))

    def solve(self, times: cg.Action, inverse: cg.Action, rhs: Array, tolerance: float) -> Array:
        return cg.solve(times, inverse, rhs, tolerance)


def _added(K: Sparse, weight: float, M: Sparse) -> Sparse:
    """K + weight·M. Finite elements give both one pattern, and then no index is copied."""
    if np.array_equal(K.indptr, M.indptr) and np.array_equal(K.indices, M.indices):
        return sp.csr_array((weight * M.data + K.data, K.indices, K.indptr), shape=K.shape)
    return K + weight * M
