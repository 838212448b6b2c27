"""Large pencils of any structure, split by a contour integral around the finite poles.

Beyond the largest finite pole, (sE − A)⁻¹ is a Laurent series in s whose constant term is
−A⁻¹(I − P_l). The trapezoid rule on a circle gives that term, with an error that falls like
(largest pole / radius)^nodes. Rounding errors grow with the radius, so it is kept small.
"""

import logging

import numpy as np

from sparsemor.arrays import EPS, Array, Sparse, frobenius, random_block
from sparsemor.errors import SingularMatrixError, StructureError
from sparsemor.pencils.matrices import SplitPencil
from sparsemor.pencils.nilpotency import nilpotency_index
from sparsemor.pencils.scaling import typical_rate
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager

logger = logging.getLogger(__name__)

# Circles to try, as (radius over the largest pole, nodes); conjugate symmetry halves the number of
# factorisations. The closer ones suit a high index, where rounding grows fast with the radius.
_CIRCLES = ((8.0, 16), (3.0, 28), (1.8, 48))
_GOOD_ACCURACY = 1e-9
# The scan for poles ends where solves keep fewer digits than this, or after so many decades.
_NOISY_SOLVE, _DECADES = 1e-4, 13
# Projector errors enter the reduced model squared, but its polynomial part directly.
_WORST_ACCURACY = 1e-7


class ContourPencil(SplitPencil):
    """Finds the radius and the index itself, and measures the error of its projectors."""

    structure = "general (contour integral)"

    def __init__(self, E: Sparse, A: Sparse, manager: SolverManager) -> None:
        super().__init__(E, A, manager)
        self.index = self.size  # a bound, until the projectors can tell
        reach, least = self._find_reach()
        best: tuple[float, float, list[Factor]] = (np.inf, 0.0, [])
        for clearance, nodes in _CIRCLES:
            radius = max(clearance * reach, least)
            angles = np.pi * (2 * np.arange(nodes // 2) + 1) / nodes
            self._factors = [self.factor(-radius * np.exp(1j * angle)) for angle in angles]
            best = min(best, (self._projector_error(), radius, self._factors), key=lambda c: c[0])
            if best[0] <= _GOOD_ACCURACY or radius == least:
                break
        self.accuracy, self.radius, self._factors = best
        logger.info("contour of radius %.3g, projector error %.1e", self.radius, self.accuracy)
        if not self.accuracy <= _WORST_ACCURACY:
            raise StructureError(
                f"The spectral projectors of this pencil reach an accuracy of only "
                f"{self.accuracy:.0e} on the sparse path: its fastest poles are too close to "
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

    def _find_reach(self) -> tuple[float, float]:
        """Walk out along the real axis, and stop behind the last poles that can be resolved.

        Returns their magnitude, and the least radius at which E counts beside A.
        """
        start = typical_rate(self.E, self.A)
        reach, inside_gap, point = None, False, 1.37 * start
        while point < start * 10.0**_DECADES:
            try:
                factor = self.factor(-point)
                if self._solve_error(factor, point) > _NOISY_SOLVE:
                    break
                nearness = self._nearness(factor, point)
            except SingularMatrixError:
                break
            logger.debug("nearest poles at %.3g: %.1e", point, nearness)
            if nearness > 0.1:
                inside_gap = False
            elif not inside_gap:
                reach, inside_gap = nearness * point / (1 - nearness) ** 2, True
            point *= float(np.clip(0.01 / max(nearness, 1e-300), 5, 1e3))  # no pole is nearer
        if reach is None:
            raise StructureError(
                "No gap separates the finite poles of this pencil from the infinite ones in "
                "double precision. Use gramians='dense' if it has a few thousand states at most, "
                "or pass projectors."
            )
        return float(reach), start

    def _solve_error(self, factor: Factor, point: float) -> float:
        """The relative size of one refinement step."""
        rhs = self.apply_E(random_block(self.size, 1))
        x = factor.solve(rhs)
        correction = factor.solve(rhs - self.apply_A(x) + point * self.apply_E(x))
        return frobenius(correction) / (frobenius(x) + 1e-300)

    def _nearness(self, factor: Factor, point: float) -> float:
        """About max |λ|/s over the poles below s, or max s/|λ| over those above it.

        This is the spectral radius of K(I − K) with K = s(sE − A)⁻¹E, whose eigenvalues are
        −sλ/(s − λ)² for finite λ, and which is nilpotent on the infinite part.
        """
        x, growth = random_block(self.size, 1), []
        for _ in range(12):
            y = -point * factor.solve(self.apply_E(x))
            y = y + point * factor.solve(self.apply_E(y))
            growth.append(frobenius(y) / frobenius(x))
            if growth[-1] == 0:
                return 0.0
            x = y / frobenius(y)
        return float(np.exp(np.mean(np.log(growth[-6:]))))

    def _projector_error(self) -> float:
        errors = [10 * EPS]
        for view in (self, self.T):
            probe = random_block(self.size, 2)
            once = view.project_left(probe)
            scale = frobenius(once) + frobenius(probe)
            errors.append(frobenius(view.project_left(once) - once) / scale)
        return max(errors)
