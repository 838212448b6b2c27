"""The matrices T₀ + p T₁ + p² T₂ + …, held on one sparsity pattern."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from sparsemor._util.arrays import Array, Sparse, entry_rows, lower_excess, row_maxima
from sparsemor.solvers.rigid_modes import RigidModes


class MatrixFamily:
    """A matrix polynomial in the shift. Only the values change from member to member."""

    #: How many members are factored at a time.
    held = 1
    #: For multigrid on a solid, if the caller knows them.
    modes: RigidModes | None = None

    def __init__(self, terms: Sequence[Sparse], symmetric: bool = False) -> None:
        if symmetric:  # the caller has tested that, and accounts for what is left of a skew part
            self._lower_excesses = []
        self.terms = [sp.csr_array(term) for term in terms]
        for term in self.terms:
            term.sum_duplicates()
        self.size: int = self.terms[0].shape[0]
        self.is_complex = any(term.dtype.kind == "c" for term in self.terms)

    def like(self, terms: Sequence[Sparse]) -> "MatrixFamily":
        """The family of these terms under the same weights."""
        return type(self)(terms)

    @cached_property
    def _lower_excesses(self) -> list[Sparse] | None:
        excesses = []
        for term in self.terms:
            if (excess := lower_excess(term)) is None:
                return None
            excesses.append(excess)
        return excesses

    @property
    def symmetric(self) -> bool:
        """Whether every term is symmetric up to the rounding of an assembly."""
        return self._lower_excesses is not None

    @property
    def is_nearly_symmetric(self) -> bool:
        """Whether the family is `symmetric`, but some entry differs from its mirror image."""
        return any(excess.nnz for excess in self._lower_excesses or ())

    def lower_excess(self, shift: complex) -> Sparse:
        """The member at this shift, less its upper triangle mirrored."""
        parts = enumerate(self._lower_excesses or ())
        return sp.csr_array(sum(self.weight(k, shift) * excess for k, excess in parts))

    @cached_property
    def _diagonals(self) -> list[Array]:
        return [term.diagonal() for term in self.terms]

    @cached_property
    def _row_maxima(self) -> list[Array]:
        return [row_maxima(term) for term in self.terms]

    @staticmethod
    def weight(term: int, shift: complex) -> complex:
        """The factor of this term in the member at this shift."""
        return shift**term

    def _sum(self, parts: list[Array], shift: complex) -> Array:
        return np.asarray(sum(w * X for k, X in enumerate(parts) if (w := self.weight(k, shift))))

    def _sum_of_sizes(self, parts: list[Array], shift: complex) -> Array:
        return np.asarray(sum(abs(self.weight(k, shift)) * X for k, X in enumerate(parts)))

    def diagonal(self, shift: complex) -> Array:
        return self._sum(self._diagonals, shift)

    @cached_property
    def _row_sums(self) -> list[Array]:
        return [abs(term) @ np.ones(self.size) for term in self.terms]

    def row_sums(self, shift: complex) -> Array:
        """No less than the sum of the magnitudes in each row of this member."""
        return self._sum_of_sizes(self._row_sums, shift)

    def has_weak_pivot(self, shift: complex, fraction: float) -> bool:
        """Whether a diagonal entry of this member is below this fraction of its row's terms."""
        sizes = self._sum_of_sizes(self._row_maxima, shift)
        return bool((np.abs(self.diagonal(shift)) <= fraction * sizes).any())

    def definite_sign(self, shift: complex) -> int:
        """+1 or −1 if this member may be definite of that sign, else 0."""
        if isinstance(shift, complex) or self.is_complex or not self.symmetric:
            return 0
        diagonal = self.diagonal(shift)
        return int((diagonal > 0).all()) - int((diagonal < 0).all())

    @cached_property
    def whole(self) -> "SharedPattern":
        return SharedPattern(self.terms, self.weight)

    def member(self, shift: complex, sign: int) -> Sparse:
        return self.whole.at(shift, sign)

    @cached_property
    def upper(self) -> "SharedPattern":
        """The upper triangle, which is all that a symmetric factorisation reads."""
        return SharedPattern([_upper_triangle(term) for term in self.terms], self.weight)

    @cached_property
    def separator(self) -> int:
        """An estimate of the largest separator: the widest front of a breadth-first search."""
        graph = max(self.terms, key=lambda term: term.nnz)
        graph, start = abs(graph) if self.is_complex else graph, 0
        for _ in range(2):  # the second search starts from the far end of the first
            order, parents = breadth_first_order(graph, start, directed=True)
            if 2 * len(order) < self.size:  # a decoupled unknown, such as a boundary value
                start = int(np.argmax(np.diff(graph.indptr)))
            else:
                start = int(order[-1])
        position = np.empty(self.size, dtype=np.int64)
        position[order] = np.arange(len(order))
        return int((position[order[1:]] - position[parents[order[1:]]]).max(initial=1))

    @property
    def planar(self) -> bool:
        """Whether the separators are as small as those of a mesh in one or two dimensions."""
        return self.separator**2 <= 16 * self.size

    def predicted_fill(self) -> tuple[float, float]:
        """Entries and operations of one triangular factor, fitted to nested dissection on grids."""
        # A wider front than a solid mesh has comes from a tree-like network, which fills little.
        width = min(float(self.separator), 1.5 * self.size ** (2 / 3))
        stored = sum(term.nnz for term in self.terms) // self.held
        entries = stored + 2 * self.size * np.log2(width + 1) + 14 * width**2
        return min(entries, self.size**2 / 2), min(20 * width**3, self.size**3 / 3)


