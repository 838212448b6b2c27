"""The lowest orders worth certifying, for a method whose theory does not give its error."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache

import numpy as np

from sparsemor.bounds.reference import Reference
from sparsemor.statespace.model import Model


def promising_orders(
    models: Callable[[int], Iterable[Model]], most: int, reference: Reference, level: float
) -> Iterator[int]:
    """The orders whose error at the reference's points is within the level, from the lowest on.

    Errors fall with the order, though not strictly, so the start is found by bisection.
    """

    @cache
    def is_close(order: int) -> bool | None:
        verdicts = (reference.sampled_distance(model) <= level for model in models(order))
        first = next(verdicts, None)
        return first if first is None or first else any(verdicts)

    low, high = 0, most
    while high - low > 2:
        middle = int(np.sqrt((low + 1) * high)) if high > 4 * low + 8 else (low + high) // 2
        if is_close(middle) or is_close(middle + 1):
            high = middle
        else:
            low = middle + 1
    return (order for order in range(max(low - 1, 0), most + 1) if is_close(order))
