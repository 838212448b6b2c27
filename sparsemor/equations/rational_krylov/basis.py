"""A rational Krylov basis that grows from the residual of its own Galerkin projection.

With the row scales D that make D E symmetric, V is orthonormal in D E, and

    A V = E V S + W Lᵀ,     B = E V b + W,     VᵀD W = 0.

A step solves with W. That keeps the new columns far from the old ones, however long a shift is
kept, and it takes the shift 0 too. The first two identities do not rest on the orthogonality.
"""

import secrets
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.linalg import blas

from sparsemor._util.arrays import Array, frobenius, without_underflow
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import NumericalError
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.runtime.products import product

# Tuned: the least fraction of a solution, squared, that counts as a new direction.
_DEPENDENT = 1e-12
_EXHAUSTED = 1e-8  # tuned: a residual that has shrunk so much is mostly rounding
_TYPICAL_STEPS = 32  # tuned: a basis of so many steps lies in one array, and is never copied
_SMALL = ("S", "L", "b", "T")


class DependentSolutions(NumericalError):
    """A step has brought no new direction for some column."""


class KrylovBasis:
    """With `transposed` it is that of Cᵀ. The solutions were V T, each at unit length.

    `cached_solve` is a number of columns, and A⁻¹ times the residual that they left.
    """

    def __init__(self, pencil: Pencil, rhs: Array, scales: Array, transposed: bool) -> None:
        self.pencil, self.transposed = pencil.T if transposed else pencil, transposed
        self._scales = None if (scales == 1).all() else scales[:, None] ** (1 - 2 * transposed)
        self.V = TallMatrix(pencil.size, _TYPICAL_STEPS * rhs.shape[1])
        self.W, self.start = without_underflow(rhs), frobenius(rhs)
        self.S, self.T = np.zeros((2, 0, 0))
        self.L, self.b = np.zeros((2, 0, rhs.shape[1]))
        self.cached_solve: tuple[int, Array] | None = None
        self._name = secrets.token_hex(6)

    def solution(self, factor: Factor) -> Array:
        return self.pencil.purge(factor.solve(self.W, transposed=self.transposed))

    def extend(self, Z: Array, shift: complex) -> None:
        """By Z = (A + shift·E)⁻¹W, which is overwritten. After an error, the rest is unchanged.

        A complex Z gives its real and its imaginary part, which satisfy A Z + E Z Σ = W [I 0].
        """
        first: Array = np.eye(Z.shape[1])
        turn: Array = shift.real * first  # Σ
        if shift.imag:
            turn = np.kron([[shift.real, shift.imag], [-shift.imag, shift.real]], first)
            Z, first = np.asfortranarray(np.hstack([Z.real, Z.imag])), np.eye(len(first), len(turn))
        m = Z.shape[1]
        h = self.V.inner(self.weighed(self.pencil.apply_E(Z)))
        image = self.pencil.apply_E(Z := self.V.times(-h, onto=Z))
        weighed = self.weighed(Z)
        gram = product(weighed.T, image)
        lengths = np.sqrt(np.abs(gram.diagonal()) + (h * h).sum(axis=0)) + 1e-300
        is_new = np.isfinite(gram).all() and (
            la.eigvalsh(gram / lengths / lengths[:, None])[0] > _DEPENDENT
        )
        if not (is_new and frobenius(self.W) > _EXHAUSTED * self.start):
            raise DependentSolutions("the solutions have become dependent")
        triangle = la.cholesky(gram)
        inverse = la.solve_triangular(triangle, np.eye(m))
        loads = inverse.T @ product(weighed.T, self.W)
        if m == 1:  # for which a matrix product takes three times as long
            self.V.append(Z, inverse.item())
            blas.daxpy(image[:, 0], self.W[:, 0], a=-(inverse * loads).item())
        else:
            self.V.append_product(Z, inverse)
            product(image, -inverse @ loads, onto=self.W)

        below = np.zeros((m, len(h)))
        self.L = np.vstack([self.L, ((first - self.L.T @ h) @ inverse).T])
        column = -(self.S @ h + h @ turn) @ inverse
        corner = -triangle @ turn @ inverse if shift.imag else -turn
        self.S = np.block([[self.S, column], [below, corner]])
        self.S[-m:] += loads @ self.L.T
        self.T = np.block([[self.T, h / lengths], [below, triangle / lengths]])
        self.b = np.vstack([self.b, loads])

    def cache_solve(self, at_zero: Factor) -> None:
        self.cached_solve = self.V.columns, self.solution(at_zero)

    def _since_cached_solve(self) -> Array:
        """S⁻¹g, where the cached solve's residual is W + E V g."""
        assert self.cached_solve is not None
        return np.linalg.solve(
            self.S, self.b * (np.arange(len(self.b)) >= self.cached_solve[0])[:, None]
        )

    def cache_growth(self) -> Array:
        """The matrix by which the cached solve, and its rounding, enter A⁻¹W."""
        return np.linalg.inv(np.eye(self.W.shape[1]) - self.L.T @ self._since_cached_solve())

    def static(self) -> Array:
        """A⁻¹W with no solve, as A⁻¹E V is (V − A⁻¹W Lᵀ) S⁻¹."""
        assert self.cached_solve is not None
        growth = self.cache_growth()
        return self.V.times(
            -self._since_cached_solve() @ growth, onto=product(self.cached_solve[1], growth)
        )

    def weighed(self, X: Array) -> Array:
        """D X, or D⁻¹X in the dual."""
        return X if self._scales is None else np.multiply(X, self._scales, order="F")

    def state(self) -> dict[str, Any]:
        """For a checkpoint, which writes each column once."""
        name, blocks = self._name, self.V.blocks(width=self.W.shape[1])
        columns = [Lasting(f"{name}:{where.start}", block) for where, block in blocks]
        cached_solve = self.cached_solve and (
            self.cached_solve[0],
            Lasting(f"{name}:anchor:{self.cached_solve[0]}", self.cached_solve[1]),
        )
        small = {key: getattr(self, key) for key in _SMALL}
        return small | {"name": name, "V": columns, "W": self.W, "anchor": cached_solve}

    def restore(self, state: dict[str, Any]) -> None:
        self._name, self.W = state["name"], state["W"]
        self.cached_solve = state["anchor"] and tuple(state["anchor"])
        for key in _SMALL:
            setattr(self, key, state[key])
        while state["V"]:  # each block is freed as soon as it is copied
            self.V.append(state["V"].pop(0))
