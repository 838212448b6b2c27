"""One solve for each side at the worst point itself, for solvers that cost little to set up."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.parametric.point import Point

_STEPS = 4  # tuned on the power module: the points of a round
_LOOSE = 1e-4  # tuned on the chip package: the residual that an iterative solve may leave


def vectors(worst: Point, leaders: Callable[[int], list[Point]]) -> Iterator[Array]:
    points = [worst]
    for _ in range(_STEPS):
        factor, sides = points[0].factor(), points[0].sides
        loads = ((points[0].residual(dual, at_peak=True), dual) for dual in sides)
        yield np.hstack(
            [factor.solve(load, transposed=dual, tolerance=_LOOSE) for load, dual in loads]
        )
        del factor  # it must be free before the next one is made
        if not (points := leaders(1)):
            return
