"""Finds α, β and the dashpots in D = αM + βK + rest."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, MIRROR_ROUNDING, Array, Sparse, entry_rows, qr_triangle

# Tuned: the rows on which α and β are fitted.
_SAMPLED_ROWS = 1500
_TEXT = 3e-5  # tuned: an export with six digits leaves this much of an entry
# Tuned: a row whose misfit is below this fraction has no dashpot.
_ROUNDING = 100 * EPS
_FEW_ROWS = 64  # tuned: up to so many rows with a misfit are dashpots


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
    #: Whether each material has an α and a β of its own. Those above are then the least ones.
    is_piecewise: bool = False


def fit_damping(M: Sparse, D: Sparse, K: Sparse) -> Damping:
    """M and K are zero on the rows that neither mass nor damping touches."""
    sizes = np.sqrt(np.abs(D.diagonal()))
    alpha = beta = 0.0
    if 2 * np.count_nonzero(sizes) > np.count_nonzero(M.diagonal()):
        alpha, beta = _coefficients(M, D, K, sizes)
    damping = _with_rest(M, D, K, alpha, beta)
    if len(damping.dashpots) > _FEW_ROWS and (least := _least_by_row(M, D, K)) is not None:
        return replace(_with_rest(M, D, K, *least), is_piecewise=True)
    return damping


def _least_by_row(M: Sparse, D: Sparse, K: Sparse) -> tuple[float, float] | None:
    """The least α and β of the rows that are sums of M and K, if those are most, and all damped.

    The rows between two materials are not, but their elements are. The caller tests the result.
    """
    pairs = (M, M), (M, K), (K, K), (M, D), (K, D), (D, D)
    MM, MK, KK, MD, KD, DD = (np.asarray(X.multiply(Y).sum(axis=1)).ravel() for X, Y in pairs)
    determinants = MM * KK - MK**2
    if not DD[MM > 0].all() or not (solvable := determinants > 1e-6 * MM * KK).any():
        return None
    alphas, betas = (
        X[solvable] / determinants[solvable] for X in (MD * KK - KD * MK, KD * MM - MD * MK)
    )
    fits = DD[solvable] - alphas * MD[solvable] - betas * KD[solvable] <= _TEXT**2 * DD[solvable]
    if 2 * fits.sum() < np.count_nonzero(MM) or not (beta := float(betas[fits].min())) > 0:
        return None
    return max(float(alphas[fits].min()), 0.0), beta


def _with_rest(M: Sparse, D: Sparse, K: Sparse, alpha: float, beta: float) -> Damping:
    rest = sp.csr_array(D - (alpha * M + beta * K))
    rows, sizes = entry_rows(rest), np.sqrt(np.abs(D.diagonal())) + 1e-150
    fractions = np.abs(rest.data) / sizes[rows] / sizes[rest.indices]
    dashpots = np.unique(rows[fractions > _ROUNDING])
    if not (exact := len(dashpots) <= max(_FEW_ROWS, len(sizes) // 50)):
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
    for _ in range(25):  # towards the least absolute misfit, which a dashpot does not move
        found = _nonnegative_fit(basis * weights[:, None], table[:, 2] * weights)
        misfit = np.abs(basis @ found - table[:, 2])
        weights = 1 / (misfit + np.quantile(misfit, 0.7) + EPS)
        weights /= weights.max()
    # One step of refinement removes the rounding error of so long a least-squares problem.
    used, rest = basis * weights[:, None] * (found > 0), (table[:, 2] - basis @ found) * weights
    found = found + np.linalg.lstsq(used, rest)[0]
    found[found < 10 * EPS + np.median(misfit) / np.sqrt(len(table))] = 0
    return float(found[0] / units[0]), float(found[1] / units[1])


def _nonnegative_fit(basis: Array, values: Array) -> Array:
    """Least squares with two nonnegative unknowns. SciPy's `nnls` is slow to load."""
    R = qr_triangle(np.column_stack([basis, values]))
    R = np.vstack([R, np.zeros((3 - len(R), 3))])
    fits = [
        np.linalg.lstsq(R[:, :2] * used, R[:, 2])[0] for used in ([1, 1], [1, 0], [0, 1], [0, 0])
    ]
    return min((x for x in fits if (x >= 0).all()), key=lambda x: la.norm(R[:, :2] @ x - R[:, 2]))
