"""A small dense model, and the bases that lead from it to the large one."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor import compensated
from sparsemor.arrays import Array, Matrix, dense
from sparsemor.equations.tall import triangular_factor
from sparsemor.pencils.base import Pencil


@dataclass(frozen=True)
class Basis:
    """The columns vectors @ coefficients, in working coordinates; formed only on request."""

    vectors: Array
    coefficients: Array | None = None

    def times(self, small: Array) -> "Basis":
        return Basis(
            self.vectors, small if self.coefficients is None else self.coefficients @ small
        )

    def array(self) -> Array:
        return self.vectors if self.coefficients is None else self.vectors @ self.coefficients

    @cached_property
    def triangle(self) -> Array:
        """R of the QR decomposition of these columns."""
        return triangular_factor(self.array())


@dataclass(frozen=True)
class Model:
    """E x' = A x + B u, y = C x + D u. A basis is None where there is none.

    `report` holds what the result's report should say of this model.
    """

    E: Array
    A: Array
    B: Array
    C: Array
    left: Basis | None = None
    right: Basis | None = None
    D: Array | float = 0.0
    report: dict[str, Any] = field(default_factory=dict)

    @property
    def order(self) -> int:
        return len(self.A)

    def projected(self, W: Array, V: Array, **report: Any) -> "Model":
        """(WᵀE V, WᵀA V, WᵀB, C V), with its bases."""
        matrices = W.T @ self.E @ V, W.T @ self.A @ V, W.T @ self.B, self.C @ V
        bases = self.left and self.left.times(W), self.right and self.right.times(V)
        return Model(*matrices, *bases, self.D, report)

    def leading(self, order: int, **report: Any) -> "Model":
        """The model of the first states."""
        first = np.eye(self.order, order)
        return self.projected(first, first, **report)

    def response(self, point: complex) -> Array:
        try:
            return np.asarray(self.C @ np.linalg.solve(point * self.E - self.A, self.B) + self.D)
        except np.linalg.LinAlgError:
            return np.full((len(self.C), self.B.shape[1]), np.inf)

    def responses(self, points: Array) -> Array:
        """One matrix for each point."""
        try:
            states = np.linalg.solve(points[:, None, None] * self.E - self.A, self.B[None])
        except np.linalg.LinAlgError:
            return np.array([self.response(point) for point in points])
        return np.asarray(self.C @ states + self.D)

    def poles(self) -> Array:
        """Sorted, with each complex pair exactly conjugate, so that rounding cannot reorder it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            poles = la.eigvals(self.A, self.E) if self.order else np.zeros(0, complex)
        upper = poles[poles.imag > 0]
        return np.sort_complex(np.concatenate([poles[~(poles.imag < 0)], upper.conj()]))


def project(
    pencil: Pencil, B: Matrix, C: Matrix, left: Array, right: Array, sharp: bool = False
) -> Model:
    """The Petrov–Galerkin projection of a large model, a few columns at a time to spare memory.

    `sharp` peaks need products with E and A in which nothing cancels.
    """
    times_E, times_A = pencil.apply_E, pencil.apply_A
    if sharp and (pair := pencil.sparse_pair()):
        times_E, times_A = (partial(compensated.product, matrix) for matrix in pair)
    E, A = np.empty((2, left.shape[1], right.shape[1]))
    width = max(4, 2**23 // max(pencil.size, 1))
    for start in range(0, right.shape[1], width):
        columns = slice(start, start + width)
        E[:, columns] = left.T @ times_E(right[:, columns])
        A[:, columns] = left.T @ times_A(right[:, columns])
    return Model(E, A, dense(B.T @ left).T, dense(C @ right), Basis(left), Basis(right))
