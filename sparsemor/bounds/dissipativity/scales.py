"""Guesses at the row scales D that make D E symmetric and −(D A + AᵀD) definite.

Nothing rests on a guess: each one is tested afterwards.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, is_diagonal
from sparsemor.pencils.preprocess.symmetrisation import symmetrising_rows
from sparsemor.solvers.symmetry import along_tree

# Tuned: scales that spread further may hide convection, and then weigh the residual very unevenly.
_EVEN = 256.0

#: Solves with A, or with its transpose.
Solve = Callable[[Array, bool], Array]


def guesses(E: Sparse, A: Sparse, given: Array, solve: Solve | None) -> Iterator[Array]:
    """The most natural first. `given` leads back to the scales that the user's rows had."""
    yield _signed(E, A, given)
    mirrored = _signed(E, A, symmetrising_rows(E, A))
    is_even = np.abs(mirrored).max() <= _EVEN * np.abs(mirrored).min()
    if is_even:
        yield mirrored
    if solve is not None and is_diagonal(E) and A.diagonal().all():
        yield _signed(E, A, _balancing_flows(A, solve))
    if not is_even:
        yield mirrored


def _signed(E: Sparse, A: Sparse, sizes: Array) -> Array:
    """A row stores energy or loses it; one that does neither must mirror its multiplier."""
    mass, dissipation = E.diagonal(), -A.diagonal()
    scales = sizes * np.sign(np.where(mass != 0, mass, dissipation))
    if (constraints := np.flatnonzero(scales == 0)).size:
        rows, columns = A[constraints], sp.csr_array(A[:, constraints].T)
        squares = rows.multiply(rows) @ (scales != 0)
        fitted = -(rows.multiply(columns) @ scales) / np.where(squares > 0, squares, 1.0)
        scales[constraints] = np.where(fitted != 0, fitted, 1.0)
    return np.asarray(scales)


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
