"""Rules for new basis vectors. Each module here is one, and its name is a value of `algorithm`.

A module has a function `vectors(worst, leaders)`. The search calls it with the `Point` at which the
remainder is largest, and absorbs each block that it yields before it asks for the next one.
`leaders(count)` then gives the worst points that are still above their level. Any vectors keep the
bound valid, since that is computed from the residuals.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterator

from sparsemor._util.arrays import Array
from sparsemor.parametric.point import Point

Rule = Callable[[Point, Callable[[int], list[Point]]], Iterator[Array]]


def rule_names() -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules(__path__))


def rule_named(name: str) -> Rule:
    rule: Rule = importlib.import_module(f"{__name__}.{name}").vectors
    return rule
