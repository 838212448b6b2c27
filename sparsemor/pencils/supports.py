"""Degrees of freedom that a penalty on the diagonal holds fixed, such as Abaqus's 1e36."""

import numpy as np
import scipy.sparse as sp

from sparsemor.arrays import Array, Matrix, Sparse, dense, entry_rows

# A support is this much faster than the typical degree of freedom, in squared frequency, and its
# couplings are lost beside its own entry.
_FASTER, _UNCOUPLED = 1e12, 1e-13


def supports(M: Sparse, K: Sparse, B: Matrix, C: Matrix) -> Array:
    """A mask of them. None is taken out if a terminal acts through its penalty."""
    held, stiffness = penalised(M, K), np.abs(K.diagonal())
    for terminals in (B, C.T) if held.any() else ():
        sizes = dense(abs(terminals).max(axis=1)).ravel() / np.sqrt(stiffness + 1e-300)
        if sizes[held].max(initial=0) > 1e-6 * sizes[~held].max(initial=0):
            return np.zeros_like(held)
    return held


def penalised(M: Sparse, K: Sparse) -> Array:
    stiffness, mass = np.abs(K.diagonal()), np.abs(M.diagonal())
    massive = (mass > 0) & (stiffness > 0)
    if not massive.any():
        return np.zeros(len(mass), dtype=bool)
    typical = np.quantile(stiffness[massive] / mass[massive], 0.1, method="lower")
    held = stiffness > _FASTER * typical * np.where(mass > 0, mass, np.quantile(mass[massive], 0.1))
    if not held.any():
        return np.asarray(held)
    rows = sp.csr_array(K[held])
    own = np.flatnonzero(held)[entry_rows(rows)]
    shares = (
        rows.data**2 / stiffness[own] / (stiffness[rows.indices] + 1e-300) * (rows.indices != own)
    )
    held[own[shares > _UNCOUPLED]] = False
    return np.asarray(held)
