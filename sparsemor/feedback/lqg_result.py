"""The result of LQG balanced truncation, and the choice of its order."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.algebra import Connectable
from sparsemor.analysis.decomposition import standard_form
from sparsemor.analysis.verdict import GAP
from sparsemor.errors import NumericalError, ToleranceError, counted, warn
from sparsemor.feedback.coprime import LqgBalancing
from sparsemor.feedback.margins import Margins, margins_of
from sparsemor.reduction.options import Target
from sparsemor.reduction.result import Reduced, Result, list_poles
from sparsemor.reduction.surrogates.base import discarded_sums
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System
from sparsemor.weights import Weights

# Derived: the small-gain theorem needs a product below one. Half of that is left to an estimated
# bound's own error.
SMALL_GAIN = 0.5
# Tuned: a computed H∞ norm is raised by this factor, which is far above its tolerance.
NORM_MARGIN = 1 + 1e-6


class SurrogateTooRough(ToleranceError):
    """The surrogate must be within `needed` of the system."""

    def __init__(self, message: str, needed: float) -> None:
        super().__init__(message)
        self.needed = needed


@dataclass(frozen=True, eq=False, repr=False)
class LqgResult(Reduced, Connectable):
    """What `reduce` returns for method "lqg". Its bound is not one on G − G_r.

    Attributes
    ----------
    model, order
        The reduced model, whose unstable poles need not be exactly those of the system.
    controller
        The LQG controller of `model`, for u = −controller(y). It stabilises the full system.
    hsv, characteristic_values
        Both are the LQG characteristic values μ.
    improper_hsv
        Empty, as the model is proper.
    error_bound
        A bound on the H∞ norm of the error in the normalised coprime factors, and so on the gap
        between the two systems. It has no unit, and says nothing once it reaches one.
    bound_norm, bound_kind
        The first is "gap". The second is "proved" or "estimated", as the surrogate's bound is.
    unstable_poles
        Those of the system.
    report
        As in `Result`.
    """

    model: System
    controller: System
    unstable_poles: Array
    report: dict[str, Any]
    _surrogate: Result = field(kw_only=True)
    _balancing: LqgBalancing = field(kw_only=True)
    bound_norm = GAP
    #: The bound holds at all frequencies.
    band = None

    @property
    def characteristic_values(self) -> Array:
        return np.asarray(self.hsv)

    @cached_property
    def margins(self) -> Margins:
        """Those of the controller on the surrogate, which stands for the full model."""
        plant, controller = (
            StandardModel(*standard_form(x)) for x in (self._surrogate.model, self.controller)
        )
        return margins_of(plant, controller, Domain(self.model.dt))

    @property
    def loop(self) -> System:
        """The controller after the surrogate."""
        return self.controller * self._surrogate.model

    @property
    def input_weights(self) -> Array | None:
        """As in `Result`."""
        return self._surrogate.input_weights

    @property
    def output_weights(self) -> Array | None:
        """As in `Result`."""
        return self._surrogate.output_weights

    @cached_property
    def right(self) -> Array | None:
        """The basis with x ≈ right @ x_reduced, for the dynamic part of the state."""
        basis = self._surrogate.right
        return None if basis is None else basis @ self._balancing.right[:, : self.order]

    @cached_property
    def left(self) -> Array | None:
        """The test basis, as in `Result`."""
        if (basis := self._surrogate.left) is None:
            return None
        E = self._surrogate.model.E
        return np.asarray(basis @ np.linalg.solve(E.T, self._balancing.left[:, : self.order]))

    def truncate(
        self, order: int | None = None, *, tol: float | None = None, rtol: float | None = None
    ) -> "LqgResult":
        """The model and the controller for another order or tolerance, with no sparse solve.

        Parameters
        ----------
        order, tol, rtol
            As in `reduce`.

        Returns
        -------
        LqgResult
            The new result; this one stays as it is.

        Raises
        ------
        NumericalError
            If the target needs more than the surrogate holds, or no controller of that order is
            found to stabilise the system.
        """
        target = Target.of(tol, rtol, order)
        return chosen(self._surrogate, self._balancing, target, self.report)

    def _rows(self) -> dict[str, str]:
        report = self.report
        index = "" if report["index"] is None else f", index {report['index']}"
        states = counted(report["states"], "state")
        terms = ", ".join(f"{name} {size:.1e}" for name, size in report["bound_terms"].items())
        lines = {
            "structure": f"{report['structure']}{index}, {states}",
            "method": f"lqg, on a surrogate of order {self._surrogate.order}",
            "order": f"{self.order}",
            "gap bound": f"{self.error_bound:.3e} ({self.bound_kind}); it limits the error in the "
            "normalised coprime factors, and not G − G_r",
            "its terms": terms,
            "largest μ": f"{self.hsv.max(initial=0):.6e}",
            "controller": "stabilises the full model, by the small-gain theorem "
            f"({report['small_gain']:.1e} < 1)",
            "margins": str(self.margins),
        }
        if len(self.unstable_poles):
            lines["unstable"] = list_poles(self.unstable_poles)
        return lines


def chosen(
    surrogate: Result, balancing: LqgBalancing, target: Target, report: dict[str, Any]
) -> LqgResult:
    """The least order that meets the target, and whose controller stabilises the system."""
    distance, most = surrogate.error_bound, balancing.right.shape[1]
    tails = discarded_sums(balancing.hankel_values)
    tolerance = target.tolerance(balancing.hankel_values)
    if target.order is None:
        first = int(np.count_nonzero(tails[:most] + distance > (tolerance or 0.0)))
    elif (first := min(target.order, most)) < target.order:
        warn(f"The surrogate has only {counted(most, 'state')}, so the order is {most}.")
    sensitivity = np.inf
    for order in range(first, most + 1):
        bound = distance + max(tails[order], NORM_MARGIN * balancing.coprime_error(order))
        if tolerance is not None and not bound <= tolerance and distance + tails[order] > 0:
            continue
        try:
            controller = balancing.controller(order)
        except NumericalError:  # the cut has split equal characteristic values
            continue
        sensitivity = balancing.sensitivity(controller)
        if not distance * sensitivity < SMALL_GAIN:
            continue
        if target.order is not None and order > first:
            raise NumericalError(
                f"The LQG controller of order {first} is not found to stabilise the full model. "
                f"The next one that does has order {order}."
            )
        terms = {"truncation": bound - distance, "surrogate": distance}
        report = report | {
            "method": "lqg",
            "order": order,
            "reduced_states": order,
            "surrogate_order": surrogate.order,
            "error_bound": bound,
            "bound_norm": GAP,
            "bound_kind": surrogate.bound_kind,
            "bound_terms": terms,
            "small_gain": distance * sensitivity,
        }
        model, controller_system = _in_user_units(surrogate, balancing.truncated(order), controller)
        return LqgResult(
            model, order, balancing.values.copy(), np.zeros(0), bound, surrogate.bound_kind,
            controller_system, surrogate.unstable_poles, report,
            _surrogate=surrogate, _balancing=balancing,
        )  # fmt: skip
    needed = min(0.1 / sensitivity or np.inf, 0.1 * (tolerance or np.inf), 0.1 * distance)
    raise SurrogateTooRough(
        f"The surrogate is within {distance:.1e} of the system, which is too far for this "
        "tolerance, or for the controller's margin of stability. Reduce with a smaller rtol.",
        needed,
    )


def _in_user_units(
    surrogate: Result, model: StandardModel, controller: StandardModel
) -> tuple[System, System]:
    given = surrogate.model
    plant = System(model.A, model.B, model.C, model.D, dt=given.dt, **given.names)
    names = {"input_names": given.output_names, "output_names": given.input_names}
    feedback = System(controller.A, controller.B, controller.C, dt=given.dt, **names)
    inputs, outputs = surrogate.input_weights, surrogate.output_weights
    if inputs is None or outputs is None:
        return plant, feedback
    return Weights(inputs, outputs).inverse.system(plant), Weights(outputs, inputs).system(feedback)
