"""All modes of a symmetric pencil that has only a few unknowns for each port.

Tangential ADI would build more columns than there are unknowns. The modes take the place of its
projection, with no remainder.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, dense
from sparsemor.ports.dissipative import DissipativePencil, StaticParts
from sparsemor.solvers.manager import SolverManager

#: Tuned on RC nets: tangential ADI needs about this many columns for each port, or more.
COLUMNS_PER_PORT = 4


class AllModes:
    error = 0.0

    def __init__(
        self, pencil: DissipativePencil, static: StaticParts, manager: SolverManager
    ) -> None:
        manager.require(40 * len(static.loads) ** 2, "the modes of the model")
        # The loads do not reach the floating parts, so their poles may be moved away from zero.
        floating = pencil.E @ static.null_vectors
        K = dense(pencil.K) + static.slowest * floating @ floating.T
        times, modes = la.eigh(dense(pencil.E), K, overwrite_a=True, overwrite_b=True)
        # Each time constant is known to the rounding of the largest, and a smaller one is left out.
        least, loads = 4 * EPS * times[-1], modes.T @ static.loads
        is_kept = times > least
        self._times, self._modes = times[is_kept], modes[:, is_kept] / np.sqrt(times[is_kept])
        self._ports = loads[is_kept] / np.sqrt(self._times)[:, None]
        changes = np.minimum(least / np.maximum(times, least) + 4 * static.noise, 1.0)
        #: To first order, what that and the rounding of K do to the response.
        self.rounding = float(la.eigvalsh(loads.T * changes @ loads)[-1])

    def projection(self) -> tuple[Array, Array, Array]:
        """The decay rates, the modal ports and the modes."""
        return 1 / self._times, self._ports, self._modes

    def lifted(self, coefficients: Array) -> Array:
        return coefficients
