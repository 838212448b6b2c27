"""Many inputs or outputs that have few independent directions."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, Matrix, dense, frobenius, random_block
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.pencils.preprocess.pairing import positive
from sparsemor.pencils.problem import Problem

# Tuned on products of dense factors: a direction below this fraction of the whole counts as none.
_NEGLIGIBLE = 1e-13
# Derived: a row loses about this fraction of its norm to rounding in the sketch and its basis.
_ROUNDING = 100 * EPS


def input_directions(B: Matrix) -> Array | None:
    """Orthonormal V with B = B V Vᵀ, if `FEW_TERMINALS` columns or fewer do it."""
    # Random combinations of the rows span the row space with a few to spare, if it is that small.
    weights = 1 / positive(_row_norms(B))[:, None]  # so that the units of a row do not hide it
    blocks = (weights * random_block(B.shape[0], 8, seed) for seed in range(FEW_TERMINALS // 8 + 1))
    sketch = np.hstack([B.T @ block for block in blocks])
    U, values, _ = la.svd(sketch, full_matrices=False)
    rank = max(1, int(np.count_nonzero(values > _NEGLIGIBLE * frobenius(values))))
    return np.asarray(U[:, :rank]) if rank <= FEW_TERMINALS else None


def combined(problem: Problem, directions: Array) -> Problem:
    """The problem whose inputs are these combinations. It notes a loss of more than rounding."""
    few_columns = problem.with_terminals(lambda B: dense(B @ directions), lambda C: C)
    probes = random_block(len(directions), 2)
    lost = np.abs(problem.B @ (probes - directions @ (directions.T @ probes))).max(axis=1)
    if (lost <= _ROUNDING * _row_norms(problem.B)).all():
        return few_columns
    decision = "nearly dependent inputs or outputs taken as dependent"
    return replace(few_columns, rank_decisions=(*few_columns.rank_decisions, decision))


def _row_norms(B: Matrix) -> Array:
    return np.sqrt(np.asarray((B * B).sum(axis=1)).ravel())
