"""The result of a periodic reduction, and the choice of its orders."""

import numbers
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor._util.scalars import whole_number
from sparsemor.bounds.budget import Budget, Term
from sparsemor.errors import InputError, warn
from sparsemor.periodic.monodromy import is_inside, largest_multiplier
from sparsemor.periodic.noncausal import Noncausal
from sparsemor.periodic.periodic_staircase import DenseSplitting
from sparsemor.periodic.response import simulate
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.reduction.checks import CheckedModel, lowest_order
from sparsemor.reduction.options import Target
from sparsemor.reduction.result import Reduced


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
    experiments: tuple[list[Array], list[Array]] | None

    def choose(self, target: Target, orders: list[int] | None) -> CheckedModel:
        ranks = [basis.shape[1] for basis in self.right]
        if orders is not None:
            if (fitted := list(map(min, orders, ranks))) != orders:
                warn(f"The orders {orders} are above the numerical rank; the model has {fitted}.")
            return self._checked(fitted)
        # The values of all steps go in one list. Equal ones stay or go together.
        values = np.sort(np.concatenate(self.hsv))[::-1]
        cuts = np.append(np.inf, values[: sum(ranks)] * (1 - 1e-10))
        options = [
            [min(int((v >= cut).sum()), r) for v, r in zip(self.hsv, ranks, strict=True)]
            for cut in cuts
        ]
        bounds = np.array([self._bound(orders) for orders in options])
        tolerance = (target.tolerance(values) or 0.0) if any(ranks) else np.inf
        return lowest_order(
            bounds, tolerance, values.max(initial=0), lambda k: self._checked(options[k])
        )

    def _bound(self, orders: list[int]) -> float:
        return self.allowance + 2 * sum(
            float(v[r:].sum()) for v, r in zip(self.hsv, orders, strict=True)
        )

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

    def _checked(self, orders: list[int]) -> CheckedModel:
        model, gain = self.model(orders), 0.0
        stable = is_inside(largest_multiplier(splitting := DenseSplitting(model)))
        if stable and self.experiments:
            inputs, exact = self.experiments[0], np.vstack(self.experiments[1])
            errors = exact - np.vstack(simulate(splitting, inputs))
            for error, y, u in zip(errors.T, exact.T, np.vstack(inputs).T, strict=True):
                gain = max(gain, (frobenius(error) - 1e-11 * frobenius(y)) / (frobenius(u) or 1))
        budget = Budget({Term.TRUNCATION: self._bound(orders) - self.allowance})
        budget = budget.plus(
            Term.PROJECTION_ROUNDING if self.proved else Term.ESTIMATE, self.allowance
        )
        return CheckedModel((model, orders), budget, self.allowance, gain).checked(orders, stable)

    def result(
        self, target: Target, orders: list[int] | None, report: dict[str, Any]
    ) -> "PeriodicResult":
        choice = self.choose(target, orders)
        (model, orders), report = choice.model, report | choice.report(self.proved)
        report["missing_property"] = None if self.proved else "periodic factors are only estimated"
        parts = model, orders, self.hsv, self.noncausal.hsv, choice.bound, report["bound_kind"]
        return PeriodicResult(*parts, report | {"order": orders}, _source=self)


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicResult(Reduced):
    """A reduced periodic model, and what is known about its error.

    Attributes
    ----------
    model
        The small `PeriodicSystem`.
    order
        The number of causal states at each step.
    hsv, improper_hsv
        For each step, the causal Hankel values and the nonzero noncausal ones.
    error_bound
        A bound on the H∞ norm of the error of the lifted system.
    bound_kind, report
        As in `Result`.
    """

    model: PeriodicSystem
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
        """The result for other orders or another tolerance, with no sparse solve.

        Parameters
        ----------
        order, tol, rtol
            As in `reduce`.

        Returns
        -------
        PeriodicResult
            The new result; this one stays as it is.

        Raises
        ------
        ToleranceError
            If the target needs more than the stored surrogate holds.
        """
        return self._source.result(
            *periodic_target(tol, rtol, order, self.model.period), self.report
        )

    def _rows(self) -> dict[str, str]:
        sizes = f"period {self.model.period}, {sum(self.report['states']):,} states in all"
        return self._summary(
            {"structure": f"{self.report['structure']}, {sizes}", "order": str(self.order)},
            {},
            self.report["bound_terms"],
        )


def _joined(causal: list[Array], orders: list[int], noncausal: list[Array]) -> list[Array]:
    return [np.hstack([X[:, :r], Y]) for X, r, Y in zip(causal, orders, noncausal, strict=True)]
