"""The damping matrix that gives every mode one damping ratio."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Matrix, Sparse
from sparsemor._util.scalars import positive_number
from sparsemor.errors import InputError

_DENSE = 1000  # degrees of freedom, up to which the matrix is formed (tuned)


def checked_ratio(ratio: Any, D: Sparse) -> float:
    if not positive_number("damping_ratio", ratio) < 1:
        raise InputError(f"damping_ratio must be below 1, as 0.02 is for 2%, but it is {ratio!r}.")
    if D.nnz:
        raise InputError("The model has a damping matrix already. Leave out the damping ratio.")
    return float(ratio)


def modal_damping(M: Sparse, K: Sparse, G: Sparse, B: Sparse, ratio: float) -> Matrix:
    """Σ 2ζω (Mφ)(Mφ)ᵀ over the modes; empty if the model is too large for that."""
    if any(X.dtype.kind == "c" for X in (M, K, G)):
        raise InputError("A damping ratio needs real M and K. It takes the place of a loss factor.")
    M, K = _without_supported_columns(M, K, B)
    if max(abs(X - X.T).max() / (abs(X).max() or 1.0) for X in (M, K)) > 1e-9:
        raise InputError("A damping ratio needs symmetric M and K, whose modes are real.")
    if M.shape[0] > _DENSE:
        return sp.csr_array(M.shape)
    units = 1 / np.sqrt(np.abs(K.diagonal()) + 1e-300)
    free = units[:, None] * (
        la.null_space(G.toarray() * units) if G.shape[0] else np.eye(len(units))
    )
    mass, stiffness = free.T @ (M @ free), free.T @ (K @ free)
    shift = 1e-8 * np.trace(stiffness) / (np.trace(mass) or 1.0)  # for a free body
    try:
        # The slow modes matter, and those are accurate as the large values of this inverse problem.
        inverse, shapes = la.eigh(mass, stiffness + shift * mass)
    except la.LinAlgError:
        return sp.csr_array(M.shape)
    massive = inverse > 100 * EPS * inverse.max()
    shapes = shapes[:, massive] / np.sqrt(inverse[massive])
    squares = np.einsum("ij,ij->j", shapes, stiffness @ shapes)
    noise = 8 * EPS * np.einsum("ij,ij->j", np.abs(shapes), np.abs(stiffness) @ np.abs(shapes))
    forces = M @ (free @ shapes) * np.where(squares > noise, squares, 0) ** 0.25
    return 2 * ratio * forces @ forces.T


def _without_supported_columns(M: Sparse, K: Sparse, B: Sparse) -> tuple[Sparse, Sparse]:
    """A row with no load and no entry off the diagonal is a support, whose column has no effect."""
    counts = sum(np.diff(X.indptr) - (X.diagonal() != 0) for X in (M, K)) + np.diff(B.indptr)
    free, supported = (sp.diags_array(1.0 * mask) for mask in (counts > 0, counts == 0))
    mass, stiffness = (sp.csr_array(X @ free + supported @ X) for X in (M, K))
    return mass, stiffness
