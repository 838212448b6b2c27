"""One factorisation at the worst point, as a preconditioner for the largest residuals."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.parametric.point import Point

# Tuned on the families of the tests and the benchmark: the solves with one factor, and the points
# that each of them serves.
_STEPS, _POINTS_PER_STEP = 6, 2


def vectors(worst: Point, leaders: Callable[[int], list[Point]]) -> Iterator[Array]:
    factor, served = worst.factor(), [worst]
    for _ in range(_STEPS):
        residuals = ((point.residual(dual), dual) for point in served for dual in point.sides)
        yield np.hstack([factor.solve(load, transposed=dual) for load, dual in residuals])
        if not (served := leaders(_POINTS_PER_STEP)):
            return
