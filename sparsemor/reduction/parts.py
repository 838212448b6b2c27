"""The pieces of a reduced model: unstable, stable and polynomial, side by side."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, Matrix, dense, spectral_norm
from sparsemor.equations.improper import Polynomial
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.deflated import DeflatedPencil

_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Piece:
    """A small dense model with its bases in working coordinates; None where there is no basis."""

    E: Array
    A: Array
    B: Array
    C: Array
    left: Array | None = None
    right: Array | None = None
    D: Array | float = 0.0
    hankel_error: float = np.nan
    #: How it was projected, if not as the options said.
    projection: str | None = None

    @property
    def order(self) -> int:
        return len(self.A)

    def leading(self, order: int) -> "Piece":
        """The model of the first states."""
        first = slice(order)
        left, right = (X if X is None else X[:, first] for X in (self.left, self.right))
        return Piece(
            self.E[first, first], self.A[first, first], self.B[first], self.C[:, first], left, right
        )

    def response(self, point: complex) -> Array:
        try:
            return np.asarray(self.C @ np.linalg.solve(point * self.E - self.A, self.B) + self.D)
        except np.linalg.LinAlgError:
            return np.full((len(self.C), self.B.shape[1]), np.inf)

    def poles(self) -> Array:
        """Sorted, with each complex pair exactly conjugate, so that rounding cannot reorder it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            poles = la.eigvals(self.A, self.E) if self.order else np.zeros(0, complex)
        upper = poles[poles.imag > 0]
        return np.sort_complex(np.concatenate([poles[~(poles.imag < 0)], upper.conj()]))


def project(pencil: Pencil, B: Matrix, C: Matrix, left: Array, right: Array) -> Piece:
    """The Petrov–Galerkin projection, a few columns at a time to spare memory."""
    E, A = np.empty((2, left.shape[1], right.shape[1]))
    width = max(4, 2**23 // max(pencil.size, 1))
    for start in range(0, right.shape[1], width):
        columns = slice(start, start + width)
        E[:, columns] = left.T @ pencil.apply_E(right[:, columns])
        A[:, columns] = left.T @ pencil.apply_A(right[:, columns])
    return Piece(E, A, dense(B.T @ left).T, dense(C @ right), left, right)


def unstable_piece(pencil: Pencil, B: Matrix, C: Matrix) -> Piece:
    """The poles that the pencil sets aside, exactly."""
    if isinstance(pencil, DeflatedPencil):
        return project(pencil.inner, B, C, pencil.left, pencil.right)
    nothing = np.zeros((pencil.size, 0))
    return project(pencil, B, C, nothing, nothing)


def polynomial_piece(polynomial: Polynomial, size: int, p: int, m: int) -> Piece:
    """A minimal realisation with the constant in D, A = I and E strictly triangular.

    E is nilpotent by its pattern, so rounding cannot turn an infinite pole into a finite one.
    """
    constant = polynomial.coefficients[0] if polynomial.coefficients else 0.0
    if polynomial.degree < 1:
        none, nothing = np.zeros((0, 0)), np.zeros((size, 0))
        return Piece(none, none, np.zeros((0, m)), np.zeros((p, 0)), nothing, nothing, constant)
    degree, growing = polynomial.degree, polynomial.coefficients[1:]
    # With time in units of 1/rate, the lowest and the highest coefficient are equally large.
    lowest = next(k for k, M in enumerate(growing) if M.any())
    ratio = spectral_norm(growing[lowest]) / spectral_norm(growing[-1])
    rate = ratio ** (1 / max(degree - 1 - lowest, 1))
    # Level k holds the k-th derivative of the input, in the directions that M_k, M_k+1, … read.
    inputs, widths = _nested_row_spaces(growing[::-1], polynomial.noise[degree:0:-1])
    levels = [inputs[:, :width] for width in [widths[-1], *widths[::-1]]]
    starts = np.cumsum([0] + [level.shape[1] for level in levels])
    E, B = np.zeros((starts[-1], starts[-1])), np.zeros((starts[-1], m))
    B[: starts[1]] = -levels[0].T
    for k in range(1, degree + 1):
        count = np.arange(levels[k].shape[1])
        E[starts[k] + count, starts[k - 1] + count] = 1 / rate

    def spread(maps: list[Array]) -> Array:
        blocks = [rate**k * maps[k] @ levels[k] * (k > 0) for k in range(degree + 1)]
        return np.hstack(blocks)

    C = spread(polynomial.coefficients)
    right = np.zeros((size, len(E))) if polynomial.states is None else spread(polynomial.states)
    if degree > 1:  # remove what the output cannot see
        rows = [C @ np.linalg.matrix_power(rate * E, k) for k in range(degree, -1, -1)]
        basis, widths = _nested_row_spaces(rows, [0.0] * len(rows))
        level = np.searchsorted(widths, np.arange(basis.shape[1]), side="right")
        E = (basis.T @ E @ basis) * (level[:, None] > level)
        B, C, right = basis.T @ B, C @ basis, right @ basis
    return Piece(E, np.eye(len(E)), B, C, np.zeros_like(right), right, constant)


def _nested_row_spaces(blocks: list[Array], noise: list[float]) -> tuple[Array, list[int]]:
    """An orthonormal basis whose leading columns span the rows of the leading blocks."""
    basis = np.zeros((blocks[0].shape[1], 0))
    widths: list[int] = []
    for block, level in zip(blocks, noise, strict=True):
        rest = block - block @ basis @ basis.T
        _, values, Vt = la.svd(rest - rest @ basis @ basis.T, full_matrices=False)
        new = values > min(
            level, values[0] / 2 if not widths else np.inf
        ) + _RANK_TOLERANCE * spectral_norm(block)
        basis = np.hstack([basis, Vt[new].T])
        widths.append(basis.shape[1])
    return basis, widths
