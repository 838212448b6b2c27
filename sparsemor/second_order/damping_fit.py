"""Finds α, β and the dashpots in D = αM + βK + rest."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, MIRROR_ROUNDING, Array, Sparse, entry_rows

# Tuned: the rows on which α and β are fitted.
_SAMPLED_ROWS = 1500
_TEXT = 3e-5  # tuned: an export with six digits leaves this much of an entry
# Tuned: a row whose misfit is below this fraction has no dashpot.
_ROUNDING = 100 * EPS


@dataclass(frozen=True)
class Damping:
    """`dashpots` are the rows on which the rest is more than lost digits.

    If it is `exact`, the rest is only rounding on all others, and `block` is its part on those.
    """

    alpha: float
    beta: float
    dashpots: Array
    exact: bool
    block: Sparse
    #: If `exact`, the entries of the rest beyond that block that are more than their own rounding.
    misfit: Sparse


def fit_damping(M: Sparse, D: Sparse, K: Sparse) -> Damping:
    """M and K are zero on the rows that neither mass nor damping touches."""
    sizes = np.sqrt(np.abs(D.diagonal()))
    alpha = beta = 0.0
    if 2 * np.count_nonzero(sizes) > np.count_nonzero(M.diagonal()):
        alpha, beta = _coefficients(M, D, K, sizes)
    rest = sp.csr_array(D - (alpha * M + beta * K))
    rows, sizes = entry_rows(rest), sizes + 1e-150
    fractions = np.abs(rest.data) / sizes[rows] / sizes[rest.indices]
    dashpots = np.unique(rows[fractions > _ROUNDING])
    if not (exact := len(dashpots) <= max(64, len(sizes) // 50)):
        dashpots = np.unique(rows[fractions > _TEXT])
    misfit = _misfit(rest, D, dashpots) if exact else sp.csr_array(D.shape)
    return Damping(alpha, beta, dashpots, exact, rest[dashpots][:, dashpots], misfit)


def _misfit(rest: Sparse, D: Sparse, dashpots: Array) -> Sparse:
    rows, columns = entry_rows(rest), rest.indices
    if not rest.nnz:
        return rest
    is_dashpot = np.isin(np.arange(D.shape[0]), dashpots)
    kept = np.abs(rest.data) > MIRROR_ROUNDING * np.abs(D[rows, columns])
    kept &= ~(is_dashpot[rows] & is_dashpot[columns])
    return sp.csr_array((rest.data[kept], (rows[kept], columns[kept])), shape=D.shape)


def _coefficients(M: Sparse, D: Sparse, K: Sparse, sizes: Array) -> tuple[float, float]:
    """Least squares on some rows, each time without the entries that fit far worse than most."""
    rows = np.flatnonzero(sizes)
    rows = np.random.default_rng(0).permutation(rows)[:_SAMPLED_ROWS]
    parts = [matrix[rows] for matrix in (M, K, D)]
    where = sp.coo_array(sum(map(abs, parts))).coords
    scale = sizes[rows[where[0]]] * sizes[where[1]]
    table = np.column_stack([np.asarray(part[where]) for part in parts])[scale > 0]
    table = table / scale[scale > 0, None]
    units = np.abs(table[:, :2]).max(axis=0) + 1e-300
    basis, weights = table[:, :2] / units, np.ones(len(table))
    from scipy.optimize import nnls  # few models get here, and it is slow to load

    for _ in range(25):  # towards the least absolute misfit, which a dashpot does not move
        found = nnls(basis * weights[:, None], table[:, 2] * weights)[0]
        misfit = np.abs(basis @ found - table[:, 2])
        weights = 1 / (misfit + np.quantile(misfit, 0.7) + EPS)
        weights /= weights.max()
    found[found < 10 * EPS + np.median(misfit) / np.sqrt(len(table))] = 0
    return float(found[0] / units[0]), float(found[1] / units[1])
