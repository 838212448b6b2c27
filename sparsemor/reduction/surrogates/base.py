"""What the sparse stage hands to the small one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from sparsemor._util.arrays import (
    Array,
    Matrix,
    dense,
    largest_singular_values,
    numerical_rank,
)
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.bounds.budget import Budget, Simplification, Term
from sparsemor.bounds.exact_response import ExactResponse
from sparsemor.bounds.moved_poles import MovedPoles
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.reference import Reference
from sparsemor.bounds.samples import Sample, largest_error
from sparsemor.equations.tall import TallMatrix
from sparsemor.linalg.balancing import Balancing
from sparsemor.pencils.base import Pencil
from sparsemor.reduction.checks import FailedCheck
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.statespace.model import Model, project

# Tuned: an n×k basis goes unnoticed while n·k (its memory) and n·k² (its time) stay below these.
_CHEAP_ENTRIES, _CHEAP_WORK = 2**23, 2**29
# Tuned: a channel below this fraction of ‖c‖‖x‖ is rounding error.
_NOISE = 1e-11

Findings = TypeVar("Findings")


@dataclass(frozen=True)
class GramianFactors:
    """Z Zᵀ and Y Yᵀ are the Gramians of (pencil, B, C), and `hankel` is YᵀE Z."""

    pencil: Pencil
    B: Matrix
    C: Matrix
    Y: TallMatrix
    Z: TallMatrix
    hankel: Array
    sharp: bool = False

    def project(self, U: Array, V: Array) -> Model:
        return project(self.pencil, self.B, self.C, self.Y.times(U), self.Z.times(V), self.sharp)

    def balanced(self, accuracy: AccuracyTarget | None) -> tuple[Model, Array]:
        """The balanced model and its Hankel values. Without a target, no state is left out."""
        balancing = Balancing.of(self.hankel)
        order = stored_order(balancing.values, self.pencil, accuracy)
        return self.project(*balancing.coefficients(order)), balancing.values


@dataclass(frozen=True)
class DenseFindings:
    """What is known of a system that is small enough for dense solves."""

    exact: ExactResponse | None = None
    #: The system itself, if it is stable and its E is regular.
    whole: Model | None = None
    #: A triangular model whose controllability Gramian is I, with its principal directions.
    input_normal: tuple[Model, Array] | None = None
    #: Exact values at peaks so sharp that each model's own rounding shows there.
    peaks: Sequence[Sample] = ()


@dataclass(frozen=True)
class Surrogate:
    """A balanced model of modest order for the stable strictly proper part of the system.

    `hsv` may go on beyond its order. A truncation of it that is left with the error `tails[order]`
    by the theory is `error` further from the system: at most if `proved`, or else by estimate.
    If there is a `reference`, `error` is the system's distance from that. Each model is tested at
    the `samples`, which have no part in `error`.
    """

    model: Model
    hsv: Array
    budget: Budget
    proved: bool
    domain: Domain
    unstable: Model
    samples: list[Sample]
    report: dict[str, Any] = field(default_factory=dict)
    #: Whether more work could make it closer.
    improvable: bool = False
    #: Whether the response is below what the rounding of the data leaves open.
    lost: bool = False
    #: The part of `error` that was measured, and where.
    sampled_error: float = 0.0
    calibration: list[Sample] = field(default_factory=list)
    reference: Reference | None = None
    #: What the algorithm knows beyond all this, for the methods that can use it; see `found`.
    findings: object = None
    #: The poles to report as unstable, if those are not simply the poles of `unstable`.
    listed_poles: Array | None = None
    #: What a relative tolerance refers to on a band, where that is less than σ1.
    scale: float | None = None
    #: The coefficients of the polynomial part, with D in the first.
    direct: tuple[Array, ...] = ()
    #: The exact value at s = 0, if the model's own is not that.
    gain: Array | None = None
    #: For each channel, the size below which its response is rounding.
    noise: Array | None = None
    #: The changes to the model that the sparse stage itself has made.
    simplifications: tuple[Simplification, ...] = ()
    #: The poles near zero that `unstable` does not have exactly where the system has them.
    moved: MovedPoles | None = None
    #: What no further work would lower. It is added to each bound, and may exceed the tolerance.
    irreducible: Budget = field(default_factory=Budget)
    #: The whole state and dual state in the bases of the proof, if there is one.
    states: Callable[[], tuple[StateResponse, StateResponse]] | None = None

    def found(self, kind: type[Findings]) -> Findings | None:
        """The algorithm's findings, if they are of this kind."""
        return self.findings if isinstance(self.findings, kind) else None

    def required(self, kind: type[Findings]) -> Findings:
        """The same, for a method that the plan runs only after the algorithm that finds them."""
        assert isinstance(self.findings, kind)
        return self.findings

    @property
    def error(self) -> float:
        return self.budget.total

    @cached_property
    def valid_order(self) -> int:
        """The number of states, less the last ones that are rounding errors."""
        floor = max(self.error / 100, 1e-14 * self.largest)
        order = min(int(np.count_nonzero(self.tails > floor)), self.model.order)
        return self.model.stable_leading(order, self.domain).order

    @property
    def unstable_poles(self) -> Array:
        """Not all kept poles: a slow one can be stable, and so can one of a rigid-body mode."""
        if self.listed_poles is not None:
            return self.listed_poles
        poles = self.unstable.poles()
        count = len(poles) - len(self._slow_values)
        return poles[np.sort(np.argsort(self.domain.margin(poles))[:count])]

    @property
    def _slow_values(self) -> Array:
        return np.zeros(0) if self.moved is None else self.moved.slow_values

    @property
    def all_hsv(self) -> Array:
        """`hsv`, with the values of the slow stable poles that were kept."""
        if not self._slow_values.size:
            return self.hsv.copy()
        return np.sort(np.append(self._slow_values, self.hsv))[::-1]

    @property
    def largest(self) -> float:
        return float(self.hsv.max(initial=0) if self.scale is None else self.scale)

    @cached_property
    def own_reference(self) -> tuple[Reference, float]:
        """The function against which models are measured, and how much further the surrogate is.

        The last states may be rounding errors, which no model needs and which can be unstable.
        """
        if self.reference is not None:
            return replace(self.reference, domain=self.domain), 0.0
        floor = max(self.error / 10, 1e-13 * self.largest)
        order = min(int(np.count_nonzero(self.tails > floor)), self.model.order)
        return Reference.of(self.model, self.domain, order), float(self.tails[order])

    def on_band(self, band: tuple[float, float]) -> "Surrogate":
        """Samples beyond the band still test the surrogate, and no longer the models."""
        domain = replace(self.domain, band=band)
        if largest_error(self.samples, self.model) > 2 * (self.error + self.tails[-1]) and not (
            self.proved or self.lost
        ):
            raise FailedCheck("The surrogate differs from the exact response at a check point.")
        samples = [s for s in self.samples if domain.covers(s.point)]
        banded = replace(self, domain=domain, samples=samples)
        if self.scale is not None or not self.model.order:
            return banded
        peak = largest_singular_values(banded.own_reference[0].table[1]).max()
        return replace(banded, scale=min(float(peak), self.largest))

    @cached_property
    def tails(self) -> Array:
        """For each order, twice the sum of the Hankel values beyond it."""
        return discarded_sums(self.hsv)[: self.model.order + 1]

    def calibrated(self, samples: list[Sample]) -> "Surrogate":
        """This surrogate, with the error that it has at these samples added to its budget."""
        start = min(int(np.count_nonzero(self.tails > self.error / 4)), self.model.order)
        excess = min(
            largest_error(samples, self.model.leading(order)) - self.tails[order]
            for order in range(max(start - 1, 0), min(start + 2, self.model.order) + 1)
        )
        sampled_error = 2 * max(excess, 0)
        budget = self.budget.plus(Term.MEASURED, sampled_error)
        return replace(self, budget=budget, sampled_error=sampled_error, calibration=list(samples))


