"""The result of a parametric reduction."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsemor._util.arrays import Array
from sparsemor._util.summaries import Summarised
from sparsemor.affine import AffineModel
from sparsemor.bounds.budget import Simplification, Term
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import UnstableError, warn
from sparsemor.frontend.clean_model import CleanModel
from sparsemor.parametric.evaluation import (
    MemberSelector,
    error_budget,
    realisation,
)
from sparsemor.parametric.member import Member
from sparsemor.parametric.projection import Projection
from sparsemor.parametric.ranges import Ranges, coefficient_ranges
from sparsemor.parametric.search import tolerance_at
from sparsemor.parametric.system import (
    ParametricSystem,
    checked_values,
    constant_coefficients,
    listed_ranges,
    listed_values,
    named_values,
    terms_of,
)
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.reduction.assembly import Assembly, BackTransformation
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.result import Result, boundary_rows_line
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.system import has_unit_mass
from sparsemor.weights import Weights


@dataclass(frozen=True, eq=False, repr=False)
class ParametricResult(Summarised):
    """A small parametric model, which gives a `Result` with its own bound at any value.

    Attributes
    ----------
    model
        The small `ParametricSystem`, with the same parameters.
    report
        As in `Result`. "worst" has the largest bound, relative to its tolerance, that the search
        has found, and the values at which it did. That is no proof over the whole range.
    right
        The basis with x ≈ right @ x_reduced for `model`, or q for a second-order one. None if it
        was not stored, or if a first-order model has constraints.
    """

    model: ParametricSystem
    report: dict[str, Any]
    right: Array | None
    _projection: Projection = field(kw_only=True)
    _target: Target = field(kw_only=True)
    _weights: Weights | None = field(kw_only=True)
    #: If rows were taken out that an input drives: X with x ≈ right @ x_reduced + X u.
    _prescribed: Array | None = field(kw_only=True, default=None)
    #: From combinations of the equations of `model`, in first-order form, to those of the system.
    _left: Callable[[Array], Array] | None = field(kw_only=True, default=None)

    @cached_property
    def _affine(self) -> AffineModel:
        return (
            AffineModel.of(self.model.system, terms_of(self.model))
            .weighted(self._weights)
            .densified()
        )

    @property
    def order(self) -> int:
        """The number of dynamic states."""
        return self._affine.T.degree * int(np.count_nonzero(self._affine.is_dynamic))

    @property
    def band(self) -> tuple[float, float] | None:
        """Where the bounds hold, in rad per unit time; None is everywhere."""
        return self._projection.domain.band

    @property
    def bound_kind(self) -> str:
        """That of the bound at each value: "proved" or "estimated"."""
        return "estimated" if self._projection.coercivity.missing_property else "proved"

    def at(self, /, **values: float) -> Result:
        """The model and its bound for one value of each parameter, with no work of size n.

        Parameters
        ----------
        **values
            By name.

        Returns
        -------
        Result
            Its `truncate` gives a smaller model for these values. If its bound is above the
            tolerance, a warning says so.

        Raises
        ------
        InputError
            If a value is missing, unknown or outside its range, or the model is unstable there.
        """
        result = self._evaluated(checked_values(self.model, values))
        if (
            values
            and self._target.order is None
            and result.error_bound > result.report["tolerance"]
        ):
            warn(
                f"At {listed_values(values)} the bound is {result.error_bound:.2e}, above the "
                f"tolerance of {result.report['tolerance']:.2e}. The search did not try this value."
            )
        if len(result.unstable_poles):
            where = f" at {listed_values(values)}" if values else ""
            meaning = (
                "serves its band alone"
                if self.band
                else "its bound is one on the frequency response"
            )
            warn(f"The model is unstable{where}, and {meaning}.")
        return result

    def derivative(self, name: str, /, **values: float) -> Any:
        """A small system whose response is the derivative of the model's; it has no bound.

        Parameters
        ----------
        name, **values
            As in `ParametricSystem.derivative`.

        Returns
        -------
        System
            Give it to `frequency_response`, `step_response` or `simulate`.
        """
        return self.model.derivative(name, **values)

    def _evaluated(self, values: Array) -> Result:
        projection, domain, named = (
            self._projection,
            self._projection.domain,
            named_values(self.model, values),
        )
        values, missing = (
            constant_coefficients(self.model, values),
            projection.coercivity.missing_property,
        )
        if ((values < self._ranges.low) | (values > self._ranges.high)).any():
            missing = "a coefficient is outside the range for which the model was tested"
        with serial_blas():
            member = Member(self._affine, values, projection.coercivity.shift)
            if not (
                domain.band
                or member.is_stable
                or projection.is_truly_unstable(projection.member(values))
            ):
                raise UnstableError(f"The reduced model is unstable at {listed_values(named)}.")
            points = member.points(domain)
            scale, tolerance = member.scale(points), tolerance_at(member, points, self._target)
            budget, hsv = error_budget(projection, member, tolerance, scale), member.hankel_values()
        model = replace(
            realisation(member), report={"method": "galerkin", "projection": "galerkin"}
        )
        size, system = self._affine.T.degree * self._affine.size, self.model.system
        nothing = constant_model(0.0, size, system.p, system.m)
        if self.right is None:
            model = replace(model, right=None)
        if self.right is None or self._left is None:
            model = replace(model, left=None)
        report: dict[str, Any] = {
            "values": named,
            "tolerance": tolerance,
            "response_size": scale,
            "missing_property": missing,
        }
        if projection.penalties:
            name, effect = "penalties taken as boundary conditions", budget[Term.SIMPLIFICATIONS]
            report["simplifications"] = [Simplification(name, effect, True).described()]
        surrogate = Surrogate(
            nothing, hsv, budget, missing is None, domain, nothing, [], report,
            scale=scale, listed_poles=member.poles[member.poles.real >= 0],
        )  # fmt: skip
        selector = MemberSelector(surrogate, start=model)
        unit_mass = self.report.get("unit_mass", False)
        options = Options(
            self._target, band=domain.band, weights=self._weights, unit_mass=unit_mass
        )
        transformation = BackTransformation(
            options, {}, Polynomial([], [], None), nothing, self._feedthrough(values),
            self._coordinates,
            displacements=None if self.right is None else np.arange(len(self.right)),
            following=None if self._prescribed is None else self._following,
        )  # fmt: skip
        assembly = Assembly.of(system, transformation, selector, self.report)
        return Result._of(assembly, CheckedModel(model, budget, 0.0, 0.0))

    def _following(self, inputs: Array) -> Array:
        """For a second-order model, the velocities get nothing."""
        values = np.asarray(self._prescribed) @ inputs
        return values if self.model.system.mechanical is None else np.vstack([values, 0 * values])

    def _feedthrough(self, theta: Array) -> Array:
        assert self._affine.D is not None
        D = np.asarray(self._affine.D.at(theta, 1.0))
        return self._weights.D(D) if self._weights else D

    @cached_property
    def _ranges(self) -> Ranges:
        return coefficient_ranges(self.model)

    @cached_property
    def _coordinates(self) -> Coordinates:
        """The map to the system's states and equations. A second-order model has q and q′."""
        if (V := self.right) is None:
            return Coordinates()
        degree = self._affine.T.degree
        # A distributed result holds this rank's rows alone.
        height = degree * len(V) if "rows_per_rank" in self.report else self.report["states"]
        shape = height, degree * V.shape[1]
        left = self._left and LinearOperator(shape, self._left, matmat=self._left, dtype=float)
        if degree == 1:
            return Coordinates(left, aslinearoperator(V))

        def lifted(X: Array) -> Array:
            return np.concatenate([V @ half for half in np.split(X, 2)])

        return Coordinates(
            left, LinearOperator((2 * len(V), 2 * V.shape[1]), lifted, matmat=lifted, dtype=float)
        )

    def _rows(self) -> dict[str, str]:
        report, worst = self.report, self.report["worst"]
        states = f"{report['states']:,} states"
        lines = {
            "parameters": listed_ranges(self.model),
            "method": f"{report['gramians']} reduced basis, {report['solver']}, {states}",
            "order": str(self.order),
            "error bound": f"{self.bound_kind} at each value; see at(...)",
            "worst found": f"{worst['error_bound']:.3e}, which is {worst['relative']:.1e} of the "
            f"response, at {listed_values(worst['values'])}",
            "search": report["search"],
        }
        lines |= boundary_rows_line(report)
        if self.band is not None:
            lines["band"] = f"{self.band[0]:.4g} to {self.band[1]:.4g} rad/s"
        if report["missing_property"]:
            lines["not proved"] = report["missing_property"]
        return lines


