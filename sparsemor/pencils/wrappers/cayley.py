"""A discrete-time pencil, seen as a continuous-time one."""

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor._util.domain import Domain
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor


class CayleyPencil(Pencil):
    """s(A + E)/√2 − (A − E)/√2, whose poles are (z − 1)/(z + 1).

    Its Lyapunov operator is the Stein operator A X Aᵀ − E X Eᵀ, so it has the Gramians of the
    discrete-time system. It keeps that system's projectors: the infinite poles, which land at
    s = 1, stay excluded.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.inner = pencil
        self.size, self.index, self.structure = pencil.size, pencil.index, pencil.structure
        self.finite_size, self.accuracy = pencil.finite_size, pencil.accuracy

    def _combine(self, X: Array, sign: int, transposed: bool) -> Array:
        total = self.inner.apply_A(X, transposed) + sign * self.inner.apply_E(X, transposed)
        return np.asarray(total * np.sqrt(0.5))

    def apply_E(self, X: Array, transposed: bool = False) -> Array:
        return self._combine(X, 1, transposed)

    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        return self._combine(X, -1, transposed)

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.project_left(X, transposed)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        return self.inner.project_right(X, transposed)

    def purge(self, X: Array, transposed: bool = False) -> Array:
        return (self.inner.T if transposed else self.inner).project_right(X)

    def factor(self, shift: complex) -> Factor:
        inner = self.inner.factor((shift - 1) / (shift + 1))
        return _ScaledFactor(inner, np.sqrt(2) / (shift + 1))

    def sparse_pair(self) -> tuple[Sparse, Sparse] | None:
        if (given := self.inner.sparse_pair()) is None:
            return None
        E, A = given
        return (A + E) * np.sqrt(0.5), (A - E) * np.sqrt(0.5)

    def factor_cost(self) -> float:
        return self.inner.factor_cost()

    @property
    def singular_shifts(self) -> Array:
        inner = self.inner.singular_shifts
        inner = inner[inner != 1]
        return np.append((1 + inner) / (1 - inner), -1.0)

    @property
    def self_adjoint(self) -> bool:
        return self.inner.self_adjoint


class _ScaledFactor(Factor):
    def __init__(self, factor: Factor, scale: complex) -> None:
        self._factor, self._scale, self.direct = factor, scale, factor.direct
        self.definite = factor.definite

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        return self._scale * self._factor.solve(rhs, transposed=transposed, tolerance=tolerance)


def continuous(pencil: Pencil, domain: Domain) -> Pencil:
    """The continuous-time pencil with the same Gramians."""
    return CayleyPencil(pencil) if domain.discrete else pencil
