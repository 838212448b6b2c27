"""A scale for each part of a model in which one part drives another.

Nothing in T ties the units of such parts together, so no equilibration of T can find them. One
solve for each side does: the scales make each part as large in the state as in the dual state.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import Array, entry_rows, general_weights
from sparsemor.affine import AffineModel
from sparsemor.errors import SingularMatrixError
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

# Tuned on pairs of beams: the most parts, the unknowns that two of them must have, and the factors
# by which a coupling may be too strong or too weak. A weak one helps the proof of dissipation.
_MOST_PARTS, _LEAST_SIZE, _TOO_STRONG, _TOO_WEAK = 64, 10, 16.0, 1e6
_SLOW = 1e-6  # tuned: with no band, the solves are at this fraction of a typical rate of the rows


def part_scales(
    model: AffineModel, values: Array, top: float, manager: SolverManager
) -> Array | None:
    """Powers of two d for the model diag(d)⁻¹ T diag(d); None if it needs none.

    `top` is the highest frequency of interest.
    """
    terms = model.T.matrices
    if all(
        np.array_equal(np.diff(X.indptr), np.bincount(X.indices, minlength=model.size))
        for X in terms
    ):
        return None
    count, parts = connected_components(sum(map(abs, terms)), connection="strong")
    if count > _MOST_PARTS or np.count_nonzero(np.bincount(parts) >= _LEAST_SIZE) < 2:
        return None
    first, *_, last = (abs(X.diagonal()).sum() for X in model.T.coefficients(values))
    shift = top if np.isfinite(top) else _SLOW * (first / (last or 1.0)) ** (1 / model.T.degree)
    T = sp.csr_array(model.T.at(values, shift))
    # Pivots from a coupling that dwarfs the diagonal would spoil the solves, so those come down.
    rows, columns, roots = entry_rows(T), T.indices, np.sqrt(np.abs(T.diagonal()))
    across = np.flatnonzero((parts[rows] != parts[columns]) & (roots[rows] * roots[columns] > 0))
    rows, columns, start = rows[across], columns[across], np.ones(count)
    strengths = np.abs(T.data[across]) / (roots[rows] * roots[columns])
    for _ in range(count):
        np.maximum.at(start, parts[rows], strengths * start[parts[columns]])
    left, right = sp.diags_array(1 / start[parts]), sp.diags_array(start[parts])
    try:
        factor = manager.prepare(MatrixFamily([left @ T @ right])).factor()
    except SingularMatrixError:
        return None
    sizes = []
    for side, scales, transposed in ((model.B, left, False), (model.Ct, right, True)):
        loads = scales @ side.at(values, shift)
        mixture = loads @ general_weights(loads.shape[1]).reshape(-1, 1)
        state = factor.solve(mixture, transposed=transposed)[:, 0]
        sizes.append(np.bincount(parts, (roots * state) ** 2))
    if not (is_known := (sizes[0] > 0) & (sizes[1] > 0)).any():
        return None
    logarithms = np.log2(start)
    logarithms[is_known] += (np.log2(sizes[0][is_known]) - np.log2(sizes[1][is_known])) / 4
    found = np.exp2(np.round(logarithms - np.median(logarithms)))[parts]
    growth = found[columns] / found[rows]  # of each coupling
    is_needed = growth.min(initial=1) < 1 / _TOO_STRONG or growth.max(initial=1) > _TOO_WEAK
    return found if is_needed else None