Kind = TypeVar("Kind", bound=ParametricResult)


def described_search(
    family: ParametricSystem,
    rule: str,
    projection: Projection,
    clean: CleanModel | None,
    steps: int,
    resumed: int,
    columns: int,
    tried: int,
) -> dict[str, Any]:
    """The report of a search. It also warns of the rows that the front end has dropped."""
    band = projection.domain.band
    kind = "first order" if family.system.mechanical is None else "second order"
    report = describe_model(family.system, "parametric" if family.parameters else kind, None) | {
        "parameters": {name: [p.low, p.high] for name, p in family.parameters.items()},
        "algorithm": rule,
        "gramians": rule,
        "band": band and [end if np.isfinite(end) else None for end in band],
        "unit_mass": has_unit_mass(family.system)
        and not any({"E", "M"} & own.keys() for own in terms_of(family)),
        "steps": steps,
        "resumed_columns": resumed,
        "columns": [columns],
        "missing_property": projection.coercivity.missing_property,
        "search": f"{tried} values were tried: no proof over the whole range",
    }
    if clean is None:
        return report
    clean.warn_of_dropped_rows()
    return clean.described(report)


def with_worst(result: Kind, worst: Result) -> Kind:
    """The result, with the largest bound that the search has found in its report."""
    found = {name: worst.report[name] for name in ("values", "error_bound", "bound_terms")}
    found["relative"] = worst.error_bound / (worst.report["response_size"] or 1.0)
    facts = {"order": result.order, "bound_kind": result.bound_kind, "worst": found}
    return replace(result, report=result.report | facts)
