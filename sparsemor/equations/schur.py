"""Cholesky factors of the proper Gramians, by the generalised Schur–Hammarling method."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, Matrix, dense, random_block
from sparsemor._util.domain import Domain
from sparsemor.errors import UnstableError
from sparsemor.linalg.hammarling import hammarling
from sparsemor.pencils.base import Pencil
from sparsemor.spectrum import poles

# Tuned: numbers of finite poles: where this algorithm takes about a second, and where it is
# refused.
DENSE_CHOICE, DENSE_LIMIT = 650, 10_000
# Tuned: up to this condition number E is inverted, for a Schur form ten times as fast as QZ.
_INVERTIBLE = 1e3
# Tuned: poles nearer to the boundary than this fraction of the largest one are refined.
_DOUBTFUL = 1e-6


class FiniteSchurForm:
    """leftᵀ(A, E) right = (S, T), triangular, on the finite part that the projectors keep."""

    def __init__(self, pencil: Pencil, domain: Domain) -> None:
        self.pencil, self.domain = pencil, domain
        left, right = _finite_bases(pencil)
        E, A = left.T @ pencil.apply_E(right), left.T @ pencil.apply_A(right)
        if not len(E):
            self.S, self.T, Q, Z = A, E, E, E
        elif np.linalg.cond(E, 1) < _INVERTIBLE:
            self.S, Z = la.schur(la.solve(E, A))
            self.T, Q = np.eye(len(E)), la.solve(E.T, Z)
        else:
            self.S, self.T, Q, Z = la.qz(A, E)
        self.left, self.right = left @ Q, right @ Z
        self.poles = poles.diagonal_eigenvalues(self.S, self.T)

    def stable_part(self, most_slow: int = 0) -> "FiniteSchurForm":
        """The form of the pencil without its unstable poles, and up to so many slow ones."""
        margins = self.domain.margin(self.poles)
        doubtful = margins <= _DOUBTFUL * np.abs(self.poles).max(initial=0)
        if not doubtful.any():
            return self
        values, Y, X = poles.eigentriples(self.S, self.T)
        near = self.domain.margin(values) <= 2 * _DOUBTFUL * np.abs(self.poles).max()
        near[np.argmin(np.where(near, np.inf, np.abs(values - self.domain.discrete)))] = True
        values, Y, X = values[near], self.left @ Y[:, near], self.right @ X[:, near]
        verdict = poles.to_deflate(self.pencil, self.domain, values, Y, X, most_slow)
        chosen = margins <= 0
        for k in np.flatnonzero(doubtful):
            nearest = np.abs(values.real + 1j * np.abs(values.imag) - _upper(self.poles[k]))
            chosen[k] |= verdict[np.argmin(nearest)]
        if not chosen.any():
            return self
        identity = np.eye(len(self.S))
        Y, X = poles.split_schur((self.S, self.T, identity, identity), chosen)
        gaps = np.abs(self.poles[chosen, None] - self.poles[~chosen])
        clearance = float(gaps.min()) if gaps.size else 1.0
        deflated = poles.deflate(self.pencil, self.left @ Y, self.right @ X, clearance)
        return FiniteSchurForm(deflated, self.domain).stable_part()

    def require_stable(self) -> "FiniteSchurForm":
        if self.stable_part() is not self:
            worst = self.poles[np.argmin(self.domain.margin(self.poles))]
            raise UnstableError(
                f"The model is not stable: it has a pole at {worst:.6g}, so it has no Gramians."
            )
        return self

    def controllability(self, B: Matrix) -> Array:
        """R with the Gramian (right R)(right R)ᵀ."""
        # Reversing rows and columns makes the transposed form upper triangular again.
        S, T, B = self.S.T[::-1, ::-1], self.T.T[::-1, ::-1], dense(B.T @ self.left)[:, ::-1]
        return hammarling(S, T, B, self.domain).T[::-1]

    def observability(self, C: Matrix) -> Array:
        """L with the Gramian (left L)(left L)ᵀ."""
        return hammarling(self.S, self.T, dense(C @ self.right), self.domain).T

    def static_solve(self, loads: Array, transposed: bool) -> Array:
        """The solution in this part of (A − origin·E) X = loads, or of the transposed equation."""
        matrix = self.S - self.domain.discrete * self.T
        if transposed:
            return np.asarray(self.left @ np.linalg.solve(matrix.T, self.right.T @ loads))
        return np.asarray(self.right @ np.linalg.solve(matrix, self.left.T @ loads))

    def response(self, B: Array, C: Array, point: complex) -> Array:
        """The transfer function of this part."""
        states = np.linalg.solve(point * self.T - self.S, dense(B.T @ self.left).T)
        return np.asarray(C @ (self.right @ states))


def _upper(value: complex) -> complex:
    return complex(value.real, abs(value.imag))


def _finite_bases(pencil: Pencil) -> tuple[Array, Array]:
    """Bases of im P_lᵀ and im P_r, orthonormal in the equations and unknowns that E involves."""
    if pencil.finite_size == pencil.size:
        return np.eye(pencil.size), np.eye(pencil.size)
    bases, rank = [], pencil.finite_size
    for view in (pencil.T, pencil):
        # The projector annihilates the null space of E, so the other unit vectors suffice.
        dynamic = np.flatnonzero(view.apply_E(random_block(pencil.size, 1), True))
        units = np.zeros((pencil.size, len(dynamic)), order="F")
        units[dynamic, np.arange(len(dynamic))] = 1.0
        core = view.project_right(units)[dynamic]
        rank = round(float(np.trace(core))) if rank is None else rank
        if rank < len(dynamic):
            units = units @ la.qr(core, pivoting=True)[0][:, :rank]
        bases.append(view.project_right(units))
    return bases[0], bases[1]
