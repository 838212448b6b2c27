"""The result of a periodic reduction, and the choice of its orders."""

import numbers
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array, frobenius
from sparsemor.checks import whole_number
from sparsemor.errors import InputError, ToleranceError, warn
from sparsemor.periodic.dense import DenseSplitting
from sparsemor.periodic.monodromy import is_inside, largest_multiplier
from sparsemor.periodic.noncausal import Noncausal
from sparsemor.periodic.response import simulate
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.reduction.options import Target
from sparsemor.reduction.selection import FailedCheck


def periodic_target(
    tol: Any, rtol: Any, order: Any, period: int
) -> tuple[Target, list[int] | None]:
    """The target, and the order of each step if orders were given."""
    if order is None:
        return Target.of(tol, rtol, None), None
    listed = (
        [order] * period
        if isinstance(order, numbers.Number) or not np.iterable(order)
        else list(order)
    )
    if len(listed) != period:
        raise InputError(f"order lists {len(listed)} values, but the period is {period}.")
    orders = [whole_number("order", value, least=0) for value in listed]
    return Target.of(tol, rtol, sum(orders)), orders


@dataclass(frozen=True)
class Truncations:
    """The causal part on nested bases, from which any orders can be cut and checked.

    `left[k]` tests the equations of step k. `experiments` pairs inputs with the exact outputs.
    """

    E: list[Array]
    A: list[Array]
    B: list[Array]
    C: list[Array]
    left: list[Array]
    right: list[Array]
    hsv: list[Array]
    noncausal: Noncausal
    allowance: float
    proved: bool
    experiments: list[tuple[list[Array], list[Array]]]

    def bound(self, orders: list[int]) -> float:
        return self.allowance + 2 * sum(
            float(v[r:].sum()) for v, r in zip(self.hsv, orders, strict=True)
        )

    def orders_for(self, target: Target, orders: list[int] | None) -> list[int]:
        ranks = [basis.shape[1] for basis in self.right]
        if orders is not None:
            fitted = list(map(min, orders, ranks))
            if fitted != orders:
                warn(f"The orders {orders} are above the numerical rank; the model has {fitted}.")
            return fitted
        values = np.sort(np.concatenate(self.hsv))
        tolerance = target.tolerance(values) or 0.0
        dropped = np.count_nonzero(2 * np.cumsum(values) + self.allowance <= tolerance)
        # Equal values stay or go together.
        threshold = values[dropped] * (1 - 1e-10) if dropped < len(values) else np.inf
        chosen = [
            min(int(np.count_nonzero(v >= threshold)), r)
            for v, r in zip(self.hsv, ranks, strict=True)
        ]
        if any(ranks) and self.bound(chosen) > tolerance:
            raise ToleranceError(
                f"The tolerance {tolerance:.2e} is out of reach: the smallest bound that these "
                f"Gramians support is {self.bound(ranks):.2e}."
            )
        return chosen

    def model(self, orders: list[int]) -> PeriodicSystem:
        back, matrices = self.noncausal, []
        for k, (now, then) in enumerate(zip(orders, np.roll(orders, -1), strict=True)):
            matrices.append((
                la.block_diag(self.A[k][:then, :now], np.eye(len(back.N[k]))),
                np.vstack([self.B[k][:then], back.B[k]]),
                np.hstack([self.C[k][:, :now], back.C[k]]),
                back.D[k],
                la.block_diag(self.E[k][:then, :then], back.N[k]),
            ))  # fmt: skip
        return PeriodicSystem(*zip(*matrices, strict=True))

    def result(self, orders: list[int], report: dict[str, Any]) -> "PeriodicResult":
        model, bound = self.model(orders), self.bound(orders)
        splitting = DenseSplitting(model)
        if not is_inside(largest_multiplier(splitting)):
            raise FailedCheck(
                f"The reduced model of orders {orders} is unstable. Try other orders."
            )
        gain = 0.0
        for inputs, outputs in self.experiments:
            exact = np.concatenate(outputs)
            error = frobenius(exact - np.concatenate(simulate(splitting, inputs)))
            gain = max(
                gain, (error - 1e-11 * frobenius(exact)) / (frobenius(np.vstack(inputs)) or 1)
            )
        if gain > bound:
            raise FailedCheck(
                f"The reduced model of orders {orders} has an error gain of {gain:.2e} in a "
                f"simulation, above its bound of {bound:.2e}, so it is not returned."
            )
        kind = "proved" if self.proved else "estimated"
        figures = {
            "order": orders,
            "error_bound": bound,
            "bound_kind": kind,
            "spot_check_error": gain,
        }
        return PeriodicResult(
            model, orders, self.hsv, self.noncausal.hsv, bound, kind, report | figures, _source=self
        )


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicResult:
    """As `Result`, with a list over the steps for `order`, `hsv`, `improper_hsv` and the bases.

    `order` counts causal states, `hsv` holds the causal values and `improper_hsv` the nonzero
    noncausal ones. `error_bound` bounds the H∞ norm of the error of the lifted system.
    """

    model: PeriodicSystem
    order: list[int]
    hsv: list[Array]
    improper_hsv: list[Array]
    error_bound: float
    bound_kind: str
    report: dict[str, Any]
    _source: Truncations = field(kw_only=True)

    @cached_property
    def right(self) -> list[Array]:
        """x[k] ≈ right[k] @ x_reduced[k]."""
        return _joined(self._source.right, self.order, self._source.noncausal.right)

    @cached_property
    def left(self) -> list[Array]:
        """The test basis for the equations of each step."""
        return _joined(
            self._source.left, self.order[1:] + self.order[:1], self._source.noncausal.left
        )

    def truncate(
        self, order: Any = None, *, tol: float | None = None, rtol: float | None = None
    ) -> "PeriodicResult":
        """The result for other orders or another tolerance, with no sparse solve."""
        target, orders = periodic_target(tol, rtol, order, self.model.period)
        return self._source.result(self._source.orders_for(target, orders), self.report)

    def __repr__(self) -> str:
        return (
            f"structure:    {self.report['structure']}, period {self.model.period}, "
            f"{sum(self.report['states']):,} states in all\n"
            f"order:        {self.order}\n"
            f"error bound:  {self.error_bound:.3e} ({self.bound_kind})\n"
            f"largest HSV:  {np.concatenate(self.hsv).max(initial=0):.6e}"
        )


def _joined(causal: list[Array], orders: list[int], noncausal: list[Array]) -> list[Array]:
    return [np.hstack([X[:, :r], Y]) for X, r, Y in zip(causal, orders, noncausal, strict=True)]
