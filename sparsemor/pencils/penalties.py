"""First-order equations that a penalty such as 1e30 turns into a boundary condition."""

import numpy as np
import scipy.sparse as sp

from sparsemor.arrays import Array, Matrix, Sparse, entry_rows, row_maxima
from sparsemor.pencils.scaling import Coordinates, selection

# Its state is this much faster than the typical one, and its couplings are lost beside it.
_FASTER, _UNCOUPLED = 1e12, 1e-13


def penalties(E: Sparse, A: Sparse) -> Array:
    """A mask of the rows. They must stand beside their unknowns; no scaling changes the test."""
    loss, mass = np.abs(A.diagonal()), np.abs(E.diagonal())
    dynamic = (mass > 0) & (loss > 0)
    rates = loss[dynamic] / mass[dynamic]
    held = np.zeros(len(mass), dtype=bool)
    if not rates.size or rates.max() < _FASTER * rates.min():
        return held
    held[dynamic] = rates > _FASTER * np.quantile(rates, 0.1, method="lower")
    shares = sp.diags_array(1 / np.where(loss > 0, loss, 1e-100)) @ abs(A)
    shares = sp.csr_array(shares.multiply(shares.T))
    shares.data[entry_rows(shares) == shares.indices] = 0
    largest = row_maxima(shares)
    held &= (largest > 0) & (largest < _UNCOUPLED)
    # A state that is fed one way follows that source, however fast it is.
    rows = abs(A[held]).sign()
    one_way = np.diff(sp.csr_array(rows - rows.multiply(A.T.tocsr()[held] != 0)).indptr) > 0
    held[np.flatnonzero(held)[one_way]] = False
    return held


def without_penalties(
    E: Sparse, A: Sparse, B: Matrix, held: Array
) -> tuple[Sparse, Sparse, Coordinates]:
    """Each such row becomes 0 = −x + b u. If no input acts through any, their states go."""
    sizes = np.asarray(abs(B).sum(axis=1)).ravel()
    if not sizes[held].any():
        kept = selection(len(held), np.flatnonzero(~held))
        coordinates = Coordinates(kept, kept)
        return coordinates.matrix(E), coordinates.matrix(A), coordinates
    free, own = sp.diags_array(1.0 * ~held), np.where(held, A.diagonal(), 0.0)
    rows = np.where(held, np.ldexp(1.0, -np.frexp(own)[1]), 1.0)
    coordinates = Coordinates(sp.diags_array(rows, format="csr"))
    E, A = sp.csr_array(free @ E), sp.csr_array(free @ A + sp.diags_array(own))
    return coordinates.matrix(E), coordinates.matrix(A), coordinates
