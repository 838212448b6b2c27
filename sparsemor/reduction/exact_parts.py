"""The parts that a reduced model keeps exactly: the unstable and the polynomial one."""

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, spectral_norm
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.origin import without_untouched
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.model import Basis, Model, project

_RANK_TOLERANCE = 1e-13


def unstable_part(pencil: Pencil, problem: Problem) -> Model:
    """The poles that the pencil sets aside, exactly, less the idle ones at the origin."""
    B, C = problem.B, problem.C
    if (kept := pencil.deflation) is not None:
        if problem.is_mechanical:
            return project(kept.pencil, B, C, kept.left, kept.right)
        return project(kept.pencil, B, C, *without_untouched(kept, problem.domain, B, C))
    nothing = np.zeros((pencil.size, 0))
    return project(pencil, B, C, nothing, nothing)


def polynomial_model(polynomial: Polynomial, size: int, p: int, m: int) -> Model:
    """A minimal realisation with the constant in D, A = I and E strictly triangular.

    E is nilpotent by its pattern, so rounding cannot turn an infinite pole into a finite one.
    """
    constant = polynomial.coefficients[0] if polynomial.coefficients else 0.0
    if polynomial.degree < 1:
        none, nothing = np.zeros((0, 0)), Basis(np.zeros((size, 0)))
        return Model(none, none, np.zeros((0, m)), np.zeros((p, 0)), nothing, nothing, constant)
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
    return Model(E, np.eye(len(E)), B, C, Basis(np.zeros_like(right)), Basis(right), constant)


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
