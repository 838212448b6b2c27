"""Symmetry that is hidden by the signs of the equations, or by powers of two."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from sparsemor._util.arrays import Array, Sparse, is_symmetric
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily

# Tuned: larger factors than 2^±40 would make the scaled matrix harder to solve with than the
# original.
_MAX_EXPONENT = 40


def symmetrised(family: MatrixFamily) -> tuple[MatrixFamily, Array | None]:
    """The family with its hidden symmetry uncovered, and the row factors that did it, if any."""
    rows = None if family.symmetric or family.is_complex else symmetrising_rows(family.terms)
    if rows is not None:
        family = MatrixFamily([sp.diags_array(rows) @ term for term in family.terms])
    return family, rows


class RowScaledFactor(Factor):
    """Solves with M through a factor of diag(rows)·M."""

    def __init__(self, factor: Factor, rows: Array) -> None:
        self._factor, self._rows, self.direct = factor, rows, factor.direct
        self.definite = factor.definite

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        if transposed:
            solution = self._factor.solve(rhs, transposed=True, tolerance=tolerance)
            return np.asarray(self._rows * solution)
        return self._factor.solve(self._rows * rhs, tolerance=tolerance)


def symmetrising_rows(terms: Sequence[Sparse]) -> Array | None:
    """Row factors ±2^k that make every term symmetric, or None. Such factors round nothing."""
    size = terms[0].shape[0]
    graph = sp.csr_array((size, size))
    for term in terms:
        mirror = sp.csr_array(term.T)
        if not np.array_equal(mirror.indices, term.indices) or not np.array_equal(
            mirror.indptr, term.indptr
        ):
            return None
        fractions, exponents = np.frexp(mirror.data / term.data)
        if (np.abs(np.abs(fractions) - 0.75) < 0.25 - 1e-14).any():
            return None
        # Entry (i, j) becomes d_i / d_j.
        ratios = np.ldexp(np.round(2 * fractions) / 2, exponents)
        edges = sp.csr_array((ratios, term.indices, term.indptr), shape=term.shape)
        graph = graph + edges - edges.multiply(graph != 0)
    rows = along_tree(graph)
    limit = 2.0**_MAX_EXPONENT
    if not ((np.abs(rows) <= limit) & (np.abs(rows) >= 1 / limit)).all():
        return None
    if not all(is_symmetric(sp.diags_array(rows) @ term) for term in terms):
        return None
    return rows


def along_tree(graph: Sparse) -> Array:
    """Multiply the edge ratios from a root of each component down to every node."""
    size = graph.shape[0]
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    links = sp.csr_array((np.ones(len(roots)), roots, [0, len(roots)]), shape=(1, size + 1))
    joined = sp.vstack([sp.hstack([graph, sp.csr_array((size, 1))]), links], format="csr")
    parents = breadth_first_order(joined, size)[1][:size]
    parents[roots] = roots
    rows = np.asarray(graph[np.arange(size), parents]).ravel()
    rows[roots] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        while not np.array_equal(grandparents := parents[parents], parents):
            rows, parents = rows * rows[parents], grandparents
    return rows
