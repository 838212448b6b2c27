"""Puts the changes that were made to the model into the bound, or names them as unproved.

A change is measured against the response, not against the matrix, since the response can live in
a part of the matrix that is tiny. `docs/bound.md` lists every such change.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import EPS, Array, dense, spectral_norm
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.bounds.budget import Simplification, Term
from sparsemor.bounds.penalty_effect import (
    StateResponse,
    elimination_effect,
    unknown_states,
)
from sparsemor.equations.improper import smith_blocks
from sparsemor.errors import NumericalError, warn
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.options import Target
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Model

# Tuned so that the benchmarks keep their orders: one step may take this fraction of the tolerance.
_FRACTION = 0.1
# Tuned on penalties from 1e14 on: a given order leaves a step at least this fraction of σ1.
_LEAST_FRACTION = 1e-9
# Tuned on heated plates: a band must reach this many times the fastest pole that is kept, if it is
# to stand for all frequencies of the physical model.
CLEAR_GAP = 1e3


class CostlySimplification(NumericalError):
    """A change to the model would cost the tolerance."""


class CostlyElimination(CostlySimplification):
    """The states of the penalties must stay. They can, if their poles are not too fast."""

    def __init__(self, message: str, can_stay: bool = False) -> None:
        super().__init__(message)
        self.can_stay = can_stay


@dataclass(frozen=True)
class Changes:
    """What was done to the model before the sparse stage."""

    eliminations: tuple[Elimination, ...] = ()
    others: tuple[Simplification, ...] = ()
    #: The pencil and terminals whose polynomial part the states lack, if they lack one.
    problem: Problem | None = None
    #: Whether a band may stand in where an elimination shows only at the penalty's own frequency.
    may_limit_band: bool = False


def accounted(
    surrogate: Surrogate, changes: Changes, target: Target
) -> tuple[Surrogate, tuple[float, float] | None]:
    """The surrogate with every effect in its error, and the band to which that is limited."""
    # The sparse stage may have bounded the effect of a step that came before it.
    named = {step.name: step for step in (*changes.others, *surrogate.simplifications)}
    level, steps = _level(surrogate, target), list(named.values())
    low, top = surrogate.domain.limits
    for elimination in changes.eliminations:
        step, top = _measured(elimination, surrogate, changes, level, (low, top))
        steps.append(step)
    for step in steps:
        if not step.effect <= level:
            raise CostlySimplification(
                f"The response changes by {step.effect:.1e} with {step.name}, where {level:.1e} "
                "would be allowed. Give a larger tolerance, or leave the method and the Gramians "
                "to the defaults."
            )
    report: dict[str, Any] = {"simplifications": [step.described() for step in steps]}
    unproved = [step.name for step in steps if not step.is_bounded]
    if unproved and not surrogate.report.get("missing_property"):
        report["missing_property"] = f"the model was simplified, with {unproved[0]}"
    surrogate = replace(
        surrogate,
        budget=surrogate.budget.plus(Term.SIMPLIFICATIONS, sum(step.effect for step in steps)),
        proved=surrogate.proved and not unproved,
        report=surrogate.report | report,
        states=None,
    )
    return surrogate, (low, top) if top < surrogate.domain.limits[1] else None


def _level(surrogate: Surrogate, target: Target) -> float:
    """The largest effect that one step may have."""
    constant = spectral_norm(surrogate.direct[0]) if surrogate.direct else 0.0
    largest = surrogate.largest or constant
    if (tolerance := target.tolerance(np.array([largest]))) is not None:
        return _FRACTION * tolerance
    discarded = surrogate.hsv[max((target.order or 0) - surrogate.unstable.order, 0) :].sum()
    return float(max(_FRACTION * 2 * discarded, _LEAST_FRACTION * largest))


def _measured(
    elimination: Elimination,
    surrogate: Surrogate,
    changes: Changes,
    level: float,
    limits: tuple[float, float],
) -> tuple[Simplification, float]:
    """The step with its effect, and the frequency up to which that holds."""
    states = surrogate.states() if surrogate.states else _by_projection(surrogate.model)
    if changes.problem is not None:
        states = _with_polynomial_parts(states, changes.problem)
    effect = elimination_effect(elimination, *states, limits)
    top, height = effect.up_to(level)
    if top < limits[1]:
        kept = np.abs(surrogate.model.poles())
        # Double precision can hold poles that are 1/ε apart, so up to there the states can stay.
        slowest = np.abs(np.concatenate([side.poles for side in states])).min(initial=np.inf)
        can_stay = bool(EPS * effect.fastest < slowest < np.inf)
        is_clear = top > max(CLEAR_GAP * kept.max(initial=0), limits[0])
        if not is_clear or (can_stay and not changes.may_limit_band):
            raise CostlyElimination(
                f"The response changes by {effect.heights.max():.1e} with {elimination.name}, from "
                f"{top:.1e} rad/s on, and double precision cannot hold the poles of the penalties "
                "beside the others. Impose the boundary condition without a penalty.",
                can_stay,
            )
        if can_stay:
            warn(
                f"The bound holds only up to ω = {top:.1e}: the model has poles up to "
                f"{effect.fastest:.1e} that show in its response, and it could not be reduced with "
                "them."
            )
    is_bounded = surrogate.states is not None and not surrogate.unstable.order
    is_bounded &= all(side.are_known for side in states)
    return Simplification(elimination.name, height, is_bounded), top


def _by_projection(model: Model) -> tuple[StateResponse, StateResponse]:
    """From the balanced model's own bases, which lack the states that only one side touches."""
    dual = Model(model.E.T, model.A.T, model.C.T, model.B.T)

    def response(small: Model, basis: Any) -> StateResponse:
        if basis is None or small.B.shape[1] > 4 * FEW_TERMINALS:
            return unknown_states()
        return StateResponse.of(basis.rows_at, small, model.poles())

    return response(model, model.right), response(dual, model.left)


def _with_polynomial_parts(
    states: tuple[StateResponse, StateResponse], problem: Problem
) -> tuple[StateResponse, StateResponse]:
    def completed(response: StateResponse, side: Problem) -> StateResponse:
        if not response.are_known:
            return response
        blocks: list[Array] = smith_blocks(side.pencil, dense(side.B))
        return replace(response, polynomial=tuple(-block for block in blocks))

    return completed(states[0], problem), completed(states[1], problem.T)
