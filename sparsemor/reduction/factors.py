"""What a Gramian solver hands to a reduction method, and what the method hands back."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sparsemor.arrays import EPS, Array, Matrix
from sparsemor.equations.tall import TallFactor
from sparsemor.pencils.base import Pencil
from sparsemor.reduction.exact_response import ExactResponse
from sparsemor.reduction.parts import Piece
from sparsemor.reduction.spot_checks import Sample

# Hankel values below this share of the largest are rounding errors.
RANK_TOLERANCE = 20 * EPS
# An n×k basis goes unnoticed while n·k (its memory) and n·k² (its time) stay below these.
_CHEAP_ENTRIES, _CHEAP_WORK = 2**23, 2**29


@dataclass(frozen=True)
class Factors:
    """Gramian factors of the stable strictly proper part, (pencil, B, C).

    `hankel` is leftᵀ E right. `allowance` is what the factors' error adds to a bound. `scale` is
    the product of the factors' norms, against which a transfer function can vanish in rounding.
    """

    pencil: Pencil
    B: Matrix
    C: Matrix
    left: TallFactor
    right: TallFactor
    hankel: Array
    allowance: float
    scale: float
    proved: bool
    discrete: bool
    unstable: Piece
    samples: list[Sample]
    #: Whether more work could make the allowance smaller.
    improvable: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    #: Whether the response is below what the rounding of the data leaves open.
    lost: bool = False
    #: For a small model, its exact response, against which every model's error is bounded.
    exact: ExactResponse | None = None
    #: The stable part in the coordinates of `right`, where its controllability Gramian is I.
    input_normal: Piece | None = None
    #: The system itself, if it is small, stable and has a regular E.
    whole: Piece | None = None


#: The allowance that is wanted, given the Hankel values so far and the number of unstable states.
Wanted = Callable[[Array, int], float]


class Source(Protocol):
    def factors(self, wanted: Wanted) -> Factors:
        """Factors that are as accurate as wanted, or as accurate as they can be."""


class Approximations(Protocol):
    """The reduced models of every order that one method draws from one set of factors."""

    hsv: Array
    max_order: int
    #: False where the theory gives no bound; `tail` then only guides the choice of an order.
    bounded: bool

    def tail(self, order: int) -> float:
        """The error bound for exact Gramians."""

    def piece(self, order: int) -> Piece | None:
        """The model of this order, or None if the method has none."""

    def others(self, order: int) -> Iterator[Piece]:
        """Other realisations of that model, for when rounding has spoilt it."""
        return iter(())


def cancellation(given: Matrix, projected: Matrix) -> float:
    """By how much the projection has shrunk B or C, and so magnified its rounding errors."""
    before, after = (float(abs(M).max()) if M.size else 0.0 for M in (given, projected))
    return max(before / after, 1.0) if after else 1.0


def numerical_rank(values: Array) -> int:
    return int(np.count_nonzero(values > RANK_TOLERANCE * values.max(initial=0)))


def stored_order(values: Array, factors: Factors, needed: int) -> int:
    """How many basis vectors to keep for later truncations: all, unless they are costly."""
    size = max(factors.pencil.size, 1)
    cheap = _CHEAP_ENTRIES // size
    if not factors.proved:  # beside dense Gramians, any projection takes little time
        cheap = min(cheap, math.isqrt(_CHEAP_WORK // size))
    return min(numerical_rank(values), max(2 * needed, needed + 10, cheap))
