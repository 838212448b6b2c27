"""Krylov solves preconditioned by algebraic multigrid, for factors that would cost too much.

PyAMG builds the transfer operators once. Each term of the family is carried to the coarse grids
with them, so a new shift costs only a sum of sparse matrices on each grid.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse import linalg as krylov

from sparsemor._util.arrays import EPS, Array, Sparse, frobenius, is_diagonal
from sparsemor.errors import NumericalError
from sparsemor.solvers.backends.coarsening import COARSEST, hierarchy
from sparsemor.solvers.backends.row_blocks import RowBlocks
from sparsemor.solvers.backends.v_cycle import Grid, VCycle
from sparsemor.solvers.base import Factor, RealOrComplexFactor, Solver
from sparsemor.solvers.family import MatrixFamily

# Tuned: relative residual of a solve that names no tolerance; rounding allows little less.
_TIGHTEST = 1e-12
# Tuned: a larger residual is not put down to rounding: the matrix is then as good as singular.
_LOOSEST_FLOOR = 1e-6
# Tuned: a working preconditioner needs a few dozen iterations at most.
_MAX_ITERATIONS, _SINGLE_FRACTION = 300, 6
_RANGE = 1e10  # of a diagonal, within which a cycle is tried in single precision (tuned)
# Tuned: where the diagonal outweighs the rest of every row by this much, smoothing alone is faster
# than a descent to the next grid.
_DOMINANCE = 1.25
# Tuned: Jacobi weights below 2 over the sum of each row's magnitudes keep the cycle definite.
_DAMPING = 1.7


class Multigrid(Solver):
    """CG for definite members and BiCGStab for the others, with one V-cycle per iteration."""

    name = "amg"
    direct = False
    #: Until it has failed, as it does where jumps in the coefficients use up its seven digits.
    allows_single = True

    @classmethod
    def unsuited(cls, family: MatrixFamily) -> str | None:
        diagonal = family.diagonal(0.0)
        if (diagonal > 0).all() or (diagonal < 0).all():
            return None
        return "multigrid needs a diagonal of one sign, which saddle-point matrices lack"

    @cached_property
    def _grids(self) -> tuple[list[MatrixFamily], list[tuple[Sparse, Sparse]]]:
        sign = np.sign(self.family.terms[0].diagonal()[0])
        stiffness = self.family.terms[0] if sign > 0 else -self.family.terms[0]
        if not self.family.symmetric:
            stiffness = sp.csr_array((stiffness + stiffness.T) / 2)
        levels = hierarchy(stiffness, self.family.modes).levels
        families, transfers = [self.family], []
        for fine, coarse in pairwise(levels):
            up, down, terms = sp.csr_array(fine.P), sp.csr_array(fine.R), families[-1].terms
            first = sign * coarse.A if self.family.symmetric else down @ terms[0] @ up
            rest = (_coarsened(term, down, up) for term in terms[1:])
            families.append(self.family.like([first, *rest]))
            transfers.append((down, up))
        return families, transfers

    @cached_property
    def split(self) -> Callable[[Sparse], RowBlocks]:
        return partial(RowBlocks, pool=ThreadPoolExecutor(self.threads), threads=self.threads)

    @cached_property
    def _single_transfers(self) -> list[tuple[Sparse, Sparse]]:
        return [(_single(down), _single(up)) for down, up in self._grids[1]]

    def factor(self, shift: complex) -> Factor:
        return _KrylovFactor(self, shift)

    def cycle(self, shift: complex, sign: int, finest: Sparse) -> VCycle:
        """For `finest`, which is this member times `sign` if it is definite."""
        families, transfers = self._grids
        grids: list[Grid] = []
        sizes = np.abs(self.family.diagonal(shift))
        is_single = self.allows_single and sign and 1 / _RANGE < sizes.min() <= sizes.max() < _RANGE
        for family, pair in zip(
            families, [*(self._single_transfers if is_single else transfers), None], strict=True
        ):
            sums, diagonal = family.row_sums(shift), np.abs(family.diagonal(shift))
            if not np.isfinite(sums).all():
                raise NumericalError("multigrid could not build its coarse grids")
            exact = family.member(shift, sign or 1) if grids else finest
            matrix, weights, moves = _single(exact) if is_single else exact, None, None
            if sign:
                weights = np.minimum(_DAMPING / sums, 1 / diagonal).astype(matrix.dtype)
            if pair is not None and (diagonal < _DOMINANCE * (sums - diagonal)).any():
                moves = self.split(pair[0]), self.split(pair[1])
            grids.append(Grid(self.split(matrix), weights, moves))
            if moves is None:
                break
        return VCycle(grids, la.pinv(exact.toarray()) if family.size <= COARSEST else None)

    def memory(self, shift: complex) -> int:
        # The grids hold about three times the fine entries, once per term and once per shift.
        return 200 * max(term.nnz for term in self.family.terms)

    def factor_cost(self) -> float:
        return 0.3


def _coarsened(term: Sparse, down: Sparse, up: Sparse) -> Sparse:
    """A lumped mass stays lumped, which a preconditioner can afford."""
    if is_diagonal(term):
        return sp.diags_array(abs(down) @ (term @ (abs(up) @ np.ones(up.shape[1]))), format="csr")
    return down @ term @ up


def _single(matrix: Sparse) -> Sparse:
    parts = matrix.data.astype(np.float32), matrix.indices, matrix.indptr
    return sp.csr_array(parts, shape=matrix.shape)


class _KrylovFactor(RealOrComplexFactor):
    direct = False
    trusted = True  # every solve checks its own residual

    def __init__(self, solver: Multigrid, shift: complex) -> None:
        self._solver, self._shift, self._sign = solver, shift, solver.family.definite_sign(shift)
        matrix = solver.family.whole.at(shift, self._sign or 1)
        self.dtype, self._matrices = matrix.dtype, {False: solver.split(matrix)}
        self._cycles = {False: solver.cycle(shift, self._sign, matrix)}

    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        transposed = transposed and not self._solver.family.symmetric
        if transposed not in self._cycles:
            self._cycles[True] = self._cycles[False].transposed(self._solver.split)
            self._matrices[True] = self._cycles[True].grids[0].matrix
        solution = np.zeros_like(rhs)
        for j in range(rhs.shape[1]):
            # SciPy's breakdown tests are absolute, so the right-hand side gets norm one.
            if scale := frobenius(rhs[:, j]):
                column = self._iterate(rhs[:, j] / scale, transposed, max(tolerance, _TIGHTEST))
                solution[:, j] = column * (scale * (self._sign or 1))
        return solution

    def _iterate(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        blocks, cycle = self._matrices[transposed], self._cycles[transposed]
        matrix, method = blocks.matrix, krylov.cg if self._sign else krylov.bicgstab
        operator, inverse = (
            krylov.LinearOperator(matrix.shape, action, dtype=self.dtype)
            for action in (blocks.times, cycle)
        )
        limit = _MAX_ITERATIONS // (_SINGLE_FRACTION if cycle.is_single else 1) or 1
        with np.errstate(all="ignore"):
            x, unfinished = method(operator, rhs, rtol=tolerance, maxiter=limit, M=inverse)
            residual = frobenius(rhs - blocks.times(x))
        if unfinished and cycle.is_single:
            self._solver.allows_single = False
            self._cycles[False] = self._solver.cycle(self._shift, self._sign, matrix)
            return self._iterate(rhs, transposed, tolerance)
        # The true residual may lag behind the recursive one, but not by orders of magnitude.
        if residual <= max(10 * tolerance, 1e3 * _TIGHTEST):
            return np.asarray(x)
        # With large jumps in the coefficients, rounding leaves more than that after any solver.
        if residual <= min(10 * EPS * frobenius(abs(matrix) @ np.abs(x)), _LOOSEST_FLOOR):
            return np.asarray(x)
        raise NumericalError(f"multigrid stalled at a relative residual of {residual:.1e}")
