"""A small model in the form G(s) = C (I − tF)⁻¹B, with t = s − σ for a real σ that is no pole.

The eigenvalues of F are 1/(λ − σ). An infinite pole is an eigenvalue zero like any other, so the
form takes a singular mass matrix of any index, and no rank is decided. It is accurate near σ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor.statespace.model import Basis, Model

_BLOCK = 32  # tuned: the rows that a back substitution updates with one matrix product


@dataclass(frozen=True)
class ShiftInvertModel:
    """`right` takes its states to those of the linearisation that it was made from.

    `left` takes its dual states to the solution y of T(s)ᵀy = C(s)ᵀ.
    """

    F: Array
    B: Array
    C: Array
    centre: float
    left: Array
    right: Array

    @classmethod
    def of(
        cls, terms: Sequence[Array], B: Array, outputs: Sequence[Array], centre: float
    ) -> "ShiftInvertModel":
        """The realisation of C(s) T(s)⁻¹B in the states x and, for a quadratic T, (t/σ)x.

        An output with a higher power of s than these states hold gets further states.
        """
        size, degree = len(B), len(terms) - 1
        P, C = _taylor(terms, centre), _taylor(outputs, centre)
        while len(C) > degree and not C[-1].any():
            C.pop()
        solved = np.linalg.solve(P[0], np.hstack([np.eye(size), B, -np.hstack(P[1:])]))
        inverse, start, top = np.hsplit(solved, [size, size + B.shape[1]])
        F = np.vstack([top, np.eye((degree - 1) * size, degree * size)])
        rows = np.hstack(C[:degree] + [0 * C[0]] * (degree - len(C)))
        if len(C) > degree:  # the new states are (t/σ) times a combination of the highest ones
            unit = np.abs(C[degree]).max()
            last = np.pad(C[degree] / unit, [(0, 0), ((degree - 1) * size, 0)])
            F = np.pad(np.vstack([F, last]), [(0, 0), (0, len(last))])
            rows = np.hstack([rows, unit * np.eye(len(last))])
        first = np.eye(len(F), size)
        return cls(F / centre, first @ start, rows, centre, (first @ inverse).T, np.eye(len(F)))

    @property
    def order(self) -> int:
        return len(self.F)

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        if not self.order:
            return self.F + 0j, self.F + 0j
        S, Q = la.schur(self.F)
        return (S, Q) if np.iscomplexobj(S) else la.rsf2csf(S, Q)

    def poles_of(self, eigenvalues: Array) -> Array:
        """An eigenvalue that is zero to working precision gives a very fast, stable pole."""
        least = EPS / abs(self.centre)
        return np.asarray(
            self.centre + 1 / np.where(np.abs(eigenvalues) > least, eigenvalues, -least)
        )

    @property
    def poles(self) -> Array:
        return self.poles_of(self._schur[0].diagonal())

    def states(self, points: Array) -> Array:
        """(I − tF)⁻¹B, one block for each point."""
        return self.tested(points, np.eye(self.order))

    def dual_states(self, points: Array) -> Array:
        """(I − tF)⁻ᵀCᵀ, one block for each point."""
        return self.tested(points, np.eye(self.order), dual=True)

    def responses(self, points: Array) -> Array:
        return self.tested(points, self.C)

    def tested(self, points: Array, rows: Array, dual: bool = False) -> Array:
        """rows @ states, or rows @ dual states, one block for each point."""
        S, Q = self._schur
        if dual:
            S, Q = np.ascontiguousarray(S.T[::-1, ::-1]), Q[:, ::-1].conj()
        load = Q.conj().T @ (self.C.T if dual else self.B)
        return _times(rows @ Q, _back_substitution(S, load, points - self.centre))

    def split(self, poles: Array) -> tuple["ShiftInvertModel", "ShiftInvertModel"]:
        """The part with these poles, and the rest. The two responses add up to this one.

        The poles of a real model must come in conjugate pairs.
        """
        own = self._schur[0].diagonal()
        is_chosen = np.isin(self.poles, poles)

        def is_first(real: complex, imaginary: float = 0.0) -> bool:
            return bool(is_chosen[np.abs(own - (real + 1j * imaginary)).argmin()])

        if not is_chosen.any():
            return self._on(np.zeros((self.order, 0)), np.zeros((self.order, 0))), self
        S, Q, count = la.schur(self.F, sort=is_first)
        first, rest = Q[:, :count], Q[:, count:]
        X = np.zeros((count, 0))
        if count < self.order:
            X = la.solve_sylvester(S[:count, :count], -S[count:, count:], -S[:count, count:])
        return self._on(first.conj() - rest.conj() @ X.T, first), self._on(
            rest.conj(), rest + first @ X
        )

    def _on(self, W: Array, V: Array) -> "ShiftInvertModel":
        return ShiftInvertModel(
            W.T @ self.F @ V, W.T @ self.B, self.C @ V, self.centre, self.left @ W, self.right @ V
        )

    def descriptor_form(self) -> Model:
        identity = np.eye(self.order)
        return Model(
            -self.F, -identity - self.centre * self.F, self.B, self.C, None, Basis(self.right)
        )

    def standard_form(self) -> Model:
        """The same model with E = I, which exists if no pole is infinite."""
        inverse, identity = np.linalg.inv(self.F), np.eye(self.order)
        A = self.centre * identity + inverse
        return Model(identity, A, -inverse @ self.B, self.C, None, Basis(self.right))


def _taylor(coefficients: Sequence[Array], centre: float) -> list[Array]:
    """The coefficients of the same polynomial in the variable (s − centre)/centre."""
    shifted = [centre**k * X for k, X in enumerate(coefficients)]
    for done in range(len(shifted) - 1):
        for k in range(len(shifted) - 2, done - 1, -1):
            shifted[k] = shifted[k] + shifted[k + 1]
    return shifted


def _back_substitution(S: Array, B: Array, distances: Array) -> Array:
    """(I − tS)⁻¹B for an upper triangular S and every t, of shape (rows, points, columns)."""
    size, t = len(S), np.repeat(distances, B.shape[1])
    X = np.tile(B + 0j, len(distances))
    for end in range(size, 0, -_BLOCK):
        start = max(end - _BLOCK, 0)
        X[start:end] += t * (S[start:end, end:] @ X[end:])
        for row in range(end - 1, start - 1, -1):
            X[row] += t * (S[row, row + 1 : end] @ X[row + 1 : end])
            X[row] /= 1 - t * S[row, row]
    return X.reshape(size, len(distances), B.shape[1])


def _times(matrix: Array, X: Array) -> Array:
    """The product with each block of a back substitution, as a stack."""
    return np.tensordot(matrix, X, 1).swapaxes(0, 1)
