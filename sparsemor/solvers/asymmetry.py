"""Solves with a nearly symmetric matrix, from a factor that has read only its upper triangle.

An assembled matrix is often symmetric only up to the rounding of its rows. Such a difference can
also be real, as a weak gyroscopic coupling is, and then carry the whole response. So it is never
dropped: iterative refinement puts it back wherever it shows in the componentwise backward error.
"""

import numpy as np

from sparsemor._util.arrays import MIRROR_ROUNDING, Array
from sparsemor.errors import NumericalError
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily

# Derived: each step gains the asymmetry times the condition number. Ten steps that each gain a
# digit reach rounding level wherever a solve has any correct digit.
_MAX_REFINEMENTS = 10


class AsymmetryCorrection(Factor):
    """`factor` solves with S, the upper triangle mirrored. The member of the family is S + L."""

    def __init__(self, factor: Factor, family: MatrixFamily, shift: complex) -> None:
        self._factor, self._family, self._shift = factor, family, shift
        self._lower = family.lower_excess(shift)
        self._diagonal = np.abs(family.diagonal(shift))[:, None]
        self.direct, self.trusted, self.definite = factor.direct, factor.trusted, factor.definite

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        lower = self._lower.T if transposed else self._lower
        solution = step = self._factor.solve(rhs)
        for _ in range(_MAX_REFINEMENTS):
            residual = -(lower @ step)
            if self._is_rounding(residual, solution, rhs):
                return solution
            step = self._factor.solve(residual)
            solution = solution + step
        raise NumericalError("the skew part of the matrix is too large for a symmetric factor")

    def _is_rounding(self, residual: Array, solution: Array, rhs: Array) -> bool:
        """The test of Oettli and Prager. The diagonal alone settles it for most rows."""
        sizes, excess = np.abs(solution), np.abs(residual) / MIRROR_ROUNDING - np.abs(rhs)
        rows = np.flatnonzero((excess > self._diagonal * sizes).any(axis=1))
        terms = sum(
            abs(self._family.weight(k, self._shift)) * (abs(term[rows]) @ sizes)
            for k, term in enumerate(self._family.terms)
        )
        return not (excess[rows] > terms).any()
