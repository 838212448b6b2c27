"""Small periodic pencils of any index, split by the periodic staircase at a cost linear in K."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor.errors import SingularPencilError, StructureError
from sparsemor.pencils.general.staircase import infinite_subspaces
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.splitting import Splitting

# Tuned: the sweeps of the equilibration.
_SWEEPS = 10


class DenseSplitting(Splitting):
    structure = "periodic (dense staircase)"
    small = True

    def __init__(self, system: PeriodicData) -> None:
        super().__init__(system)
        K = self.period
        E, A, rows, columns = _equilibrated(system)
        try:
            right, widths, _ = infinite_subspaces(E, A)
            # The dual runs backwards in time: its step j is step −j, with E from the step before.
            dual = [E[-j - 1].T for j in range(K)], [A[-j].T for j in range(K)]
            left = infinite_subspaces(*dual)[0]
            self.depth = len(widths)
            self._forward, self._backward = [], []
            left = [left[-k] for k in range(K)]
            for k in range(K):
                following = (k + 1) % K
                finite_left = _complement(A[k] @ right[k])
                finite_right = _complement(A[following].T @ left[following])
                forward = finite_right @ np.linalg.solve(
                    finite_left.T @ E[k] @ finite_right, finite_left.T
                )
                backward = right[k] @ np.linalg.solve(left[k].T @ A[k] @ right[k], left[k].T)
                self._forward.append(columns[following][:, None] * forward * rows[k])
                self._backward.append(columns[k][:, None] * backward * rows[k])
        except (StructureError, np.linalg.LinAlgError):
            raise SingularPencilError(
                "The periodic pencil is singular, or too close to it: the equations of a period do "
                "not determine its states. Look for missing or repeated equations."
            ) from None

    def forward(self, k: int, load: Array, transposed: bool = False) -> Array:
        return np.asarray((self._forward[k].T if transposed else self._forward[k]) @ load)

    def backward(self, k: int, load: Array, transposed: bool = False) -> Array:
        return np.asarray((self._backward[k].T if transposed else self._backward[k]) @ load)


def _complement(basis: Array) -> Array:
    return np.asarray(la.qr(basis)[0][:, basis.shape[1] :])


def _equilibrated(
    system: PeriodicData,
) -> tuple[list[Array], list[Array], list[Array], list[Array]]:
    """E and A with rows and columns of about unit size, and the powers of two that did it."""
    K = system.period
    E, A = ([dense(M).copy() for M in matrices] for matrices in (system.E, system.A))
    rows, columns = [np.ones(len(M)) for M in A], [np.ones(M.shape[1]) for M in A]

    def step(one: Array, other: Array, axis: int) -> Array:
        norms = np.hypot(np.linalg.norm(one, axis=axis), np.linalg.norm(other, axis=axis))
        return np.asarray(np.exp2(-np.round(np.log2(np.where(norms > 0, norms, 1.0)))))

    for _ in range(_SWEEPS):
        for k in range(K):
            scale = step(E[k], A[k], 1)
            rows[k], E[k], A[k] = rows[k] * scale, E[k] * scale[:, None], A[k] * scale[:, None]
        for k in range(K):
            scale = step(E[k - 1], A[k], 0)
            columns[k], E[k - 1], A[k] = columns[k] * scale, E[k - 1] * scale, A[k] * scale
    return E, A, rows, columns
