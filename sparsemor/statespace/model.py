"""A small dense model, and the bases that lead from it to the large one."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Matrix, dense, qr_triangle, real_times
from sparsemor._util.domain import Domain
from sparsemor.equations.tall import triangular_factor
from sparsemor.linalg import compensated
from sparsemor.linalg.balancing import Balancing
from sparsemor.pencils.base import Pencil
from sparsemor.second_order.modal_model import Projected
from sparsemor.solvers.runtime.products import product
from sparsemor.system import SecondOrder

_BATCH = 2**21  # entries that are held at a time (tuned)
_FEW_STATES = 40  # up to which a solve at each point is the quickest (tuned)
# Tuned on the rail: a large unstable block loses one state in so many at each try, to save time.
_SKIPPED = 50
_ROUGH = 1e-2  # tuned: the relative error that the fastest pole of a modal form may have
_SETTLED = 1e-6  # derived: a correction of this fraction leaves about its square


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

    def rows_at(self, rows: Array) -> Array:
        return replace(self, vectors=self.vectors[rows]).array()

    @cached_property
    def triangle(self) -> Array:
        """R of the QR decomposition of these columns."""
        if self.coefficients is None or 2 * self.coefficients.shape[1] < len(self.coefficients):
            return triangular_factor(self.array())
        return qr_triangle(triangular_factor(self.vectors) @ self.coefficients)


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
    #: If this is a small second-order model: that model, and which modes are the
    #: system's own.
    modal: tuple[Projected, Array] | None = None
    #: Otherwise for a second-order model: its matrices, and its right basis of displacements.
    second_order: tuple[SecondOrder, Array] | None = None
    #: The states that follow the input directly, and the norm of what D holds beside their part.
    static: Basis | None = None
    correction: float = 0.0

    @property
    def order(self) -> int:
        return len(self.A)

    def projected(self, W: Array, V: Array, **report: Any) -> "Model":
        """(WᵀE V, WᵀA V, WᵀB, C V), with its bases."""
        matrices = W.T @ self.E @ V, W.T @ self.A @ V, W.T @ self.B, product(self.C, V)
        bases = self.left and self.left.times(W), self.right and self.right.times(V)
        return Model(*matrices, *bases, self.D, report)

    def with_unit_mass(self) -> "Model":
        """The same model with E = I and the same right basis. The solve with E is refined once."""
        identity = np.eye(self.order)
        if np.array_equal(self.E, identity):
            return self
        inverse, given = np.linalg.inv(self.E), np.hstack([self.A, self.B])
        X = inverse @ given
        is_real = not np.iscomplexobj(X)
        X += inverse @ (
            given - (compensated.SplitProduct(sp.csr_array(self.E)) if is_real else self.E) @ X
        )
        A, B = np.hsplit(X, [self.order])
        return replace(self, E=identity, A=A, B=B, left=self.left and self.left.times(inverse.T))

    def balanced(self, R: Array, L: Array, order: int | None = None) -> tuple["Model", Array]:
        """The balanced truncation for the Gramians R Rᵀ and L Lᵀ, and all Hankel values."""
        balancing = Balancing.of(L.T @ self.E @ R)
        return self.projected(*balancing.bases(L, R, order)), balancing.values

    def stable_leading(self, order: int, domain: Domain) -> "Model":
        """The largest stable leading block up to this order.

        The last states of a balanced model may be rounding errors, and can then be unstable.
        """
        while not (domain.margin((model := self.leading(order)).poles()) > 0).all():
            order -= 1 + order // _SKIPPED
        return model

    def leading(self, order: int, **report: Any) -> "Model":
        """The model of the first states."""
        first = np.eye(self.order, order)
        return self.projected(first, first, **report)

    def response(self, point: complex) -> Array:
        try:
            X = np.linalg.solve(point * self.E - self.A, self.B)
            return np.asarray(
                (real_times(self.C, X) if np.iscomplexobj(X) else self.C @ X) + self.D
            )
        except np.linalg.LinAlgError:
            return np.full((len(self.C), self.B.shape[1]), np.inf)

    def responses(self, points: Array) -> Array:
        """One matrix for each point."""
        blocks = []
        for part in np.array_split(points, 1 + len(points) * self.A.size // _BATCH):
            try:
                states = np.linalg.solve(part[:, None, None] * self.E - self.A, self.B[None])
                blocks.append(self.C @ states + self.D)
            except np.linalg.LinAlgError:
                blocks.append(np.array([self.response(point) for point in part]))
        return np.concatenate(blocks)

    @cached_property
    def _eigenbasis(self) -> tuple[Array, Array, Array, Array] | None:
        """V, (A V)⁻¹ and the values of A⁻¹E, unless the vectors are close to dependent."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            values, V = np.linalg.eig(np.linalg.solve(self.A, self.E))
            inverse = np.linalg.inv(self.A @ V)
            return V, inverse, values, inverse @ self.B
        return None

    @property
    def has_modal_form(self) -> bool:
        """Whether `rough_responses` has a few correct digits."""
        if self._eigenbasis is None:
            return False
        V, inverse, values, _ = self._eigenbasis
        condition = la.norm(V, 1) * la.norm(inverse @ self.A, 1)
        return bool(condition * EPS * np.abs(values).max() < _ROUGH * np.abs(values).min())

    def quick_states(self, points: Array) -> Array:
        """(sE − A)⁻¹B by eigenvectors and refinement, and by a solve where that does not settle."""
        count, m = len(points), self.B.shape[1]
        X, open_ = np.zeros((self.order, count * m), complex), np.ones(count, dtype=bool)
        if self.order > _FEW_STATES + 2 * m and self._eigenbasis is not None:
            (V, inverse, values, start), s = self._eigenbasis, np.repeat(points, m)
            with np.errstate(all="ignore"):
                gains = 1 / (values[:, None] * s - 1)
                X = V @ (gains * np.tile(start, count))
                residual = (
                    np.tile(self.B, count) - real_times(self.E, X) * s + real_times(self.A, X)
                )
                step = V @ (gains * (inverse @ residual))
                X += step
                sizes = [np.abs(Y).max(axis=0).reshape(count, m).max(axis=1) for Y in (step, X)]
            open_ = ~(sizes[0] <= _SETTLED * sizes[1])
        states = X.reshape(self.order, count, m).swapaxes(0, 1)
        if open_.any():
            states[open_] = replace(self, C=np.eye(self.order), D=0.0).responses(points[open_])
        return states

    def rough_responses(self, points: Array) -> Array:
        """By eigenvectors alone, which is enough to compare models."""
        if self.order <= _FEW_STATES or self._eigenbasis is None:
            return self.responses(points)
        V, _, values, start = self._eigenbasis
        residues = ((self.C @ V).T[:, :, None] * start[:, None]).reshape(self.order, -1)
        with np.errstate(all="ignore"):
            sums = (1 / (points[:, None] * values - 1)) @ residues
        return np.asarray(sums.reshape(len(points), len(self.C), -1) + self.D)

    def quick_responses(self, points: Array) -> Array:
        if self.order <= _FEW_STATES + 2 * self.B.shape[1]:
            return self.responses(points)
        parts = np.array_split(points, 1 + len(points) * self.B.size // _BATCH)
        return np.concatenate([self.C @ self.quick_states(part) + self.D for part in parts])

    def poles(self) -> Array:
        """Sorted, with each complex pair exactly conjugate, so that rounding cannot reorder it."""
        return self._poles.copy()

    @cached_property
    def _poles(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            poles = la.eigvals(self.A, self.E) if self.order else np.zeros(0, complex)
        if np.iscomplexobj(self.A) or np.iscomplexobj(self.E):
            return np.sort_complex(poles)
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
        E[:, columns] = product(left.T, times_E(right[:, columns]))
        A[:, columns] = product(left.T, times_A(right[:, columns]))
    return Model(E, A, dense(B.T @ left).T, dense(C @ right), Basis(left), Basis(right))
