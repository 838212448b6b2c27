"""Sets the weights of a generalised plant apart from its large core, so that they stay exact.

A slow weight has a Hankel singular value that would dwarf those of the plant. Its states form small
strongly connected components of the graph of A, since no signal comes back to them.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import EPS, Array, dense
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System


def split(plant: System, most: int) -> tuple[System, StandardModel]:
    """The core, and a model of at most so many states around it.

    That model leads from the plant's inputs and the core's outputs to the plant's outputs and the
    core's inputs.
    """
    (p, m), zeros = plant.D.shape, np.zeros
    through = np.block([[zeros((p, m)), np.eye(p)], [np.eye(m), zeros((m, p))]])
    whole = plant, StandardModel(zeros((0, 0)), zeros((0, m + p)), zeros((p + m, 0)), through)
    if plant.mechanical is not None or plant._operators:
        return whole
    E, A = sp.csr_array(plant.E), sp.csr_array(plant.A)
    parts = connected_components(abs(A) + abs(E) + abs(E.T), connection="strong")[1]
    is_regular = (
        np.bincount(parts, np.diff(E.indptr) != 1) + np.bincount(parts, E.diagonal() == 0) == 0
    )
    is_small = (is_regular & (np.bincount(parts) <= most))[parts]
    is_small &= is_small.sum() <= most
    small, large = np.flatnonzero(is_small), np.flatnonzero(~is_small)
    B, C = dense(plant.B), dense(plant.C)
    inputs, right = _independent(np.hstack([B[large], A[large][:, small].toarray()]))
    outputs, left = _independent(np.vstack([C[:, large], A[small][:, large].toarray()]).T)
    if not (inputs.size and outputs.size):
        return whole
    core = System(A[large][:, large], inputs, outputs.T, None, E[large][:, large], plant.dt)
    masses, left = E.diagonal()[small, None], left.T
    return core, StandardModel(
        A[small][:, small].toarray() / masses,
        np.hstack([B[small], left[p:]]) / masses,
        np.vstack([C[:, small], right[:, m:]]),
        np.block([[plant.D, left[:p]], [right[:, :m], zeros((len(right), left.shape[1]))]]),
    )


def _independent(X: Array) -> tuple[Array, Array]:
    """Some columns U of X, and the R with X = U R to within rounding."""
    norms = la.norm(X, axis=0)
    triangle, order = la.qr(X / np.where(norms > 0, norms, 1), mode="economic", pivoting=True)[1:]
    # Derived: the triangle has errors of a few ε in each column, times the root of its length.
    rank = int((np.abs(triangle.diagonal()) > 4 * EPS * np.sqrt(len(X))).sum())
    R = np.zeros((rank, X.shape[1]))
    R[:, order] = la.solve_triangular(triangle[:rank, :rank], triangle[:rank]) if rank else 0
    return X[:, order[:rank]], R * norms / norms[order[:rank], None]
