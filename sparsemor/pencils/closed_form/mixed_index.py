"""Pencils with algebraic equations of index 1 beside constraints of index 2, as circuits have.

M v' = F v + A₁₂ w + G λ + b₁,    0 = A₂₁ v + R w + b₂,    0 = H v + b₃,    R regular.
"""

import numpy as np

from sparsemor._util.arrays import Array, others
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.closed_form.hessenberg import HessenbergPencil
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.invertibility import regular_factor


class MixedIndexPencil(SplitPencil):
    """Eliminating w changes only F, so the pencil without w gives v and λ."""

    structure = "index 1 and 2"
    index = 2

    def __init__(
        self, blocks: Blocks, solved: list[Array], factor: Factor, inner: HessenbergPencil
    ) -> None:
        super().__init__(blocks.E, blocks.A, blocks.manager)
        self._solved, self._factor, self._inner = solved, factor, inner
        self._rest = [others(self.size, places) for places in solved]
        self._dynamic = [mask[:, None] for mask in filled(inner.E)]
        self._into = self.A[self._rest[0]][:, solved[1]]
        self._from = self.A[solved[0]][:, self._rest[1]]
        self.finite_size = inner.finite_size

    @classmethod
    def recognise(cls, blocks: Blocks) -> "MixedIndexPencil | None":
        E, A, masks = blocks.E, blocks.A, filled(blocks.A22)
        if not 0 < masks[0].sum() == masks[1].sum() < blocks.algebraic_size:
            return None
        every = np.arange(A.shape[0])
        solved = [every[places][mask] for places, mask in zip(blocks.algebraic, masks, strict=True)]
        if (factor := regular_factor(blocks.manager, A[solved[0]][:, solved[1]])) is None:
            return None
        rows, columns = (others(len(every), places) for places in solved)
        E, A = E[rows][:, columns], A[rows][:, columns]
        inner = HessenbergPencil.recognise(Blocks(E, A, blocks.manager, *filled(E)))
        return cls(blocks, solved, factor, inner) if inner and inner.index == 2 else None

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        given, sought = int(transposed), int(not transposed)
        into, back = (self._from.T, self._into.T) if transposed else (self._into, self._from)
        load, own = X[self._rest[given]], X[self._solved[given]]
        if (constraints := load * ~self._dynamic[given]).any():
            own = own - back @ self._inner.solve_infinite(constraints, transposed)
        w = self._factor.solve(own, transposed=transposed) if own.any() else own
        solution = np.empty(X.shape, dtype=X.dtype, order="F")
        solution[self._solved[sought]] = w
        solution[self._rest[sought]] = self._inner.solve_infinite(load - into @ w, transposed)
        return solution