class MatrixSequence(MatrixFamily):
    """Matrices of one pattern whose factors are all kept. The "shift" k picks number k."""

    def __init__(self, terms: Sequence[Sparse]) -> None:
        super().__init__(terms)
        self.held = len(terms)

    @staticmethod
    def weight(term: int, shift: complex) -> complex:
        return float(term == shift)


class Combinations(MatrixFamily):
    """The sums of some matrices that have been asked for, each by the list of their factors.

    The solvers name a member by a number. Here that is its place in `factors`, plus i if the member
    is complex.
    """

    def __init__(self, terms: Sequence[Sparse], factors: list[Array]) -> None:
        super().__init__(terms)
        self.factors = factors

    def like(self, terms: Sequence[Sparse]) -> MatrixFamily:
        return Combinations(terms, self.factors)

    def named(self, factors: Array) -> complex:
        """The number of the member with these factors."""
        self.factors.append(factors if factors.imag.any() else factors.real)
        return complex(len(self.factors) - 1, factors.imag.any())

    def weight(self, term: int, shift: complex) -> complex:  # type: ignore[override]
        weight: complex = self.factors[int(shift.real)][term].item()
        return weight


class SharedPattern:
    """The union of the terms' patterns and the diagonal, and where each term lies in it."""

    def __init__(self, terms: Sequence[Sparse], weight: Callable[[int, complex], complex]) -> None:
        size, self._weight = terms[0].shape[0], weight
        union = sp.eye_array(size, dtype=bool, format="csr")
        for term in terms:
            marks = np.ones(term.nnz, dtype=bool)
            union = union + sp.csr_array((marks, term.indices, term.indptr), shape=term.shape)
        self.indices, self.indptr, self.shape = union.indices, union.indptr, union.shape
        keys = _keys(union)
        self._parts = [
            (slice(None) if term.nnz == union.nnz else keys.searchsorted(_keys(term)), term.data)
            for term in terms
        ]

    def at(self, shift: complex, sign: int = 1) -> Sparse:
        """The member at this shift, times `sign` (±1); complex if the shift is."""
        values, kind = None, complex if isinstance(shift, complex) else float
        for k, (where, data) in enumerate(self._parts):
            if not (weight := sign * self._weight(k, shift)):
                continue
            if values is None and isinstance(where, slice):
                values = np.multiply(data, weight, dtype=kind)
            else:
                values = np.zeros(len(self.indices), kind) if values is None else values
                values[where] += weight * data
        return sp.csr_array((values, self.indices, self.indptr), shape=self.shape)


def _keys(matrix: Sparse) -> Array:
    return entry_rows(matrix).astype(np.int64) * matrix.shape[1] + matrix.indices


def _upper_triangle(matrix: Sparse) -> Sparse:
    keep = matrix.indices >= entry_rows(matrix)
    before = np.concatenate([[0], np.cumsum(keep)]).astype(matrix.indptr.dtype)
    parts = (matrix.data[keep], matrix.indices[keep], before[matrix.indptr])
    return sp.csr_array(parts, shape=matrix.shape)
