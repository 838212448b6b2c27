"""Pencils in Hessenberg form: Stokes-like of index 2, and constrained mechanics of index 3.

    M v' = F v + G λ + b₁,    0 = H v + b₂.

The index is 2 if H M⁻¹ G is regular. It is 3 if that product vanishes and H M⁻¹ F M⁻¹ G is
regular, which holds for position constraints in every first-order form of a mechanical model.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    Array,
    Sparse,
    is_diagonal,
    random_block,
)
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.invertibility import regular_factor

Solve = Callable[[Array, bool], Array]


class HessenbergPencil(SplitPencil):
    """The infinite part, from solves with M and with the Schur complement H (M⁻¹F)^(ν−2) M⁻¹G."""

    def __init__(self, blocks: Blocks, index: int, solve_mass: Solve, solve_schur: Solve) -> None:
        super().__init__(blocks.E, blocks.A, blocks.manager)
        self.index = index
        self.structure = {2: "Stokes-like", 3: "constrained mechanical"}[index]
        self.finite_size = self.size - index * blocks.algebraic_size
        self._blocks, self._solve_mass, self._solve_schur = blocks, solve_mass, solve_schur

    @classmethod
    def recognise(cls, blocks: Blocks) -> Self | None:
        if blocks.A22.nnz or not blocks.A12.nnz or not blocks.A21.nnz:
            return None
        solve_mass = mass_solver(blocks)
        probe = solve_mass(blocks.A12 @ random_block(blocks.algebraic_size, 1), False)
        index = 2 if _product(blocks.A21, probe).any() else 3
        solve_schur = _schur_solver(blocks, index)
        return None if solve_schur is None else cls(blocks, index, solve_mass, solve_schur)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        # Write (sE − A)⁻¹X as Σ (v_j, λ_j) s^j; the answer is −(v_0, λ_0). Power by power,
        # M v_(j−1) = F v_j + G λ_j + b₁ δ_j and H v_j = −b₂ δ_j. As λ_j first shows in
        # H v_(j−ν+1), look that far ahead without it, and choose it to close the gap.
        blocks, ahead = self._blocks, self.index - 1
        F, G, H = blocks.A11, blocks.A12, blocks.A21
        if transposed:
            F, G, H = F.T, H.T, G.T
        b1, b2 = X[blocks.dynamic[transposed]], X[blocks.algebraic[transposed]]

        def next_lower(v: Array, power: int, force: Array | float = 0.0) -> Array:
            load = F @ v + force
            return self._solve_mass(load + b1 if power == 0 else load, transposed)

        v = np.zeros_like(b1)
        for power in range(ahead, -1, -1):
            free = v
            for step in range(ahead):
                free = next_lower(free, power - step)
            gap = _product(H, free) + (b2 if power == ahead else 0)
            multiplier = -self._solve_schur(gap, transposed) if gap.any() else gap
            if power:
                v = next_lower(v, power, G @ multiplier)
        solution = np.empty(X.shape, dtype=v.dtype, order="F")
        solution[blocks.dynamic[not transposed]] = -v
        solution[blocks.algebraic[not transposed]] = -multiplier
        return solution


def _product(matrix: Sparse, X: Array) -> Array:
    product = np.asarray(matrix @ X)
    if product.any():
        product[np.abs(product) <= ACCUMULATED_ROUNDING * (abs(matrix) @ np.abs(X))] = 0
    return product


def mass_solver(blocks: Blocks) -> Solve:
    """Solves with the regular block M of E."""
    if is_diagonal(blocks.M):
        diagonal = blocks.M.diagonal()[:, None]
        return lambda X, transposed: X / diagonal
    factor = blocks.manager.prepare(MatrixFamily([blocks.M])).factor()
    return lambda X, transposed: factor.solve(X, transposed=transposed) if X.any() else X


def _schur_solver(blocks: Blocks, index: int) -> Solve | None:
    """Solves with the Schur complement, formed only where it is sure to be sparse."""
    M, F, G, H = blocks.M, blocks.A11, blocks.A12, blocks.A21
    if is_diagonal(M) and (schur := _sparse_schur(blocks, index)) is not None:
        factor = regular_factor(blocks.manager, schur)
        return None if factor is None else _last_block(factor, 0, 1)
    # The last block of the inverse of a bordered matrix is the inverse of −(Schur complement).
    rows = [[M, G], [H, None]] if index == 2 else [[M, None, G], [-F, M, None], [None, H, None]]
    factor = regular_factor(blocks.manager, sp.block_array(rows, format="csr"))
    return None if factor is None else _last_block(factor, (index - 1) * M.shape[0], -1)


def _sparse_schur(blocks: Blocks, index: int) -> Sparse | None:
    inverse = sp.diags_array(1 / blocks.M.diagonal())
    product = blocks.A21
    for right in [blocks.A11] * (index - 2) + [blocks.A12]:
        if np.diff(right.indptr)[product.indices].sum() > 20 * blocks.A.nnz:
            return None
        product = sp.csr_array(product @ inverse @ right)
    return product


def _last_block(factor: Factor, offset: int, sign: int) -> Solve:
    def solve(X: Array, transposed: bool) -> Array:
        padded = np.vstack([np.zeros((offset, X.shape[1])), X])
        return sign * factor.solve(padded, transposed=transposed)[offset:]

    return solve
