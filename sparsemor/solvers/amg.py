"""Krylov solves preconditioned by algebraic multigrid, for factors that would cost too much.

PyAMG builds the transfer operators once. Each term of the family is carried to the coarse grids
with them, so a new shift costs only a sum of sparse matrices on each grid.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse import linalg as krylov

from sparsemor.arrays import EPS, Array, Sparse, frobenius
from sparsemor.errors import NumericalError
from sparsemor.solvers.base import Factor, RealOrComplexFactor, Solver
from sparsemor.solvers.family import MatrixFamily

# Relative residual of a solve that names no tolerance; rounding allows little less.
_TIGHTEST = 1e-12
# A larger residual is not put down to rounding: the matrix is then as good as singular.
_LOOSEST_FLOOR = 1e-6
# A working preconditioner needs a few dozen iterations at most.
_MAX_ITERATIONS = 300
_COARSEST = 300
# Where the diagonal outweighs the rest of every row by this much, smoothing alone is faster than
# a descent to the next grid.
_DOMINANCE = 1.25


class Multigrid(Solver):
    """CG for definite members and BiCGStab for the others, with one V-cycle per iteration."""

    name = "amg"
    direct = False

    @classmethod
    def unsuited(cls, family: MatrixFamily) -> str | None:
        diagonal = family.diagonal(0.0)
        if (diagonal > 0).all() or (diagonal < 0).all():
            return None
        return "multigrid needs a diagonal of one sign, which saddle-point matrices lack"

    @cached_property
    def _grids(self) -> tuple[list[MatrixFamily], list[tuple[Sparse, Sparse]]]:
        import pyamg

        stiffness = self.family.terms[0] * np.sign(self.family.diagonal(0.0)[0])
        if not self.family.symmetric:
            stiffness = sp.csr_array((stiffness + stiffness.T) / 2)
        # Classical coarsening is at its best on M-matrices, aggregation on the others.
        coupling = stiffness.data[stiffness.data > 0].sum() / stiffness.diagonal().sum() - 1
        if coupling < 0.1:
            # On graded meshes, PyAMG's default interpolation divides by zero.
            hierarchy = pyamg.ruge_stuben_solver(
                stiffness,
                strength=("classical", {"theta": 0.25, "norm": "min"}),
                interpolation="direct",
                max_coarse=_COARSEST,
            )
        else:
            hierarchy = pyamg.smoothed_aggregation_solver(
                stiffness, max_coarse=_COARSEST, smooth=("jacobi", {"weighting": "local"})
            )
        families, transfers = [self.family], []
        for level in hierarchy.levels[:-1]:
            up = sp.csr_array(level.P)
            down = sp.csr_array(up.T)
            families.append(type(self.family)([down @ term @ up for term in families[-1].terms]))
            transfers.append((down, up))
        return families, transfers

    def factor(self, shift: complex) -> Factor:
        families, transfers = self._grids
        sign = self.family.definite_sign(shift)
        matrices = []
        for family in families:
            matrices.append(family.whole.at(shift, sign or 1))
            if not np.isfinite(matrices[-1].data).all():
                raise NumericalError("multigrid could not build its coarse grids")
            diagonal = np.abs(matrices[-1].diagonal())
            if (diagonal >= _DOMINANCE * (abs(matrices[-1]).sum(axis=1) - diagonal)).all():
                break
        return _KrylovFactor(matrices, transfers, self.family.symmetric, sign)

    def memory(self, shift: complex) -> int:
        # The grids hold about three times the fine entries, once per term and once per shift.
        return 200 * max(term.nnz for term in self.family.terms)

    def factor_cost(self) -> float:
        return 0.3


class _KrylovFactor(RealOrComplexFactor):
    direct = False
    trusted = True  # every solve checks its own residual

    def __init__(
        self,
        matrices: list[Sparse],
        transfers: list[tuple[Sparse, Sparse]],
        symmetric: bool,
        sign: int,
    ) -> None:
        self.dtype = matrices[0].dtype
        self._transfers, self._symmetric, self._sign = transfers, symmetric, sign
        self._matrices = {False: matrices}
        small = matrices[-1].shape[0] <= _COARSEST
        self._inverse = la.pinv(matrices[-1].toarray()) if small else None

    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        transposed = transposed and not self._symmetric
        if transposed not in self._matrices:
            self._matrices[True] = [sp.csr_array(matrix.T) for matrix in self._matrices[False]]
        solution = np.zeros_like(rhs)
        for j in range(rhs.shape[1]):
            # SciPy's breakdown tests are absolute, so the right-hand side gets norm one.
            if scale := frobenius(rhs[:, j]):
                column = self._iterate(rhs[:, j] / scale, transposed, max(tolerance, _TIGHTEST))
                solution[:, j] = column * (scale * (self._sign or 1))
        return solution

    def _iterate(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        matrix = self._matrices[transposed][0]
        cycle = krylov.LinearOperator(
            matrix.shape, lambda b: self._cycle(0, b, transposed), dtype=self.dtype
        )
        method = krylov.cg if self._sign else krylov.bicgstab
        with np.errstate(all="ignore"):
            x, _ = method(matrix, rhs, rtol=tolerance, maxiter=_MAX_ITERATIONS, M=cycle)
            residual = frobenius(rhs - matrix @ x)
        # The true residual may lag behind the recursive one, but not by orders of magnitude.
        if residual <= max(10 * tolerance, 1e3 * _TIGHTEST):
            return np.asarray(x)
        # With large jumps in the coefficients, rounding leaves more than that after any solver.
        if residual <= min(10 * EPS * frobenius(abs(matrix) @ np.abs(x)), _LOOSEST_FLOOR):
            return np.asarray(x)
        raise NumericalError(f"multigrid stalled at a relative residual of {residual:.1e}")

    def _cycle(self, depth: int, rhs: Array, transposed: bool) -> Array:
        from pyamg.relaxation.relaxation import gauss_seidel

        matrices = self._matrices[transposed]
        matrix, last = matrices[depth], depth == len(matrices) - 1
        if last and self._inverse is not None:
            return np.asarray((self._inverse.T if transposed else self._inverse) @ rhs)
        x = np.zeros_like(rhs)
        gauss_seidel(matrix, x, rhs, sweep="forward")
        if not last:
            down, up = self._transfers[depth]
            x += up @ self._cycle(depth + 1, down @ (rhs - matrix @ x), transposed)
        gauss_seidel(matrix, x, rhs, sweep="backward")
        return x
