"""A row order and row scales under which the states and the dual states of a model are alike."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from sparsemor._util.arrays import Array, Sparse, others
from sparsemor.pencils.preprocess.pairing import filled, pair_rows
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, selection
from sparsemor.pencils.preprocess.symmetrisation import symmetrising_rows

# Tuned on rescaled panels: the binary digits of asymmetry that an equilibration can leave.
_LEFT_OVER = 100


def matching(mass: Sparse) -> Coordinates:
    """The order of the rows that maximises the product of the diagonal of a square mass block.

    No scaling changes that order. It is sought only if the quick pairing leaves a zero there.
    """
    rows, columns = map(np.flatnonzero, filled(mass))
    size = mass.shape[0]
    if len(rows) != len(columns) or mass.diagonal()[columns].all():
        return Coordinates()
    if mass[pair_rows(mass, mass, False)[0]].diagonal()[columns].all():
        return Coordinates()
    costs = sp.csr_array(mass[rows][:, columns])
    # With costs that are no whole numbers, SciPy's algorithm can cycle on rounding errors.
    costs.data = 1 + np.round(4 * np.log2(costs.data.max() / costs.data))
    costs.indices, costs.indptr = sp.safely_cast_index_arrays(costs)
    try:
        first, second = min_weight_full_bipartite_matching(costs)
    except ValueError:  # the block is structurally singular
        return Coordinates()
    order = np.empty(size, dtype=int)
    order[columns[second]], order[others(size, columns)] = rows[first], others(size, rows)
    return Coordinates(selection(size, order))


def symmetrising_logarithms(mass: Sparse, stiffness: Sparse, weight: float) -> Array | None:
    """log₂ of the row scales that give each entry of these magnitudes the size of its mirror image.

    That leaves one scale open for each part that no mirrored pair joins to the others, such as the
    solid and the fluid of an acoustic model. Those scales balance the couplings between the parts,
    in stiffness + weight·mass. The answer is None if the scales spread too far.
    """
    with np.errstate(all="ignore"):
        logarithms = np.log2(symmetrising_rows(mass, stiffness))
        count, parts = connected_components(mass.multiply(mass.T) + stiffness.multiply(stiffness.T))
        logarithms -= (np.bincount(parts, logarithms) / np.bincount(parts))[parts]
    if not np.ptp(logarithms) < _LEFT_OVER:
        return None
    if not 1 < count <= len(parts) // 2:
        return np.asarray(logarithms)
    members, roots = sp.eye_array(count, format="csr")[parts], np.exp2(logarithms / 2)
    whole = sp.diags_array(roots) @ (stiffness / weight + mass) @ sp.diags_array(1 / roots)
    couplings = sp.csr_array(members.T @ whole @ members)
    couplings = couplings - sp.diags_array(couplings.diagonal())
    if not couplings.nnz:
        return np.asarray(logarithms)
    trade = equilibrate(sp.eye_array(count, format="csr"), sp.csr_array(couplings))
    if trade.left is None or trade.right is None:
        return np.asarray(logarithms)
    return np.asarray(logarithms + np.log2(trade.left.diagonal() / trade.right.diagonal())[parts])
