"""The response of a small dense model at many points, and what rounding does to it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, largest_singular_values
from sparsemor.linalg import compensated

_BATCH = 2**21  # matrix entries that are held at a time (tuned)
# Tuned: a value whose rounding is below this fraction of the largest response is not refined.
_NEGLIGIBLE = 1e-12
# Tuned: the most steps of iterative refinement.
_REFINEMENTS = 8
_FEW_STATES = 40  # tuned: up to this size, inverting all matrices at once is quicker than solves


@dataclass(frozen=True)
class Responses:
    """C (sE − A)⁻¹ B at some points, one p×m matrix for each.

    `uncertainty` is the error of each value. `rounding` is what changing every entry of E, A, B
    and C by eps of itself does to it, to first order: with x = (sE − A)⁻¹B and yᵀ = C(sE − A)⁻¹,

        eps · ‖ |y|ᵀ(|s||E| + |A|)|x| + |y|ᵀ|B| + |C||x| ‖.
    """

    values: Array
    uncertainty: Array
    rounding: Array


def is_tiny(states: int, *terminals: int) -> bool:
    """Whether a dense solve at each pole, and at some hundred frequencies, is soon done."""
    return states <= 100 and max(terminals) * states <= 600


def responses(E: Array, A: Array, B: Array, C: Array, points: Array, refine: bool) -> Responses:
    """The response at each point. With `refine`, ill-conditioned values are refined."""
    size = max(1, _BATCH // max(A.size, len(C) * B.shape[1], 1))
    with np.errstate(all="ignore"):
        batches = [
            _batch(E, A, B, C, points[start : start + size], refine)
            for start in range(0, len(points), size)
        ]
    return Responses(*map(np.concatenate, zip(*batches, strict=True)))


def _batch(
    E: Array, A: Array, B: Array, C: Array, points: Array, refine: bool
) -> tuple[Array, Array, Array]:
    matrices = points[:, None, None] * E - A
    X, Y = _both_sides(matrices, B, C)
    size_Y = np.abs(Y)
    terms = np.abs(A) @ np.abs(X) + np.abs(points)[:, None, None] * (np.abs(E) @ np.abs(X))
    rounding = EPS * largest_singular_values(size_Y @ (terms + np.abs(B)) + np.abs(C) @ np.abs(X))
    values = C @ X
    uncertainty = rounding + largest_singular_values(size_Y @ np.abs(B - matrices @ X))
    sizes = largest_singular_values(values)
    enough = _NEGLIGIBLE * sizes[np.isfinite(sizes)].max(initial=0)
    rough = np.flatnonzero(refine & (uncertainty > enough) & np.isfinite(uncertainty))
    if rough.size:
        pair, inverse = (sp.csr_array(E), sp.csr_array(A)), inverses(matrices[rough])
        X, rest, step = refined(*pair, B, points[rough], inverse, C, enough)
        leading = _unstacked(compensated.product(sp.csr_array(C), _stacked(X)), len(rough))
        values[rough] = leading + C @ rest
        uncertainty[rough] = step + 2 * EPS * largest_singular_values(values[rough])
    return values, uncertainty, rounding


def _both_sides(matrices: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """M⁻¹B and C M⁻¹ for each matrix M of a stack."""
    if len(B) <= _FEW_STATES + B.shape[1] + len(C):
        inverse = inverses(matrices)
        return inverse @ B, C @ inverse
    factor, solve = la.get_lapack_funcs(("getrf", "getrs"), (matrices, B, C))
    X, Y = (np.full((len(matrices), *side.shape), np.inf, factor.dtype) for side in (B, C))
    for k, matrix in enumerate(matrices):
        rows = row_scales(matrix)
        lu, pivots, is_singular = factor(rows * matrix)
        if not is_singular:
            X[k], Y[k] = solve(lu, pivots, rows * B)[0], (rows * solve(lu, pivots, C.T, 1)[0]).T
    return X, Y


def row_scales(matrices: Array) -> Array:
    """Powers of two that give all rows one size, so that their units choose no pivot."""
    largest = np.abs(matrices).max(axis=-1, keepdims=True, initial=0)
    return np.asarray(np.ldexp(1.0, -np.frexp(largest)[1]))


def inverses(matrices: Array) -> Array:
    """The inverse of each matrix of a stack; infinite where there is none."""
    rows = row_scales(matrices)
    try:
        return np.asarray(np.linalg.inv(rows * matrices) * rows.swapaxes(1, 2))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.inf, dtype=matrices.dtype)
        return np.concatenate([inverses(matrix[None]) for matrix in matrices])


def refined(
    E: Sparse, A: Sparse, B: Array, points: Array, inverse: Array, C: Array, enough: float
) -> tuple[Array, Array, Array]:
    """(sE − A)⁻¹B as a leading part and a rest, and what C saw of the last correction."""
    X, count = inverse @ B + 0j, len(points)
    rest, steps, open_ = np.zeros_like(X), np.full(count, np.inf), np.arange(count)
    for _ in range(_REFINEMENTS):
        columns = np.repeat(points[open_], B.shape[1])
        defect = compensated.residual(E, A, columns, _stacked(X[open_]), np.tile(B, len(open_)))
        correction = inverse[open_] @ _unstacked(defect, len(open_))
        step = largest_singular_values(C @ (correction - rest[open_]))
        total = X[open_] + correction
        rest[open_], X[open_] = correction - (total - X[open_]), total
        going = (step > enough) & (step < steps[open_] / 2)
        steps[open_], open_ = step, open_[going]
        if not open_.size:
            break
    return X, rest, steps


def _stacked(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def _unstacked(columns: Array, count: int) -> Array:
    return columns.reshape(len(columns), count, -1).swapaxes(0, 1)
