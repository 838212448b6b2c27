"""Iterative refinement with a fixed approximate inverse."""

from collections.abc import Callable

import numpy as np

from sparsemor._util.arrays import Array

# Tuned on nearly singular test pencils: the slowest useful steps gain one digit each.
_MOST_STEPS = 20


def refine(
    solution: Array,
    residual: Callable[[Array], tuple[Array, float]],
    solve: Callable[[Array], Array],
    enough: float,
) -> Array:
    """Repeats x ← x + solve(r), until the error is at most `enough` or fails to halve.

    `residual` gives r for an x, and the caller's measure of the error of that x.
    """
    previous = np.inf
    for _ in range(_MOST_STEPS):
        defect, error = residual(solution)
        if not enough < error < previous / 2:
            break
        solution, previous = solution + solve(defect), error
    return solution
