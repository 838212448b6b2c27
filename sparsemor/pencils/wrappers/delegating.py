"""The common part of the pencils that differ from another one only in their projectors."""

from sparsemor._util.arrays import Array, Sparse
from sparsemor.pencils.base import Pencil


class DelegatingPencil(Pencil):
    """Has the matrices and the infinite part of `inner`. A subclass gives the projectors."""

    def __init__(self, inner: Pencil) -> None:
        self.inner = inner
        self.size, self.index, self.structure = inner.size, inner.index, inner.structure
        self.accuracy, self.redundant = inner.accuracy, inner.redundant

    def apply_E(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.apply_E(X, transposed)

    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.apply_A(X, transposed)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.solve_infinite(X, transposed)

    def sparse_pair(self) -> tuple[Sparse, Sparse] | None:
        return self.inner.sparse_pair()

    def _mirror(self) -> Array | None:
        return self.inner._mirror()

    def state_weights(self, rate: float) -> Array | None:
        return self.inner.state_weights(rate)

    def factor_cost(self) -> float:
        return self.inner.factor_cost()

    @property
    def self_adjoint(self) -> bool:
        return self.inner.self_adjoint