class Algorithm(Protocol):
    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        """One that is as close as demanded, or as close as it can be. A later call goes on."""


def channel_noise(C: Matrix, states: Array) -> Array | None:
    """From the static response of the states to each input; None for very many terminals."""
    if max(C.shape[0], states.shape[1]) > FEW_TERMINALS:
        return None
    return _NOISE * np.outer(np.linalg.norm(dense(C), axis=1), np.linalg.norm(states, axis=0))


def discarded_sums(values: Array) -> Array:
    """Twice the sum of values[k:], for each k up to their number."""
    return np.append(2 * np.cumsum(values[::-1])[::-1], 0.0)


def uncancelled(states: Array, given: Matrix, projected: Array) -> Array:
    """The states at the size of the whole input, of which a projection may leave only rounding."""
    before, after = (np.linalg.norm(X, axis=0) for X in (dense(given), projected))
    return np.asarray(states * np.maximum(before / np.where(after > 0, after, np.inf), 1.0))


def stored_order(values: Array, pencil: Pencil, accuracy: AccuracyTarget | None) -> int:
    """How many basis vectors to keep for later truncations: all, unless they are costly."""
    order, size = (
        min(numerical_rank(values), pencil.finite_size or pencil.size),
        max(pencil.size, 1),
    )
    if accuracy is None:
        return order
    needed = accuracy.target.order_for(values)
    cheap = min(_CHEAP_ENTRIES // size, math.isqrt(_CHEAP_WORK // size))
    return min(order, max(2 * needed, needed + 10, cheap))
