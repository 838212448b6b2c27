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
        self._right, widths = _infinite_subspace(dense_E, dense_A)
        # The transposed pencil has the same Jordan structure, so the decisions are made once.
        self._left, _ = _infinite_subspace(dense_E.T, dense_A.T, widths)
        self.index, self.finite_size = len(widths), self.size - sum(widths)
        self._core = la.lu_factor(self._left.T @ dense_A @ self._right)
        probe = random_block(self.size, 3)
        expected = self.apply_E(self.project_right(probe))
        defect = self.project_left(self.apply_E(probe)) - expected
        scale = frobenius(expected) + frobenius(self.apply_E(probe)) + 1e-300
        self.accuracy = max(frobenius(defect) / scale, 10 * EPS)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        inner, outer = (self._right, self._left) if transposed else (self._left, self._right)
        return np.asarray(outer @ la.lu_solve(self._core, inner.T @ X, trans=int(transposed)))


def _infinite_subspace(
    E: Array, A: Array, widths: list[int] | None = None
) -> tuple[Array, list[int]]:
    """Deflate the null space of E, then that of what is left of E, until none is left."""
    remaining = np.eye(len(E))
    found: list[Array] = []
    scale_E, scale_A = spectral_norm(E), spectral_norm(A)
    while len(E) and (widths is None or len(found) < len(widths)):
        _, values, Vt = la.svd(E, lapack_driver="gesvd" if len(E) < 200 else "gesdd")
        if widths is None:
            width = _nullity(values / (scale_E or 1.0))
            width = min(width, found[-1].shape[1]) if found else width
        else:
            width = widths[len(found)]
        if width == 0:
            break
        null, rest = Vt[-width:].T, Vt[:-width].T
        Q, R = la.qr(A @ null)
        if la.svdvals(R[:width])[-1] <= _SURELY_ZERO * scale_A:
            raise StructureError(
                "The pencil is too close to a singular one to tell its finite poles from the "
                "infinite ones. Check the model for redundant equations, or pass projectors."
            )
        found.append(remaining @ null)
        remaining = remaining @ rest
        E, A = Q[:, width:].T @ E @ rest, Q[:, width:].T @ A @ rest
    return np.hstack([remaining[:, :0], *found]), [block.shape[1] for block in found]


def _nullity(values: Array) -> int:
    """How many of these descending relative singular values are zero."""
    padded = np.concatenate([[1.0], np.maximum(values, EPS)])
    gaps = np.where(padded[1:] <= _DOUBTFUL, padded[:-1] / padded[1:], 0)
    surely = int(np.count_nonzero(values <= _SURELY_ZERO))
    if gaps.max() < _CLEAR_GAP:
        return surely
    return max(surely, len(values) - int(np.argmax(gaps)))
