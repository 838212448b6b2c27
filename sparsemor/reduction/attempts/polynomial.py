"""The polynomial part as a projection on the improper Gramians' factors.

Those are R = [S B, S E S B, …] and its dual L, with S the solve within the infinite part. LᵀA R is
the block Hankel matrix of the coefficients. Each factorisation 𝒪 ℛ of it at full rank gives bases
L 𝒪⁺ᵀ and R ℛ⁺ (Stykel, steps 7 to 9). Ours is the one whose E is nilpotent by its pattern, so that
rounding cannot turn an infinite pole into a finite one.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, Matrix, dense, spectral_norm
from sparsemor.equations.improper import Polynomial
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.statespace.model import Basis, Model

# Tuned: a direction below this fraction of its block is rounding error.
_RANK_TOLERANCE = 1e-13
_INVERTIBLE = 1e6  # tuned: the condition number up to which the cross Gramian holds the whole part


def constant_model(constant: Array | float, size: int, p: int, m: int) -> Model:
    none, nothing = np.zeros((0, 0)), Basis(np.zeros((size, 0)))
    return Model(none, none, np.zeros((0, m)), np.zeros((p, 0)), nothing, nothing, constant)


def polynomial_model(polynomial: Polynomial, problem: Problem, cross: bool) -> Model:
    """A minimal realisation with A = I. A part that does not grow has no state, and is D.

    With `cross`, the bases span the invariant subspaces of the improper cross Gramian R Lᵀ that
    belong to its nonzero eigenvalues (Lin, Algorithm 4).
    """
    pencil, B, C = problem.pencil, problem.B, problem.C
    if polynomial.degree < 1:
        return constant_model(polynomial(0.0), pencil.size, C.shape[0], B.shape[1])
    E, inputs, outputs, rate = realisation(polynomial)
    powers = [np.linalg.matrix_power(rate * E, k) for k in range(polynomial.degree + 1)]
    reach, sight = np.hstack([N @ inputs for N in powers]), np.vstack([outputs @ N for N in powers])
    V, W = la.pinv(reach), la.pinv(sight).T
    if cross and np.linalg.cond(core := reach @ sight) < _INVERTIBLE:
        V, W = la.solve(core.T, sight.T).T, la.solve(core, reach).T
    left, right = _combined(pencil.T, C.T, W, rate), _combined(pencil, B, V, rate)
    return Model(E, np.eye(len(E)), inputs, outputs, Basis(left), Basis(right))


def _combined(pencil: Pencil, B: Matrix, weights: Array, rate: float) -> Array:
    """The improper factor times these weights, by Horner's rule, so that B stays sparse."""
    total = np.zeros((pencil.size, weights.shape[1]))
    for block in np.vsplit(weights, len(weights) // B.shape[1])[::-1]:
        total = pencil.solve_infinite(dense(B @ block) + rate * pencil.apply_E(total))
    return total


def realisation(polynomial: Polynomial) -> tuple[Array, Array, Array, float]:
    """E, B and C; and a unit of frequency in which the coefficients are about equally large."""
    degree, coefficients = polynomial.degree, polynomial.coefficients
    lowest = next(k for k, M in enumerate(coefficients) if M.any())
    ratio = spectral_norm(coefficients[lowest]) / spectral_norm(coefficients[-1])
    rate = ratio ** (1 / max(degree - lowest, 1))
    # Level k holds the k-th derivative of the input, in the directions that M_k, M_k+1, … read.
    inputs, widths = _nested_row_spaces(coefficients[::-1], polynomial.noise[degree::-1])
    levels = [inputs[:, :width] for width in widths[::-1]]
    starts = np.cumsum([0] + [level.shape[1] for level in levels])
    E, B = np.zeros((starts[-1], starts[-1])), np.zeros((starts[-1], len(inputs)))
    B[: starts[1]] = -levels[0].T
    for k in range(1, degree + 1):
        count = np.arange(levels[k].shape[1])
        E[starts[k] + count, starts[k - 1] + count] = 1 / rate
    C = np.hstack([rate**k * coefficients[k] @ level for k, level in enumerate(levels)])
    # Remove what the output cannot see.
    rows = [C @ np.linalg.matrix_power(rate * E, k) for k in range(degree, -1, -1)]
    noise = max(rate**k * polynomial.noise[k] for k in range(degree + 1))
    basis, widths = _nested_row_spaces(rows, [0.0] + [noise] * degree)
    if basis.shape[1] == len(E):
        return E, B, C, rate
    level = np.searchsorted(widths, np.arange(basis.shape[1]), side="right")
    return (basis.T @ E @ basis) * (level[:, None] > level), basis.T @ B, C @ basis, rate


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
