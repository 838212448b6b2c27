"""Reduction for a start from any combination x₀ = X₀ z of some states.

x − x₀ starts from rest, with a unit step on the further input A x₀, and C x₀ adds to the output. A
step has the L2 norm √T on [0, T]. So if the system with those inputs is reduced to the bound b, the
RMS error of the free response over any such interval is at most b‖z‖.

The reduced model starts at A_r⁻¹B_r z and needs no step. That leaves out the constant error of its
steady state, which adds to the bound. Where A_r is singular, constant states hold z instead.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense, largest_singular_values
from sparsemor._util.validation import FEW_TERMINALS, input_matrix, real_matrix
from sparsemor.errors import InputError, warn
from sparsemor.reduction.derived import DerivedResult, Run, pass_on, quietly
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.result import Result
from sparsemor.system import SecondOrder, System, require_explicit_damping
from sparsemor.weights import Weights

# Tuned on heat flow and structures: the `rtol` of the pass that finds the scale of each state, the
# factor by which a scale may be off, and the most passes.
_ROUGH, _OFF, _PASSES = 1e-3, 3.0, 4
_SPANNED = 1e-8  # tuned: a state with no larger part outside the span of X₀ lies in it
_SINGULAR = 1e13  # tuned: the condition number from which a steady state is rounding error


@dataclass(frozen=True, eq=False, repr=False)
class StartedResult(DerivedResult):
    """The last inputs of `_source` are the steps, for the states X₀ times `_scales`."""

    _states: Array = field(kw_only=True)
    _scales: Array = field(kw_only=True)
    _starts: Array = field(kw_only=True)
    _names: dict[str, Any] = field(kw_only=True)

    @classmethod
    def of(cls, source: Result, X0: Array, scales: Array, names: dict[str, Any]) -> "StartedResult":
        whole, k = source.model, len(scales)
        (B, B0), (D, D0) = (np.hsplit(dense(X), [whole.m - k]) for X in (whole.B, whole.D))
        E, A, C, is_discrete = whole.E, whole.A, whole.C, whole.dt is not None
        weights = source._weights or Weights(np.ones(whole.m), np.ones(whole.p))
        bounds, starts = source.error_bound / weights.inputs[-k:], None
        with suppress(np.linalg.LinAlgError):
            own = np.linalg.solve(A - is_discrete * E, B0)
            lost = la.norm(weights.outputs[:, None] * (D0 - C @ own), axis=0)
            is_regular = not whole.n or np.linalg.cond(A - is_discrete * E) < _SINGULAR
            if is_regular if source.band else not (lost > bounds + _SPANNED * la.norm(D0)).any():
                starts, bounds = own, bounds + lost
        if starts is None:
            E, C = la.block_diag(E, np.eye(k)), np.hstack([C, D0])
            A = np.block([[A, B0], [np.zeros((k, whole.n)), is_discrete * np.eye(k)]])
            B, starts = np.pad(B, [(0, k), (0, 0)]), np.eye(whole.n + k, k, -whole.n)
        bounds = bounds / scales / weights.outputs.min() * (np.nan if source.band else 1.0)
        report = {"initial_state_bounds": [None if np.isnan(x) else x for x in bounds.tolist()]}
        return cls._from(
            source, report, model=System(A, B, C, D, E, whole.dt, **names),
            order=source.order + len(A) - whole.n,
            _states=X0, _scales=scales, _starts=starts / scales, _names=names,
        )  # fmt: skip

    @property
    def reduced_initial_states(self) -> Array:
        return self._starts.copy()

    def project(self, state: Any) -> Array:
        x, norms = self._full_state(state), la.norm(self._states, axis=0)
        z = la.lstsq(self._states / norms, x)[0] / norms
        rest = x - self._states @ z
        if (fraction := la.norm(rest) / (la.norm(x) or 1.0)) <= _SPANNED:
            return np.asarray(self._starts @ z)
        warn(
            f"This state is no combination of the initial_states, so no bound covers its "
            f"response. The part outside them is {fraction:.1e} of its norm."
        )
        return np.asarray(self._starts @ z + self._padded(self._source._projected(rest)))

    def _padded(self, X: Array) -> Array:
        """With zeros for the constant states, along the last axis."""
        return np.concatenate([X, np.zeros((*X.shape[:-1], self.model.n - X.shape[-1]))], axis=-1)

    @property
    def _weights(self) -> Weights | None:
        own = self._source._weights
        return own and Weights(own.inputs[: self.model.m], own.outputs)

    @cached_property
    def second_order(self) -> SecondOrder | None:
        if (parts := self._source.second_order) is None:
            return None
        direct = self.model.D.copy() if self.model.D.any() else None
        return replace(parts, B=parts.B[:, : self.model.m], feedthrough=direct)

    @cached_property
    def right(self) -> Array | None:
        if (basis := self._source.right) is None or basis.shape[1] == self.model.n:
            return basis
        return np.hstack([basis, self._states * self._scales])

    @cached_property
    def left(self) -> Array | None:
        return self._source.left if self._source.model.n == self.model.n else None

    def _direct_states(self, inputs: Array) -> Array:
        return self._source._direct_states(np.pad(inputs, [(0, len(self._scales)), (0, 0)]))

    def _for_target(
        self, tol: float | None, rtol: float | None, order: int | None, match_dc: bool | None
    ) -> Result:
        source = self._source._for_target(tol, rtol, order, match_dc)
        return self.of(source, self._states, self._scales, self._names)


def checked_states(states: Any, system: System) -> Array:
    X0 = dense(input_matrix("initial_states", real_matrix("initial_states", states), "A", system.n))
    if not X0.any(axis=0).all():
        raise InputError("initial_states has a column of zeros. Every result starts from rest.")
    if X0.shape[1] + system.m > FEW_TERMINALS:
        raise InputError(
            f"The initial states and the inputs may number {FEW_TERMINALS} in all. Of many states, "
            "give the leading singular vectors."
        )
    return X0


def _with_steps(system: System, X0: Array) -> System:
    """A structure that starts with no velocity keeps its form: the steps are the forces −K q₀."""
    if (parts := system.mechanical) is not None:
        q0, others = np.split(X0, [parts.M.shape[0]])
        if parts.G is None and not others.any():
            B, direct = sp.hstack([parts.B, -parts.K @ q0]), np.hstack([system.D, parts.Cp @ q0])
            return replace(parts, B=B, feedthrough=direct).system()
    require_explicit_damping(system)
    loads = system.A @ X0 - (0 if system.dt is None else system.E @ X0)
    B, D = np.hstack([dense(system.B), loads]), np.hstack([system.D, system.C @ X0])
    return System(system.A, B, system.C, D, system.E, system.dt)


def reduce_from_states(run: Run, system: System, options: Options, X0: Array) -> Result:
    """Each state is scaled until its channel has about the peak of the inputs together."""
    k, own = X0.shape[1], options.weights
    options = replace(options, weights=own and Weights(np.append(own.inputs, [1] * k), own.outputs))
    inputs, steps = np.hsplit(dense(_with_steps(system, X0).B), [system.m])
    sizes = la.norm(steps, axis=0)
    scales = (la.norm(inputs) or 1.0) / np.where(sizes > 0, sizes, la.norm(inputs) or 1.0)
    for number in range(_PASSES):
        target = options.target if number else Target(rtol=_ROUGH)
        source, messages = quietly(
            run, _with_steps(system, X0 * scales), replace(options, target=target)
        )
        factors = _shortfalls(source, system.m)
        if number and (number == _PASSES - 1 or np.abs(np.log(factors)).max() < np.log(_OFF)):
            break
        scales = scales * factors
    pass_on(messages)
    return StartedResult.of(source, X0, scales, system.names)


def _shortfalls(source: Result, m: int) -> Array:
    """The peak of the first m inputs over that of each other one, in the stable part."""
    surrogate = source._assembly.selector.surrogate
    if not surrogate.largest or source._assembly.transformation.transposed:
        return np.ones(source.model.m - m)
    values = surrogate.own_reference[0].table[1]
    peaks = [largest_singular_values(values[:, :, :m]).max(), *la.norm(values, axis=1).max(0)[m:]]
    # A channel below the error of the surrogate may be zero, and is then best left as it is.
    floor = max(surrogate.error, _SPANNED * surrogate.largest)
    return np.asarray(max(peaks[0], floor) / np.maximum(peaks[1:], floor))
