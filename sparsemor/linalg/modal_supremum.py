"""An upper bound on the norm of C diag(1/(s − λ)) B + D on the axis, for very many poles λ.

`supremum` takes several points for each pole. Here the points follow the distance of the poles from
the axis, and not their number. On an interval of frequencies, let ω be a Möbius function of x in
[−1, 1], so that each term is a constant plus c/(x − x_λ).

1. The interpolant of that term at the q Chebyshev points misses it by exactly
   c/(x − x_λ) · T_q(x)/T_q(x_λ). So the function is within ‖C‖‖B‖·max|c/(x − x_λ)/T_q(x_λ)| of a
   matrix polynomial, after any scaling of the states.
2. A polynomial is a convex combination of its Bernstein coefficients. Its norm is therefore at most
   the largest of theirs.

With real poles, all those coefficients are close to combinations of a few matrices for each
decade, which are then formed once. What the combinations miss is added to the bound.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.linalg as la
from scipy.special import comb

from sparsemor._util.arrays import EPS, Array

# Tuned on heated boards and RC nets: the points of an interval, and the ratio of its ends.
_POINTS, _RATIO = 16, 20.0
# Tuned: the polynomials may miss by this fraction of the level, and the bound may be this fraction
# above the largest value.
_MISFIT, _SHARP = 0.02, 0.03
_MOST_INTERVALS = 4000  # tuned: beyond these, a bound is returned however loose it is
# Derived: the Bernstein coefficients of the Lagrange polynomials add up to 2^q at most.
_CONVERSION = 2.0**_POINTS * EPS
# Tuned on RC nets: the combinations reach down to this fraction of the level. They are formed from
# this many poles on, if their matrices have at most so many entries in all.
_MISSED, _MANY_POLES, _MOST_ENTRIES = 1e-5, 400, 2**27


def modal_supremum(
    poles: Array, B: Array, C: Array, D: Array | float, limits: tuple[float, float], level: float
) -> float:
    """A bound over the frequencies within these limits, which is sharp unless below `level`."""
    rates = np.abs(poles)
    if not rates.size:
        return _norm(np.atleast_2d(D), 0.0)
    # The states are scaled so that each term is a gain of about one.
    weights = np.sqrt(la.norm(C, axis=0) + 1e-300) / np.sqrt(la.norm(B, axis=1) + 1e-300)
    B, C = B * (weights / np.sqrt(rates))[:, None], C / weights / np.sqrt(rates)
    size = la.norm(B, 2) * la.norm(C, 2)
    count = int(np.log(rates.max() / rates.min()) / np.log(_RATIO)) + 2
    ends = np.geomspace(rates.min() / 2, 2 * rates.max(), count + 1)
    ends = np.unique(np.concatenate([[0.0], ends, [np.inf]]).clip(*limits))
    intervals, bound, found = list(pairwise(ends)), 0.0, 0.0
    done, sums = 0, _WeightedSums(poles, B, C, _MISSED * level / (size + 1e-300))
    while intervals:
        (low, high), done = intervals.pop(), done + 1
        coefficients, misfit = _bernstein(poles, low, high)
        misfit, is_last = size * (misfit + _CONVERSION), done + len(intervals) > _MOST_INTERVALS
        allowed = _MISFIT * max(level, found) + 2 * size * _CONVERSION
        if misfit <= allowed or is_last:
            floor = max(bound - misfit, 0.0)  # a smaller norm need not be known sharply
            # The first and the last coefficient are the values at the ends, and so they come first.
            matrices, missed = sums.of(np.roll(coefficients, 1, axis=0))
            largest = floor
            for place, matrix in enumerate(matrices):
                if (norm := _norm(matrix + D, largest)) > largest:
                    # A little more, so that the next ones rarely need their eigenvalues.
                    largest = (1 + _SHARP / 4) * norm
                    found = max(found, norm) if place < 2 else found
            if largest <= max(level - misfit, (1 + _SHARP) * found, floor) or is_last:
                bound = max(bound, largest + misfit + size * missed)
                continue
        middle = 2 * low if high == np.inf else np.sqrt(low * high) if low else high / 2
        intervals += [(low, middle), (middle, high)]
    return float(bound)


class _WeightedSums:
    """C diag(g) B for many vectors g, which are values of smooth functions at the poles."""

    def __init__(self, poles: Array, B: Array, C: Array, accuracy: float) -> None:
        self._B, self._C = B, C
        self._basis: Array | None = None
        if len(poles) < _MANY_POLES or any(map(np.iscomplexobj, (poles, B, C))):
            return
        rates, rows = np.abs(poles), []
        frequencies = np.geomspace(rates.min() / 4, 4 * rates.max(), 200)
        gains = rates / (1j * frequencies[:, None] - poles)
        groups = np.floor(np.log(rates / rates.min()) / np.log(_RATIO))
        for is_in in (groups == group for group in np.unique(groups)):
            part = np.vstack([gains.real[:, is_in], gains.imag[:, is_in]])
            _, values, vectors = la.svd(part, full_matrices=False)
            rows += [(is_in, row) for row in vectors[values > accuracy]]
        if 0 < len(rows) * len(C) * B.shape[1] <= _MOST_ENTRIES:
            self._basis = np.zeros((len(rows), len(poles)))
            self._matrices = np.empty((len(rows), len(C), B.shape[1]))
            for k, (is_in, row) in enumerate(rows):
                self._basis[k, is_in], self._matrices[k] = row, (C[:, is_in] * row) @ B[is_in]

    def of(self, gains: Array) -> tuple[Iterator[Array], float]:
        """One sum for each row, and the largest change to an entry that this has made."""
        if self._basis is None:
            return (_product(self._C, row, self._B) for row in gains), 0.0
        weights = gains @ self._basis.T
        parts = np.tensordot(np.array([weights.real, weights.imag]), self._matrices, 1)
        missed = float(np.abs(gains - weights @ self._basis).max())
        return (real + 1j * imaginary for real, imaginary in zip(*parts, strict=True)), missed


def _bernstein(poles: Array, low: float, high: float) -> tuple[Array, float]:
    """The Bernstein coefficients of each |λ|/(iω − λ), and the largest error that they leave."""
    # ω = (a + bx)/(c + dx)
    if high == np.inf:
        a, b, c, d = 2 * low, 0.0, 1.0, -1.0
    else:
        weight = np.sqrt(high / low) if low else 1.0
        a, b, c, d = low * weight + high, high - low * weight, weight + 1, 1 - weight
    constant, slope = 1j * a - poles * c, 1j * b - poles * d
    x, conversion = _nodes()
    values = np.abs(poles) * (c + d * x[:, None]) / (constant + slope * x[:, None])
    # A term whose pole lies at x = ∞ is a polynomial already.
    slope = np.where(slope == 0, EPS * constant, slope)
    places = -constant / slope
    residues = np.abs(poles * (c + d * places) / slope)
    distances = np.abs(places - places.real.clip(-1, 1))
    growth = np.log(np.abs(places + np.sqrt(places - 1) * np.sqrt(places + 1)))
    with np.errstate(over="ignore", divide="ignore"):
        misfits = residues / distances / np.sinh(_POINTS * np.abs(growth))
    return conversion @ values, float(misfits.max())


@cache
def _nodes() -> tuple[Array, Array]:
    """The Chebyshev points, and the matrix that takes values there to Bernstein coefficients."""
    x, k = np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS), np.arange(_POINTS)
    t = (1 + x[:, None]) / 2
    return x, np.linalg.inv(comb(_POINTS - 1, k) * t**k * (1 - t) ** k[::-1])


def _product(C: Array, gains: Array, B: Array) -> Array:
    if np.iscomplexobj(B) or np.iscomplexobj(C):
        return np.asarray((C * gains) @ B)
    return np.asarray((C * gains.real) @ B + 1j * ((C * gains.imag) @ B))


def _norm(matrix: Array, floor: float) -> float:
    """The spectral norm, or `floor` if a Cholesky factorisation shows the norm to be below that."""
    matrix = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    surplus = la.blas.zherk(-1.0, matrix.T)
    surplus[np.diag_indices_from(surplus)] += floor**2
    if floor and not la.lapack.zpotrf(surplus, clean=False)[1]:
        return floor
    return float(np.sqrt(floor**2 - min(la.eigvalsh(surplus, lower=False)[0], 0)))
