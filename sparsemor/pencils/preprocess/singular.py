"""Singular pencils: redundant unknowns that can be pinned, and the rest, which are refused."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense, frobenius, others, random_block
from sparsemor.errors import SingularMatrixError, SingularPencilError, counted, warn
from sparsemor.pencils.preprocess.regularity import is_singular
from sparsemor.pencils.preprocess.scaling import CANCELLED, Coordinates, selection, typical_rate
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

# Tuned: the regularisation that lets a singular matrix be factored, and the size of a residual,
# relative to the matrix, that counts as zero.
_PERTURBATION, _NULL = 1e-12, 1e-11
# Tuned: B and C may meet a null vector this much, relative to their size, from rounding alone.
_ORTHOGONAL = 1e-8
_FEW = 8  # null vectors, up to which they are always pinned (tuned)
# Tuned: random vectors leave about one in each null direction, and rounding in any other.
_PRESENT = 0.1
_SINGULAR = "The pencil sE − A is singular"


def pin_null_space(
    E: Sparse, A: Sparse, B: Matrix, C: Matrix, manager: SolverManager, may_stay: bool
) -> Coordinates | None:
    """Drop one unknown and one equation for each null vector that E and A have in common.

    The transfer function survives if no input violates the redundant equations and no output
    reads the undetermined unknowns. A pressure that is fixed up to a constant is the usual case.
    If it `may_stay`, a null space of many dimensions does, and the answer is None.
    """
    # The solves of a redundant pencil raise its diagonal, which must hold all of the null space.
    holds = (A.diagonal() != 0) | (E.diagonal() != 0)
    left, right, is_all = _common_null_spaces(E, A, manager, holds if may_stay else None)
    if not right.shape[1] and not is_singular(E, A, manager, surely=True):
        return Coordinates()  # only the fast solver had failed, or a pole was met
    if right.shape[1] == 0 or right.shape[1] != left.shape[1]:
        raise SingularPencilError(
            f"{_SINGULAR}: its determinant vanishes for every s, so the model has no transfer "
            "function. Look for missing or repeated equations, and unknowns that occur in none."
        )
    for name, terminals, null, cause, cure in (
        ("Input", B.T, left, "drives equations that are redundant, so they contradict each other",
         "Its entries on those equations must cancel: in a flow, the net inflow must be zero, and "
         "a source current must be free of divergence."),
        ("Output", C, right, "reads unknowns that the equations do not determine",
         "Measure a difference, or fix one of them: in a flow, the pressure at one node."),
    ):  # fmt: skip
        if (offending := _meeting(terminals, null)).size:
            raise SingularPencilError(
                f"{_SINGULAR}, and the transfer function is not defined. {name} {offending[0]} "
                f"(counted from 0) {cause}. {cure}"
            )
    if not is_all:
        _warn_of_gauge()
        return None
    warn(
        f"{_SINGULAR}: {counted(right.shape[1], 'direction')} of the state, such as a constant "
        "pressure, can take any value. No input or output depends on that, so it was fixed."
    )
    # The same positions on both sides keep a symmetric pencil so.
    pivots = [la.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]] for null in (left, right)]
    own, shared = (la.svdvals(left[places])[-1] for places in pivots)
    pivots[0] = pivots[int(shared > 1e-2 * own)]
    kept = [selection(len(left), others(len(left), places)) for places in pivots]
    pairs = (E, right), (A, right), (C, right), (E.T, left), (A.T, left), (B.T, left)
    if all(_is_null(matrix, null) for matrix, null in pairs):
        return Coordinates(*kept)
    return Coordinates(
        kept[0], kept[1], rank_decisions=("a nearly free direction of the state fixed",)
    )


def is_free_gauge(null_vectors: Callable[[int], Array], B: Matrix, C: Matrix) -> bool:
    """Whether a symmetric pencil has more than a few null vectors, which B and C miss."""
    Q, R = la.qr(null_vectors(_FEW), mode="economic")
    if la.svdvals(R)[-1] < _PRESENT or _meeting(B.T, Q).size or _meeting(C, Q).size:
        return False
    _warn_of_gauge()
    return True


def _warn_of_gauge() -> None:
    warn(
        f"{_SINGULAR}: many directions of the state, such as the gauge of a vector potential, "
        "can take any value. No input or output depends on them, so they were left open."
    )


def _meeting(terminals: Matrix, null: Array) -> Array:
    """The rows that are not orthogonal to these orthonormal vectors."""
    overlap = np.abs(dense(terminals @ null)).max(axis=1)
    scale = np.sqrt(np.asarray((terminals**2).sum(axis=1)).ravel())
    return np.flatnonzero(overlap > _ORTHOGONAL * scale)


def _is_null(matrix: Matrix, vectors: Array) -> bool:
    """Whether each row annihilates these vectors, to the accuracy that they have."""
    terms = np.asarray(abs(matrix).sum(axis=1)).reshape(-1, 1) * np.abs(vectors).max(axis=0)
    return bool((np.abs(dense(matrix @ vectors)) <= CANCELLED * terms).all())


def _common_null_spaces(
    E: Sparse, A: Sparse, manager: SolverManager, holds: Array | None
) -> tuple[Array, Array, bool]:
    """Orthonormal left and right null vectors, and whether these are all that there are.

    A few are enough if they lie where the diagonal `holds` them.
    """
    size, rate = A.shape[0], typical_rate(E, A)
    shifted = sp.csr_array(A - 0.731 * rate * E)
    scale = float(np.mean(abs(shifted).sum(axis=1))) or 1.0
    perturbation = _PERTURBATION * scale * (2 + np.tanh(random_block(size, 1)[:, 0]))
    perturbation *= np.where(shifted.diagonal() < 0, -1, 1)
    family, width = MatrixFamily([shifted + sp.diags_array(perturbation)]), 2

    def null_vectors(dual: bool) -> Array:
        X, (mass, load, whole) = (
            random_block(size, min(width, size)),
            (M.T if dual else M for M in (E, A, shifted)),
        )
        # Alternating with the transpose finds singular vectors, whatever the row order.
        for transposed in (dual, not dual, dual):
            X = la.qr(factor.solve(X, transposed=transposed), mode="economic")[0]
        for _ in range(2):
            X = la.qr(X - factor.solve(whole @ X, transposed=dual), mode="economic")[0]
        _, values, Vt = la.svd(np.vstack([load @ X, rate * (mass @ X)]), full_matrices=False)
        return np.asarray(X @ Vt[values <= _NULL * scale].T)

    try:
        factor = manager.prepare(family, "probe").factor()
        while (right := null_vectors(False)).shape[1] == width < size:
            if width >= _FEW and holds is not None and frobenius(right[~holds]) < _ORTHOGONAL:
                return null_vectors(True), right, False
            manager.require(100 * 4 * width * size, "the null space that E and A share")
            width *= 4
        return null_vectors(True), right, True
    except SingularMatrixError:
        return np.zeros((size, 0)), np.zeros((size, 0)), True
