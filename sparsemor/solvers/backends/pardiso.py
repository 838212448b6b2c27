"""PARDISO: real and complex; definite, indefinite and nonsymmetric."""

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import SingularMatrixError
from sparsemor.solvers.backends import mkl
from sparsemor.solvers.backends.matching import favour_tree_pivots
from sparsemor.solvers.base import Factor, RealOrComplexFactor, Solver, cost_from_counts
from sparsemor.solvers.family import MatrixFamily

DEFINITE, INDEFINITE, COMPLEX_SYMMETRIC, GENERAL, COMPLEX_GENERAL = 2, -2, 6, 11, 13
# Tuned: outside the two-level variant, a block solve's set-up costs more than this many single
# solves.
_FEW_COLUMNS = 3
# Tuned: from this many kilobytes on, an idle handle of another type is not worth its memory.
_LARGE_HANDLE = 2**18
# Tuned: a diagonal entry below this fraction of its row's largest is no safe pivot without
# matching.
_WEAK_PIVOT = 0.01


class Pardiso(Solver):
    """Keeps analysed handles, and lends one to each factor for as long as that lives."""

    name, alternatives = "pardiso", 2
    reads_one_triangle = True

    def __init__(self, family: MatrixFamily) -> None:
        super().__init__(family)
        self._idle: dict[tuple[int, bool], mkl.Handle] = {}
        # Without this, the collector could finalise a handle along with the factor that returns it.
        self._lent: set[mkl.Handle] = set()
        self._maybe_definite = True
        self._entries = 0.0

    @classmethod
    def missing(cls) -> str | None:
        return None if mkl.library() else "the mkl package, which exists for x86-64 only"

    def factor(self, shift: complex) -> Factor:
        kind, matrix, sign = self._member(shift)
        handle = self._idle.pop(kind, None) or self._analyse(kind, matrix)
        if self._idle and handle.settings[15:17].sum() > _LARGE_HANDLE:
            self.release()
        try:
            handle.factor(matrix.data)
        except SingularMatrixError:
            if kind[0] != DEFINITE:
                raise
            self._maybe_definite = False
            return self.factor(shift)
        if sibling := handle.sibling():
            self._idle[kind] = sibling
        return _PardisoFactor(self._idle, self._lent, kind, handle, matrix.dtype, sign)

    def memory(self, shift: complex) -> int:
        kind, matrix, _ = self._member(shift)
        if kind not in self._idle:
            self._idle[kind] = self._analyse(kind, matrix)
        analysis, permanent, numeric = self._idle[kind].settings[14:17]
        return 1024 * int(max(analysis, permanent + numeric))

    def factor_cost(self) -> float:
        return cost_from_counts(self.family, self._entries, flops_per_entry=70)

    def release(self) -> None:
        self._idle.clear()
        mkl.free_buffers()

    def _member(self, shift: complex) -> tuple[tuple[int, bool], Sparse, int]:
        """The matrix type, whether it needs matching, the stored matrix, and its sign."""
        family = self.family
        sign = family.definite_sign(shift) if self._maybe_definite else 0
        if sign:
            return (DEFINITE, False), family.upper.at(shift, sign), sign
        is_complex = isinstance(shift, complex)
        if family.symmetric:
            matrix = family.upper.at(shift)
            matrix_type = COMPLEX_SYMMETRIC if is_complex else INDEFINITE
        else:
            matrix = family.whole.at(shift)
            matrix_type = COMPLEX_GENERAL if is_complex else GENERAL
        matching = self.failures > 1 if self.failures else family.has_weak_pivot(shift, _WEAK_PIVOT)
        return (matrix_type, matching), matrix, 1

    def _analyse(self, kind: tuple[int, bool], matrix: Sparse) -> mkl.Handle:
        matrix_type, matching = kind
        general = matrix_type in (GENERAL, COMPLEX_GENERAL)
        # The two-level variant is faster, but before MKL 2026.2 a handle's second factor is wrong.
        two_level = mkl.version() >= (2026, 2)
        # On a plane mesh, minimum degree fills no more than dissection, in a third of the time.
        quick = self.is_brief and matrix_type == DEFINITE and self.family.planar
        settings = {
            0: 1,  # no defaults
            1: 0 if quick else 3,  # parallel METIS, which the two-level variant needs
            9: 8 if matching or self.failures else 13,  # perturb pivots below 10^-this
            10: matching,  # scaling
            12: matching,
            17: -1,  # count the factor's entries
            20: 1,  # Bunch-Kaufman pivots
            23: two_level and not (matching or quick),
            34: 1,  # indices start at 0
        }
        if matching:
            matrix = favour_tree_pivots(matrix, matrix.diagonal() == 0)
        # Matching depends on the values, so such an analysis is not shared.
        slots = self.family.held if two_level and not (matching or self.failures) else 1
        handle = mkl.Handle(matrix_type, settings, matrix, slots)
        self._entries = float(handle.settings[17]) / (2 if general else 1)
        return handle


class _PardisoFactor(RealOrComplexFactor):
    def __init__(
        self,
        idle: dict[tuple[int, bool], mkl.Handle],
        lent: set[mkl.Handle],
        kind: tuple[int, bool],
        handle: mkl.Handle,
        dtype: np.dtype,
        sign: int,
    ) -> None:
        self._idle, self._kind, self._handle, self._sign = idle, kind, handle, sign
        self.dtype, self._lent = dtype, lent
        lent.add(handle)
        self.trusted = self.definite = kind[0] == DEFINITE
        perturbed, negative = handle.settings[[13, 22]]
        if kind[0] == INDEFINITE and not perturbed:
            self.negative_pivots = int(negative)

    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        transposed = transposed and self._kind[0] in (GENERAL, COMPLEX_GENERAL)
        solution = np.empty_like(rhs, order="F")
        two_level = self._handle.settings[23] != 0
        width = 32 if two_level or rhs.shape[1] > _FEW_COLUMNS else 1
        for start in range(0, rhs.shape[1], width):
            columns = slice(start, start + width)
            self._handle.solve(rhs[:, columns], solution[:, columns], transposed)
        if self._sign < 0:
            np.negative(solution, out=solution)
        return solution

    def __del__(self) -> None:
        self._idle[self._kind] = self._handle
        self._lent.discard(self._handle)
