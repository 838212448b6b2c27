"""Large pencils of any structure, split by a contour integral around the finite poles.

Beyond the largest finite pole, (sE − A)⁻¹ is a Laurent series in s whose constant term is
−A⁻¹(I − P_l). The trapezoid rule on a circle gives that term, with an error that falls like
(largest pole / radius)^nodes. Rounding errors grow with the radius, so it is kept small.
"""

import logging

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import StructureError
from sparsemor.pencils.general.gap import find_reach, projector_error
from sparsemor.pencils.general.nilpotency import nilpotency_index
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager

logger = logging.getLogger(__name__)

# Tuned: circles to try, as (radius over the largest pole, nodes); conjugate symmetry halves the
# number of factorisations. The closer ones suit a high index, where rounding grows fast with the
# radius.
_CIRCLES = ((8.0, 16), (3.0, 28), (1.8, 48))
# Tuned: an error of the projectors at which no further circle is tried.
_GOOD_ACCURACY = 1e-9
# Tuned: projector errors enter the reduced model squared, but its polynomial part directly.
_WORST_ACCURACY = 1e-7


class ContourPencil(SplitPencil):
    """Finds the radius and the index itself, and measures the error of its projectors."""

    structure = "general (contour integral)"
    _rank_decision = "the poles beyond a gap taken as infinite"

    def __init__(
        self, E: Sparse, A: Sparse, manager: SolverManager, reach: tuple[float, float] | None = None
    ) -> None:
        super().__init__(E, A, manager)
        self.index = self.size  # a bound, until the projectors can tell
        fastest, least = reach or find_reach(self)
        best: tuple[float, float, list[Factor]] = (np.inf, 0.0, [])
        for clearance, nodes in _CIRCLES:
            radius = max(clearance * fastest, least)
            angles = np.pi * (2 * np.arange(nodes // 2) + 1) / nodes
            self._factors = [self.factor(-radius * np.exp(1j * angle)) for angle in angles]
            best = min(best, (projector_error(self), radius, self._factors), key=lambda c: c[0])
            if best[0] <= _GOOD_ACCURACY or radius == least:
                break
        self.accuracy, self.radius, self._factors = best
        logger.info("contour of radius %.3g, projector error %.1e", self.radius, self.accuracy)
        if not self.accuracy <= _WORST_ACCURACY:
            raise StructureError(
                f"The spectral projectors of this pencil reach an accuracy of only "
                f"{self.accuracy:.0e} on the sparse algorithm: its fastest poles are too close to "
                "infinity. Use gramians='dense' if it has a few thousand states at most, or pass "
                "projectors."
            )
        self.index = nilpotency_index(self)

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        if np.iscomplexobj(X):
            parts = self.solve_infinite(np.hstack([X.real, X.imag]), transposed)
            return parts[:, : X.shape[1]] + 1j * parts[:, X.shape[1] :]
        total = sum(factor.solve(X, transposed=transposed).real for factor in self._factors)
        return np.asarray(total / len(self._factors))
