"""How much the rounding of a model's own entries leaves open."""

from functools import partial

import numpy as np

from sparsemor._util.arrays import EPS, Array, Matrix, frobenius, random_block
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

# Tuned: a reduction rounds each entry many times over.
_ROUNDINGS = 100
_ROUGH = 1e-5  # tuned: a residual that leaves the size of a solution in no doubt


def typical_product(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    """About |A||X| and |E||X|: random signs keep the terms of a product from cancelling."""
    signs = np.sign(random_block(len(X), 3))
    flipped = [np.abs(X) * signs[:, [k]] for k in range(3)]
    A, E = (
        np.max([np.abs(apply(F)) for F in flipped], axis=0)
        for apply in (pencil.apply_A, pencil.apply_E)
    )
    return A, E


def absolute_product(pencil: Pencil, X: Array) -> tuple[Array, Array]:
    """|A||X| and |E||X|, or their typical size if the entries are not known."""
    if (pair := pencil.sparse_pair()) is None:
        return typical_product(pencil, X)
    return abs(pair[1]) @ np.abs(X), abs(pair[0]) @ np.abs(X)


def response_rounding(
    pencil: Pencil,
    B: Matrix,
    C: Matrix,
    point: complex,
    factor: Factor,
    roundings: float = _ROUNDINGS,
) -> float:
    """What changing the last digits of the data can do to G(point); `factor` is of A − point·E.

    It matters at a resonance with next to no damping, whose height double precision cannot fix.
    """
    solve, direction = partial(factor.solve, tolerance=_ROUGH), np.ones((1, 1))
    several = B.shape[1] > 1
    x = solve(B @ (random_block(B.shape[1], 1) if several else direction))
    outputs = (C @ x).conj()
    y = solve(C.T @ (outputs / (np.linalg.norm(outputs) or 1.0)), transposed=True)
    if several:
        inputs = (B.T @ y).conj()
        direction = inputs / (np.linalg.norm(inputs) or 1.0)
        x = solve(B @ direction)
    size_A, size_E = typical_product(pencil, x)
    terms = np.abs(y) * (size_A + abs(point) * size_E + abs(B) @ np.abs(direction))
    return roundings * EPS * float(terms.sum() + frobenius(abs(C) @ np.abs(x)))
