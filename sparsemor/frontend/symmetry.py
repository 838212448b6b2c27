"""Scales of the equations under which a second-order model is symmetric."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import MIRROR_ROUNDING, Array, Sparse, entry_rows
from sparsemor.solvers.symmetry import along_tree

# Tuned on exported stiffness matrices: a skew part of this fraction of the diagonal may be
# rounding. This only proposes the Lanczos algorithm. The effect of that part on the response
# decides.
_SYMMETRY = 1e-12


def skew_part(matrix: Sparse) -> Sparse | None:
    """(X − Xᵀ)/2, without the entries that are rounding; None unless X is nearly symmetric."""
    mirror = sp.csr_array(matrix.T)
    if not (difference := sp.coo_array(matrix - mirror)).nnz:
        return sp.csr_array(matrix.shape)
    rows, columns, gaps = difference.row, difference.col, np.abs(difference.data)
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if (gaps > _SYMMETRY * sizes[rows] * sizes[columns]).any():
        return None
    entries = np.abs(matrix[rows, columns] - difference.data / 2)
    kept = gaps > MIRROR_ROUNDING * entries
    return sp.csr_array(
        (difference.data[kept] / 2, (rows[kept], columns[kept])), shape=matrix.shape
    )


def symmetrising_scales(K: Sparse, M: Sparse) -> Array:
    """Row scales that may make K symmetric, and the masses positive."""
    signs = np.sign(np.where(M.diagonal() != 0, M.diagonal(), 1.0))
    if not K.diagonal().all() or skew_part(sp.csr_array(sp.diags_array(signs) @ K)) is not None:
        return np.asarray(signs)
    # Entries that cancellation has left say nothing about the scales.
    sizes = np.abs(K.diagonal()) + 1e-300
    strength = sp.csr_array(abs(K.multiply(K.T)))
    strength.data /= sizes[entry_rows(strength)] * sizes[strength.indices]
    ratios = sp.csr_array(K.T.multiply(_stored(K.multiply(strength > 1e-8)).power(-1.0)))
    scales = along_tree(ratios)
    scales = np.where(M.diagonal() != 0, np.abs(scales) * signs, scales)
    return np.asarray(scales if np.isfinite(scales).all() and scales.all() else signs)


def _stored(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix
