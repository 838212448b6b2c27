"""A scaling that knows no units at any size: it gives each entry the size of its mirror image.

Sweeps of row and column sums remove rough differences of scale, and leave smooth ones. Along a
tree nothing is left, but convection would then be scaled away too, so the result is judged.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from sparsemor._util.arrays import Array, Matrix, Sparse
from sparsemor.pencils.preprocess.pairing import entry_rate
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, power_scaling
from sparsemor.solvers.symmetry import along_tree

# Tuned: the mean of |log₂| of an entry over its mirror image, in the user's scaling.
_LOPSIDED = 3.0
# Tuned: by how much more the symmetrisation may magnify B and C than the equilibration.
_PREFERENCE = 8.0


def judged_coordinates(E: Sparse, A: Sparse, B: Matrix, C: Matrix) -> Coordinates:
    """Equilibration, unless diagonal symmetrisation is as good for symmetry and for B and C."""
    plain = equilibrate(E, A)
    if plain.right is None or plain.left is None:
        return plain
    order = Coordinates(plain.left.sign())
    paired_E, paired_A = order.matrix(E), order.matrix(A)
    if asymmetry(paired_E, paired_A) < _LOPSIDED:
        return plain
    rows = symmetrising_rows(paired_E, paired_A)
    mass, dissipation = np.abs(paired_E.diagonal()), np.abs(paired_A.diagonal())
    with np.errstate(all="ignore"):
        own = rows * np.where(mass > 0, mass, dissipation / entry_rate(paired_E, paired_A))
        columns = 1 / np.sqrt(np.where(own > 0, own, 1.0))
        if not np.isfinite(np.log(rows * columns)).all():
            return plain
    start = order.then(power_scaling(rows * columns, columns))
    mirrored = start.then(equilibrate(start.matrix(E), start.matrix(A)))
    skews = [asymmetry(c.matrix(E), c.matrix(A)) for c in (mirrored, plain)]
    gains = [abs(c.inputs(B)).max() * abs(c.outputs(C)).max() for c in (mirrored, plain)]
    return mirrored if skews[0] <= skews[1] + 0.2 and gains[0] <= _PREFERENCE * gains[1] else plain


def asymmetry(E: Sparse, A: Sparse) -> float:
    """The mean of |log₂| of an entry over its mirror image, where both are there."""
    parts = (abs(X.T).multiply(abs(X).power(-1.0)).tocoo() for X in (E, A))
    logs = np.concatenate([np.log2(X.data[X.row != X.col] + 1e-300) for X in parts])
    return float(np.abs(logs).mean()) if logs.size else 0.0


def symmetrising_rows(E: Sparse, A: Sparse) -> Array:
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
    graph = sp.triu(doubts, 1, format="csr")
    graph.indices, graph.indptr = sp.safely_cast_index_arrays(graph)  # as SciPy 1.15 needs them
    tree = minimum_spanning_tree(graph)
    with np.errstate(all="ignore"):
        return along_tree(sp.csr_array(ratios.multiply((tree + tree.T) != 0)))
