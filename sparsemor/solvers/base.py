"""The two things that every sparse back end provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.solvers.family import MatrixFamily

# Tuned: what a caller does with each entry of a solution, in entries of a factor that a solve
# streams.
_VECTOR_WORK = 15


class Factor(ABC):
    """A factored matrix M, ready to solve with M and with its transpose."""

    #: False for an iterative solver, whose solves are only as accurate as they are asked to be.
    direct: bool = True
    #: True if the method itself guarantees a small residual, so that none need be checked.
    trusted: bool = False
    #: True if the pivots have shown that M, perhaps with scaled rows, is symmetric and definite.
    definite: bool = False
    #: For a real symmetric M, how many eigenvalues are negative, if the pivots tell.
    negative_pivots: int | None = None

    @abstractmethod
    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        """Solve M X = rhs.

        Parameters
        ----------
        rhs
            A 2-D block, which is not changed.
        transposed
            Solve with Mᵀ, not conjugated.
        tolerance
            A relative residual that the caller would accept.

        Returns
        -------
        ndarray
            X.
        """


class RealOrComplexFactor(Factor):
    """A factor whose back end takes right-hand sides of its own type only."""

    dtype: np.dtype

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        if rhs.dtype.kind == "c" and self.dtype.kind != "c":
            both = self.solve(
                np.hstack([rhs.real, rhs.imag]), transposed=transposed, tolerance=tolerance
            )
            return both[:, : rhs.shape[1]] + 1j * both[:, rhs.shape[1] :]
        rhs = np.asfortranarray(rhs, dtype=self.dtype)
        return self._solve(rhs, transposed, tolerance) if rhs.size else rhs.copy()

    @abstractmethod
    def _solve(self, rhs: Array, transposed: bool, tolerance: float) -> Array:
        """Solve for a column-major block of this factor's type."""


class Solver(ABC):
    """Analyses the pattern of a matrix family once, and factors its members."""

    name: ClassVar[str]
    direct: ClassVar[bool] = True
    #: Whether it reads only the upper triangle of a symmetric family.
    reads_one_triangle: ClassVar[bool] = False
    #: For a distributed solver, the bytes that each rank holds of the latest factor.
    rank_memory: list[int] | None = None
    #: How many attempts at this back end have failed before; it may then pivot in another way.
    failures: int = 0
    #: How many it may start of its own.
    threads: int = 1
    #: Whether few solves are expected, so that a quick analysis matters more than quick solves.
    is_brief: bool = False
    #: How many ways of pivoting it has beside the first.
    alternatives: ClassVar[int] = 1

    def __init__(self, family: MatrixFamily) -> None:
        self.family = family

    @classmethod
    def missing(cls) -> str | None:
        """What must be installed before this back end can run, if anything."""
        return None

    @classmethod
    def unsuited(cls, family: MatrixFamily) -> str | None:
        """Why this back end cannot take these matrices, if it cannot."""
        return None

    @abstractmethod
    def factor(self, shift: complex) -> Factor:
        """Factor the family's member at this shift, or raise a `NumericalError`."""

    @abstractmethod
    def memory(self, shift: complex) -> int:
        """The predicted bytes of one factorisation at this shift."""

    @abstractmethod
    def factor_cost(self) -> float:
        """The work of a factorisation in units of one solve, from operation counts."""

    def release(self) -> None:  # noqa: B027
        """Free what is kept only to make later factorisations faster."""


def cost_from_counts(family: MatrixFamily, entries: float, flops_per_entry: float) -> float:
    """Solves per factorisation, for a triangular factor with so many entries (0 if not known yet).

    A solve streams each entry from memory. A factorisation handles each entry about ten times as
    slowly, and does `flops_per_entry` dense operations in the time a solve spends on one entry.
    On meshes, the operations per entry are about 15 times the entries per row.
    """
    per_row = (entries or family.predicted_fill()[0]) / family.size
    return 3 + (10 + 15 * per_row / flops_per_entry) * per_row / (per_row + _VECTOR_WORK)
