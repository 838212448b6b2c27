"""Singular pencils: redundant unknowns that can be pinned, and the rest, which are refused."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor.arrays import Array, Matrix, Sparse, dense, others, random_block
from sparsemor.errors import SingularMatrixError, SingularPencilError, warn
from sparsemor.pencils.scaling import Coordinates, selection, typical_rate
from sparsemor.solvers.conditioning import regular_factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import Role, SolverManager
from sparsemor.system import counted

# The regularisation that lets a singular matrix be factored, and the size of a residual, relative
# to the matrix, that counts as zero.
_PERTURBATION, _NULL = 1e-12, 1e-11
# B and C may meet a null vector this much, relative to their size, from rounding alone.
_ORTHOGONAL = 1e-8
_MAX_NULLITY = 128
_SINGULAR = "The pencil sE − A is singular"


def is_singular(E: Sparse, A: Sparse, manager: SolverManager, role: Role = "probe") -> bool:
    """Whether sE − A is singular at unremarkable points of several magnitudes."""
    rate = typical_rate(E, A)
    return all(
        regular_factor(manager, A - factor * rate * E, role) is None
        for factor in (0.731, 1.9e-3, 57.1)
    )


def pin_null_space(
    E: Sparse, A: Sparse, B: Matrix, C: Matrix, manager: SolverManager
) -> Coordinates:
    """Drop one unknown and one equation for each null vector that E and A have in common.

    The transfer function survives if no input violates the redundant equations and no output
    reads the undetermined unknowns. A pressure that is fixed up to a constant is the usual case.
    """
    right, left = _common_null_space(E, A, manager), _common_null_space(E.T, A.T, manager)
    if not right.shape[1] and not is_singular(E, A, manager, "helper"):
        return Coordinates()  # only the fast solver had failed
    if right.shape[1] == _MAX_NULLITY:
        raise SingularPencilError(
            f"{_SINGULAR}: {_MAX_NULLITY} or more directions of the state occur in no equation, "
            "too many to fix them here. Remove them from the model; a vector potential needs a "
            "gauge."
        )
    if right.shape[1] == 0 or right.shape[1] != left.shape[1]:
        raise SingularPencilError(
            f"{_SINGULAR}: its determinant vanishes for every s, so the model has no transfer "
            "function. Look for missing or repeated equations, and unknowns that occur in none."
        )
    for name, terminals, null, cause, cure in (
        ("Input", B.T, left, "drives equations that are redundant, so they contradict each other",
         "Its entries on those equations must cancel: in a flow, the net inflow must be zero."),
        ("Output", C, right, "reads unknowns that the equations do not determine",
         "Measure a difference, or fix one of them: in a flow, the pressure at one node."),
    ):  # fmt: skip
        overlap = np.abs(dense(terminals @ null)).max(axis=1)
        scale = np.sqrt(np.asarray((terminals**2).sum(axis=1)).ravel())
        if (offending := np.flatnonzero(overlap > _ORTHOGONAL * scale)).size:
            raise SingularPencilError(
                f"{_SINGULAR}, and the transfer function is not defined. {name} {offending[0]} "
                f"(counted from 0) {cause}. {cure}"
            )
    warn(
        f"{_SINGULAR}: {counted(right.shape[1], 'direction')} of the state, such as a constant "
        "pressure, can take any value. No input or output depends on that, so it was fixed."
    )
    return Coordinates(_all_but_pivots(left), _all_but_pivots(right))


def _all_but_pivots(null: Array) -> Sparse:
    pivots = la.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    return selection(len(null), others(len(null), pivots))


def _common_null_space(E: Sparse, A: Sparse, manager: SolverManager) -> Array:
    """Orthonormal x with E x = A x = 0, by inverse iteration on a perturbed shifted matrix."""
    size, rate = A.shape[0], typical_rate(E, A)
    shifted = sp.csr_array(A - 0.731 * rate * E)
    scale = float(np.mean(abs(shifted).sum(axis=1))) or 1.0
    perturbation = _PERTURBATION * scale * (2 + np.tanh(random_block(size, 1)[:, 0]))
    try:
        factor = manager.prepare(
            MatrixFamily([shifted + sp.diags_array(perturbation)]), "probe"
        ).factor()
        width = 2
        while True:
            X = random_block(size, min(width, size))
            # Alternating with the transpose finds singular vectors, whatever the row order.
            for transposed in (False, True, False):
                X = la.qr(factor.solve(X, transposed=transposed), mode="economic")[0]
            for _ in range(2):
                X = la.qr(X - factor.solve(shifted @ X), mode="economic")[0]
            _, values, Vt = la.svd(np.vstack([A @ X, rate * (E @ X)]), full_matrices=False)
            null = values <= _NULL * scale
            if not null.all() or width >= min(size, _MAX_NULLITY):
                return np.asarray(X @ Vt[null].T)
            width *= 4
    except SingularMatrixError:
        return np.zeros((size, 0))
