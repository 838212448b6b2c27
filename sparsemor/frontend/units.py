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
    first, *_, last = (abs(X).sum() for X in model.T.coefficients(values))
    shift = top if np.isfinite(top) else _SLOW * (first / (last or 1.0)) ** (1 / model.T.degree)
    T = sp.csr_array(model.T.at(values, shift))
    try:
        factor = manager.prepare(MatrixFamily([T])).factor()
    except SingularMatrixError:
        return None
    sizes = []
    for side, transposed in ((model.B, False), (model.Ct, True)):
        loads = side.at(values, shift)
        state = factor.solve(
            loads @ general_weights(loads.shape[1]).reshape(-1, 1), transposed=transposed
        )
        sizes.append(np.bincount(parts, np.abs(T.diagonal() * state[:, 0] ** 2)))
    if not (is_known := (sizes[0] > 0) & (sizes[1] > 0)).any():
        return None
    logarithms = np.zeros(count)
    logarithms[is_known] = (np.log2(sizes[0][is_known]) - np.log2(sizes[1][is_known])) / 4
    logarithms[is_known] -= np.median(logarithms[is_known])
    scales = np.exp2(np.round(logarithms))[parts]
    growth = scales[T.indices] / scales[entry_rows(T)]  # of each entry
    is_needed = growth.min() < 1 / _TOO_STRONG or growth.max() > _TOO_WEAK
    return scales if is_needed else None
