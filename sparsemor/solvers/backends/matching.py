"""Steers a weighted matching towards pivots that are safe for a saddle-point matrix.

A matching pairs each constraint with an unknown. On a regular grid all choices weigh the same, so
the search wanders for longer than a factorisation takes; and pairs that close a cycle leave a
subdomain without an outlet, whose block is singular. The pairs of a breadth-first tree have no
cycle. Making their entries a little larger, for the analysis only, settles both.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from sparsemor._util.arrays import Array, Sparse, entry_rows

# Tuned: the factor by which the entries of a safe pivot are favoured.
_PREFERENCE = 1.5


def favour_tree_pivots(matrix: Sparse, constraints: Array) -> Sparse:
    """A copy of the CSR matrix, or of its triangle, with the tree's entries enlarged."""
    size, rows, columns = matrix.shape[0], entry_rows(matrix), matrix.indices
    coupling = (constraints[rows] != constraints[columns]) & (matrix.data != 0)
    edges = sp.csr_array(
        (np.ones(coupling.sum()), (rows[coupling], columns[coupling])), (size + 1,) * 2
    )
    edges = edges + edges.T
    # The tree grows from the unknowns that only one constraint holds: the outlets.
    outlets = np.flatnonzero((np.diff(edges.indptr)[:size] == 1) & ~constraints)
    root = sp.csr_array(
        (np.ones(len(outlets)), (np.full(len(outlets), size), outlets)), edges.shape
    )
    parents = breadth_first_order(edges + root, size)[1][:size]
    partner = np.where(constraints, parents, -1)
    favoured = matrix.copy()
    favoured.data[(partner[rows] == columns) | (partner[columns] == rows)] *= _PREFERENCE
    return favoured
