"""An estimate of what the error of low-rank Gramian factors does to the bound.

If the Gramians lack the fractions η of their traces, the Hankel values lack about η‖Z‖‖Y‖ in sum.
Where the last rounds moved the values by more than that predicts, the measured ratio is used.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor.equations.adi.iteration import AdiIteration

# Tuned: the estimate is this multiple of the deficit in the sum of the Hankel values. That deficit
# is nearly exact for self-adjoint pencils; elsewhere Ritz values can overstate damping.
SAFETY = {True: 10.0, False: 100.0}
#: The iteration's error, and the widths of both factors, after an earlier round.
HistoryEntry = tuple[float, int, int]


def factor_sizes(adi: AdiIteration) -> float:
    """About ‖Z‖‖Y‖, against which a response can vanish in rounding."""
    return float(np.prod([(side.energy * side.dual_energy) ** 0.25 for side in adi.sides]))


def estimated_error(
    adi: AdiIteration, hankel: Array, hsv: Array, history: list[HistoryEntry]
) -> float:
    if not all(side.energy or not side.error for side in adi.sides):
        return np.inf
    deficit = factor_sizes(adi)
    for error, columns, rows in [entry for entry in history if 30 * adi.error <= entry[0] < 0.1][
        -1:
    ]:
        change = hsv.sum() - la.svdvals(hankel[:rows, :columns]).sum()
        # The deficit can fall more slowly than the error, so the measured ratio is doubled.
        deficit = max(deficit, 2 * (change - 10 * len(hsv) * EPS * hsv[0]) / error)
    return SAFETY[adi.pencil.self_adjoint] * deficit * adi.error
