"""Small pencils of any index, split by a sequence of rank decisions."""

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, Sparse, frobenius, random_block, spectral_norm
from sparsemor.errors import StructureError
from sparsemor.pencils.matrices import SplitPencil
from sparsemor.solvers.manager import SolverManager

# Singular values of the equilibrated E up to this share of the largest may be rounding errors.
# Among them, the cut is made at the widest gap.
_DOUBTFUL = 1e-9
_SURELY_ZERO = 20 * EPS
_CLEAR_GAP = 1e3


class StaircasePencil(SplitPencil):
    """With bases T and L of the right and left infinite subspaces, S = T (LᵀA T)⁻¹ Lᵀ."""

    structure = "general (dense staircase)"

    def __init__(self, E: Sparse, A: Sparse, manager: SolverManager) -> None:
        super().__init__(E, A, manager)
        manager.require(80 * self.size**2, "the dense staircase form")
        dense_E, dense_A = E.toarray(), A.toarray()
        (self._right,), widths = infinite_subspaces([dense_E], [dense_A])
        # The transposed pencil has the same Jordan structure, so the decisions are made once.
        (self._left,), _ = infinite_subspaces([dense_E.T], [dense_A.T], widths)
        self.index, self.finite_size = len(widths), self.size - self._right.shape[1]
        self._core = la.lu_factor(self._left.T @ dense_A @ self._right)
        probe = random_block(self.size, 3)
        expected = self.apply_E(self.project_right(probe))
        defect = self.project_left(self.apply_E(probe)) - expected
        scale = frobenius(expected) + frobenius(self.apply_E(probe)) + 1e-300
        self.accuracy = max(frobenius(defect) / scale, 10 * EPS)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        inner, outer = (self._right, self._left) if transposed else (self._left, self._right)
        return np.asarray(outer @ la.lu_solve(self._core, inner.T @ X, trans=int(transposed)))


def infinite_subspaces(
    E: list[Array], A: list[Array], widths: list[list[int]] | None = None
) -> tuple[list[Array], list[list[int]]]:
    """Deflate the null space of E, then that of what is left of E, until none is left.

    The lists are the steps of E[k] x[k+1] = A[k] x[k]; a time-invariant pencil has one. Returns a
    basis of the infinite subspace of each step, and how many directions each sweep gave it. Given
    `widths`, no rank decision is made.
    """
    E, A, steps = list(E), list(A), range(len(A))
    scale_E, scale_A = (max(map(spectral_norm, matrices)) for matrices in (E, A))
    scale_E = max(scale_E, scale_A) if len(steps) > 1 else scale_E or 1.0
    remaining = [np.eye(M.shape[1]) for M in A]
    found = [[M[:, :0]] for M in remaining]
    decided: list[list[int]] = []
    while widths is None or len(decided) < len(widths):
        factored = [la.svd(E[k - 1])[1:] for k in steps]
        if widths is None:
            counts = [_nullity(np.pad(s, (0, len(Vt) - len(s))) / scale_E) for s, Vt in factored]
            if decided:  # a chain cannot widen
                counts = [min(counts[k], decided[-1][k - 1]) for k in steps]
        else:
            counts = widths[len(decided)]
        if not any(counts):
            break
        decided.append(counts)
        for k, width in zip(steps, counts, strict=True):
            rest, null = np.hsplit(factored[k][1].T, [remaining[k].shape[1] - width])
            Q, R = la.qr(A[k] @ null)
            if width and (width > len(Q) or la.svdvals(R[:width])[-1] <= _SURELY_ZERO * scale_A):
                raise StructureError(
                    "The pencil is too close to a singular one to tell its finite poles from the "
                    "infinite ones. Check the model for redundant equations, or pass projectors."
                )
            found[k].append(remaining[k] @ null)
            remaining[k], E[k - 1] = remaining[k] @ rest, E[k - 1] @ rest
            E[k], A[k] = Q[:, width:].T @ E[k], Q[:, width:].T @ A[k] @ rest
    return [np.hstack(blocks) for blocks in found], decided


def _nullity(values: Array) -> int:
    """How many of these descending relative singular values are zero."""
    padded = np.concatenate([[1.0], np.maximum(values, EPS)])
    gaps = np.where(padded[1:] <= _DOUBTFUL, padded[:-1] / padded[1:], 0)
    surely = int(np.count_nonzero(values <= _SURELY_ZERO))
    if gaps.max(initial=0) < _CLEAR_GAP:
        return surely
    return max(surely, len(values) - int(np.argmax(gaps)))
