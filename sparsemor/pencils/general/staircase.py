"""Small pencils of any index, split by a sequence of rank decisions."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, Sparse, frobenius, random_block, spectral_norm
from sparsemor.errors import StructureError
from sparsemor.pencils.preprocess.scaling import ROUNDED_FORM
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.manager import SolverManager

# Tuned: singular values of the equilibrated E up to this fraction of the largest may be rounding
# errors. Among them, the cut is made at the widest gap.
_DOUBTFUL = 1e-9
# Tuned: a relative singular value that is rounding error beyond doubt.
_SURELY_ZERO = 20 * EPS
# Tuned: the least ratio of two singular values that settles a rank.
_CLEAR_GAP = 1e3
# Tuned: what rounding alone leaves of a zero, in the first sweep and in the later ones.
_FIRST_NOISE, _LATER_NOISE = 50 * EPS, 1e-12
# Derived: null vectors that are accurate to 1e-12 leave this fraction of ε‖E‖ in lᵀE r.
_SECOND_ORDER = 1e-8


class StaircasePencil(SplitPencil):
    """With bases T and L of the right and left infinite subspaces, S = T (LᵀA T)⁻¹ Lᵀ.

    If `strict`, only what rounding can explain counts as zero. Otherwise `doubtful` says whether
    more was taken as zero.
    """

    structure = "general (dense staircase)"
    is_dense = True

    def __init__(self, E: Sparse, A: Sparse, manager: SolverManager, strict: bool = False) -> None:
        super().__init__(E, A, manager)
        manager.require(80 * self.size**2, "the dense staircase form")
        dense_E, dense_A = E.toarray(), A.toarray()
        (self._right,), widths, self.doubtful = infinite_subspaces(
            [dense_E], [dense_A], strict=strict
        )
        # The transposed pencil has the same Jordan structure, so the decisions are made once.
        (self._left,) = infinite_subspaces([dense_E.T], [dense_A.T], widths)[0]
        if self.doubtful or (widths and not self._drops_only_rounding(dense_E, widths[0][0])):
            self._rank_decision = "small singular values of E taken as zero"
        self.index, self.finite_size = len(widths), self.size - self._right.shape[1]
        self._core = la.lu_factor(self._left.T @ dense_A @ self._right)
        probe = random_block(self.size, 3)
        expected = self.apply_E(self.project_right(probe))
        defect = self.project_left(self.apply_E(probe)) - expected
        scale = frobenius(expected) + frobenius(self.apply_E(probe)) + 1e-300
        self.accuracy = max(frobenius(defect) / scale, 10 * EPS)

    def _drops_only_rounding(self, E: Array, nullity: int) -> bool:
        """An error in the null vectors enters lᵀE r squared, so that is sharper than the SVD."""
        left, right = self._left[:, :nullity], self._right[:, :nullity]
        terms = frobenius(np.abs(left).T @ np.abs(E) @ np.abs(right))
        return frobenius(left.T @ E @ right) <= ROUNDED_FORM * (
            terms + _SECOND_ORDER * frobenius(E)
        )

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        inner, outer = (self._right, self._left) if transposed else (self._left, self._right)
        return np.asarray(outer @ la.lu_solve(self._core, inner.T @ X, trans=int(transposed)))


def infinite_subspaces(
    E: list[Array], A: list[Array], widths: list[list[int]] | None = None, strict: bool = False
) -> tuple[list[Array], list[list[int]], bool]:
    """Deflate the null space of E, then that of what is left of E, until none is left.

    The lists are the steps of E[k] x[k+1] = A[k] x[k]; a time-invariant pencil has one. Returns a
    basis of the infinite subspace of each step, how many directions each sweep gave it, and
    whether any of them was more than rounding. Given `widths`, no rank decision is made.
    """
    E, A, steps = list(E), list(A), range(len(A))
    scale_E, scale_A = (max(map(spectral_norm, matrices)) for matrices in (E, A))
    scale_E = max(scale_E, scale_A) if len(steps) > 1 else scale_E or 1.0
    remaining = [np.eye(M.shape[1]) for M in A]
    found = [[M[:, :0]] for M in remaining]
    decided: list[list[int]] = []
    doubtful, noise, least_kept = False, _FIRST_NOISE, 1.0
    while widths is None or len(decided) < len(widths):
        factored = [la.svd(E[k - 1])[1:] for k in steps]
        if widths is None:
            values = [np.pad(s, (0, len(Vt) - len(s))) / scale_E for s, Vt in factored]
            counts = [_nullity(s, noise if strict else _DOUBTFUL) for s in values]
            doubtful |= any(counts[k] > np.count_nonzero(values[k] <= noise) for k in steps)
            kept = (
                s[: len(s) - count].min(initial=1.0)
                for s, count in zip(values, counts, strict=True)
            )
            least_kept = min(least_kept, *kept)  # what one sweep has kept, the next must not drop
            noise = max(_FIRST_NOISE, min(_LATER_NOISE, least_kept / 10))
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
    return [np.hstack(blocks) for blocks in found], decided, doubtful


def _nullity(values: Array, doubtful: float) -> int:
    """How many of these descending relative singular values are zero."""
    padded = np.concatenate([[1.0], np.maximum(values, EPS)])
    gaps = np.where(padded[1:] <= doubtful, padded[:-1] / padded[1:], 0)
    surely = int(np.count_nonzero(values <= _SURELY_ZERO))
    if gaps.max(initial=0) < _CLEAR_GAP:
        return surely
    return max(surely, len(values) - int(np.argmax(gaps)))
