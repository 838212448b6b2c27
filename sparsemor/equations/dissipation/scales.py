"""Guesses at the row scales D that make D E symmetric and −(D A + AᵀD) definite.

Nothing rests on a guess: each one is tested afterwards.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from sparsemor.arrays import Array, Sparse, is_diagonal
from sparsemor.solvers.symmetry import along_tree

# Scales that spread further may hide convection, and then weigh the residual very unevenly.
_EVEN = 256.0

#: Solves with A, or with its transpose.
Solve = Callable[[Array, bool], Array]


def guesses(E: Sparse, A: Sparse, given: Array, solve: Solve) -> Iterator[Array]:
    """The most natural first. `given` leads back to the scales that the user's rows had."""
    yield _signed(E, A, given)
    mirrored = _signed(E, A, _mirroring(E, A))
    is_even = np.abs(mirrored).max() <= _EVEN * np.abs(mirrored).min()
    if is_even:
        yield mirrored
    if is_diagonal(E) and A.diagonal().all():
        yield _signed(E, A, _balancing_flows(A, solve))
    if not is_even:
        yield mirrored


def _signed(E: Sparse, A: Sparse, sizes: Array) -> Array:
    """A row stores energy or loses it; one that does neither must mirror its multiplier."""
    mass, loss = E.diagonal(), -A.diagonal()
    scales = sizes * np.sign(np.where(mass != 0, mass, loss))
    if (constraints := np.flatnonzero(scales == 0)).size:
        rows, columns = A[constraints], sp.csr_array(A[:, constraints].T)
        squares = rows.multiply(rows) @ (scales != 0)
        fitted = -(rows.multiply(columns) @ scales) / np.where(squares > 0, squares, 1.0)
        scales[constraints] = np.where(fitted != 0, fitted, 1.0)
    return np.asarray(scales)


def _mirroring(E: Sparse, A: Sparse) -> Array:
    """Scales that give an entry the size of its mirror image, along a tree of the surest pairs."""
    ratios, doubts = sp.csr_array(A.shape), sp.csr_array(A.shape)
    passive = (A.diagonal() == 0) & (E.diagonal() == 0)
    for matrix in (E, A):
        pairs = sp.coo_array(abs(matrix.T).multiply(abs(matrix).power(-1.0)))
        pairs = sp.coo_array(pairs - pairs.multiply(ratios != 0))
        ends, (rows, columns) = pairs.coords, pairs.coords
        # A small entry may be what cancellation has left, so the large ones come first.
        strength = (
            np.abs(np.asarray(matrix[rows, columns])) * np.sqrt(pairs.data) if pairs.nnz else 0
        )
        rank = 0 if matrix is E else np.where(passive[rows] | passive[columns], 1e3, 2e3)
        doubt = rank + 500 - np.log(strength + 1e-200) + 0 * pairs.data
        ratios, doubts = ratios + pairs, doubts + sp.csr_array((doubt, ends), shape=A.shape)
    tree = minimum_spanning_tree(sp.triu(doubts, 1))
    with np.errstate(all="ignore"):
        return along_tree(sp.csr_array(ratios.multiply((tree + tree.T) != 0)))


def _balancing_flows(A: Sparse, solve: Solve) -> Array:
    """For an M-matrix, y/x with −A x = −Aᵀy = 1 makes the symmetric part an M-matrix too."""
    own = np.sign(A.diagonal())
    links = sp.csr_array((sp.diags_array(-own) @ A).sign())
    links = sp.csr_array((links + links.T).sign())
    links.setdiag(0)
    links.eliminate_zeros()
    signs = along_tree(links)[:, None]  # of the states, so that neighbours feed each other
    with np.errstate(all="ignore"):
        return np.asarray(np.abs(solve(signs, True) / solve(own[:, None] * signs, False))[:, 0])
