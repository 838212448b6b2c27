"""Puts each equation next to its unknown."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, is_diagonal, others, row_maxima

# Tuned: the most sweeps of the scaling, and the most rounds of the matching.
_SWEEPS, _ROUNDS = 30, 6


def pair_rows(E: Sparse, A: Sparse, first_release: bool) -> tuple[Array, Array]:
    """For each unknown the row to put beside it, and whether E has a strong entry there.

    E's own entries come first. Where they leave doubt, the orders that A suggests are tried too,
    and the one is taken under which the pencil is closest to symmetric in its pattern.
    """
    order, paired = _by_strength(E, A, first_release)
    size, (rows, columns) = len(order), filled(E)
    is_whole = rows.sum() == columns.sum() == paired.sum()
    if first_release or (is_whole and (E.nnz == paired.sum() or (order == np.arange(size)).all())):
        return order, paired
    rate = entry_rate(E, A)
    both = sp.csr_array(abs(A) + rate * abs(E))
    orders = [order, np.arange(size), _by_strength(sp.csr_array(both.multiply(E != 0)), A)[0]]
    if rows.sum() != columns.sum():
        orders += [_by_strength(first, both)[0] for first in (A, both)]
    best = max(orders, key=lambda candidate: _merit(both[candidate]))
    if is_whole and np.array_equal(best[paired], order[paired]):
        return order, paired
    return best, E[best].diagonal() != 0


def filled(matrix: Sparse) -> tuple[Array, Array]:
    """Masks of the rows and of the columns that hold an entry."""
    columns = np.zeros(matrix.shape[1], dtype=bool)
    columns[matrix.indices] = True
    return np.diff(matrix.indptr) > 0, columns


def entry_rate(E: Sparse, A: Sparse) -> float:
    """A typical ratio of an entry of A to the same one of E, which no scaling changes."""
    ratios = abs(A).multiply(abs(E).power(-1.0)).data
    return float(np.median(ratios)) if ratios.size else 1.0


def _merit(sizes: Sparse) -> tuple[int, float]:
    """The entries that have a mirror image, and then the product of the diagonal."""
    pattern, diagonal = sizes != 0, sizes.diagonal()
    return pattern.multiply(pattern.T).nnz, round(float(np.log(diagonal[diagonal > 0]).sum()), 3)


def _by_strength(first: Sparse, second: Sparse, first_release: bool = False) -> tuple[Array, Array]:
    """Pair by the entries of one matrix, and what is left by those of another."""
    rounds = 1 if first_release else _ROUNDS
    order = _matched(first, rounds)
    paired = order >= 0
    if not paired.all():
        rows, columns = others(len(order), order[paired]), np.flatnonzero(~paired)
        inner = _matched(second[rows][:, columns], rounds)
        loose = inner < 0
        inner[loose] = others(len(rows), inner[inner >= 0])
        order[columns] = rows[inner]
        if loose.any() and not first_release:
            _pair_mirrored(second, order, columns[loose])
    return order, paired


def _matched(matrix: Sparse, rounds: int) -> Array:
    order = _strong_entries(matrix)
    if rounds > 1 and (order >= 0).any() and (columns := np.flatnonzero(order < 0)).size:
        rows = others(len(order), order[order >= 0])
        inner = _matched(matrix[rows][:, columns], rounds - 1)
        order[columns] = np.where(inner >= 0, rows[inner], -1)
    return order


def _pair_mirrored(A: Sparse, order: Array, loose: Array) -> None:
    """Put each constraint beside the multiplier whose column has the pattern of its row."""
    marks = np.random.default_rng(0).integers(1, 2**40, len(order))
    marks[loose] = 0
    pattern = sp.csr_array((np.ones(A.nnz, np.int64), A.indices, A.indptr), shape=A.shape)[order]
    of_rows, of_columns = (pattern @ marks)[loose], (pattern.T @ marks)[loose]
    by_row, by_column = np.argsort(of_rows, kind="stable"), np.argsort(of_columns, kind="stable")
    if np.array_equal(of_rows[by_row], of_columns[by_column]):
        order[loose[by_column]] = order[loose[by_row]]


def _strong_entries(matrix: Sparse) -> Array:
    """For each column, the row whose scaled entry is the largest of both; −1 if there is none."""
    size, diagonal = matrix.shape[0], np.abs(matrix.diagonal())
    if is_diagonal(matrix) or (diagonal >= row_maxima(matrix)).all():
        return np.where(diagonal > 0, np.arange(size), -1)
    magnitudes = abs(matrix)
    rows, columns = np.ones(size), np.ones(size)
    for _ in range(_SWEEPS):
        rows = 1 / positive(magnitudes @ columns)
        columns = 1 / positive(magnitudes.T @ rows)
    # Doubling the diagonal settles ties in favour of the order that the user chose.
    weighted = sp.csr_array(
        sp.diags_array(rows) @ (magnitudes + sp.diags_array(diagonal)) @ sp.diags_array(columns)
    )
    best_row, best_column = _largest_in_rows(sp.csr_array(weighted.T)), _largest_in_rows(weighted)
    mutual = (best_row >= 0) & (best_column[best_row] == np.arange(size))
    return np.where(mutual, best_row, -1)


def _largest_in_rows(matrix: Sparse) -> Array:
    listed = matrix.tocoo()
    largest = (listed.data == row_maxima(matrix)[listed.row]) & (listed.data > 0)
    columns = np.full(matrix.shape[0], -1)
    columns[listed.row[largest]] = listed.col[largest]
    return columns


def positive(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)
