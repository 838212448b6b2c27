"""The result of a reduction."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor._util.summaries import Summarised, count_and_names
from sparsemor.algebra import Connectable
from sparsemor.analysis.transient.simulation import checked_state
from sparsemor.errors import InputError, counted, warn
from sparsemor.reduction.assembly import Assembly
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.modes import Modes, shapes_of, small_second_order, unweighted
from sparsemor.reduction.options import Target
from sparsemor.statespace.model import Model
from sparsemor.system import SecondOrder, System
from sparsemor.weights import Weights, channel_bounds

#: How a summary names the algorithms that solve for no Gramian.
_ALGORITHMS = {
    "interpolation": "rational interpolation",
    "tangential": "tangential ADI",
    "craig-bampton": "constraint modes",
    "greedy": "greedy reduced basis",
}


@dataclass(frozen=True, eq=False, repr=False)
class Reduced(Summarised):
    """What the results of time-invariant and of periodic systems have in common."""

    model: Any
    order: Any
    hsv: Any
    improper_hsv: Any
    error_bound: float
    bound_kind: str

    def _summary(
        self, first: dict[str, str], last: dict[str, str], terms: dict[str, float]
    ) -> dict[str, str]:
        bound = f"{self.error_bound:.3e} ({self.bound_kind})"
        if self.bound_kind == "none":
            bound = "none: the theory gives no bound for this method and model"
        largest = f"{np.hstack([0, *self.hsv]).max():.6e}"
        lines = first | {"error bound": bound}
        if terms:
            lines["its terms"] = ", ".join(f"{name} {size:.1e}" for name, size in terms.items())
        return lines | {"largest HSV": largest} | last


@dataclass(frozen=True, eq=False, repr=False)
class Result(Reduced, Connectable):
    """A reduced model, and what is known about its error.

    Attributes
    ----------
    model
        The small dense system. Its states are the unstable ones, then the stable ones, then
        those that carry the polynomial part.
    order
        The number of dynamic states, stable and unstable.
    hsv, improper_hsv
        The proper Hankel singular values of the stable part, and the nonzero improper ones.
    error_bound
        A bound on the H∞ norm of the error; NaN where the theory gives none. With weights, it and
        the Hankel values are those of the weighted system.
    bound_kind
        "proved", "estimated" or "none". The report's "missing_property" says why it is estimated.
    unstable_poles
        The poles on or beyond the stability boundary, which the model keeps exactly.
    hankel_error
        The Hankel norm of the error for method "hankel"; NaN for the others.
    report
        Structure, solver, counts, residuals, times, memory and versions, ready for JSON.
    """

    model: System
    unstable_poles: Array
    hankel_error: float
    report: dict[str, Any]
    _assembly: Assembly = field(kw_only=True)
    _stable: Model = field(kw_only=True)
    _band: tuple[float, float] | None = field(kw_only=True)

    @classmethod
    def _of(cls, assembly: Assembly, checked_model: CheckedModel) -> "Result":
        surrogate, model = assembly.selector.surrogate, assembly.system(checked_model.model)
        order = surrogate.unstable.order + checked_model.model.order
        report = assembly.report | assembly.selector.report | checked_model.model.report
        report |= checked_model.report(surrogate.proved) | {
            "match_dc": assembly.transformation.options.match_dc
        }
        if checked_model.moved is not None:
            steps = [*report["simplifications"], checked_model.moved.described()]
            report["simplifications"] = steps
        if report["bound_kind"] == "estimated" and not report["missing_property"]:
            report["missing_property"] = "a sample shows a larger error than the other terms allow"
        band = assembly.selector.band
        if checked_model.start:
            band = checked_model.start, band[1] if band else np.inf
        report["band"] = band and [end if np.isfinite(end) else None for end in band]
        return cls(
            model,
            order,
            surrogate.all_hsv,
            assembly.transformation.polynomial.hankel_values(),
            checked_model.bound,
            report["bound_kind"],
            surrogate.unstable_poles,
            report.get("hankel_error", np.nan),
            report | {"order": order, "reduced_states": model.n},
            _assembly=assembly,
            _stable=checked_model.model,
            _band=band,
        )

    @property
    def band(self) -> tuple[float, float] | None:
        """Where `error_bound` holds, in rad per unit time; None is everywhere.

        It is the band that was asked for, but it ends where a pole that was taken as infinite,
        such as that of a penalty, begins to show. If poles within the rounding of the data were
        set to zero, it starts above zero, where the effect of that is within the bound.
        """
        return self._band

    @cached_property
    def second_order(self) -> SecondOrder | None:
        """M, D, K, B, Cp and Cv from "second-order", "modal" and "craig-bampton"; else None."""
        modal, step = self._stable.modal, self._assembly.transformation.differentiation
        parts = modal and small_second_order(modal[0], self.model.D, self._weights)
        if self._stable.second_order is not None:
            parts = unweighted(self._stable.second_order[0], self.model.D, self._weights)
        return step.second_order(parts) if parts and step else parts

    @property
    def _weights(self) -> Weights | None:
        return self._assembly.transformation.options.weights

    @property
    def input_weights(self) -> Array | None:
        """The given input weights times those of `scale_channels`; None if there are none."""
        return None if self._weights is None else self._weights.inputs.copy()

    @property
    def output_weights(self) -> Array | None:
        """The given output weights times those of `scale_channels`; None if there are none."""
        return None if self._weights is None else self._weights.outputs.copy()

    @property
    def channel_bounds(self) -> Array:
        """p×m: a bound on the error of each channel, in the units of the system."""
        return channel_bounds(self.error_bound, self._weights, self.model.D.shape)

    @property
    def relative_bound(self) -> float | None:
        """With `relative`: ‖G − G_r‖ is at most this times ‖G‖ at each frequency of the band."""
        bound = self.report.get("relative_bound", np.nan)
        return np.inf if bound is None else None if np.isnan(bound) else float(bound)

    @property
    def frequency_weight(self) -> System | None:
        """The filter W that was given under this name."""
        return None

    @property
    def weighted_bound(self) -> float | None:
        """With `frequency_weight`: a bound on ‖W (G − G_r)‖."""
        return self.report.get("weighted_bound")

    @property
    def horizon(self) -> float | None:
        """If it was given: `error_bound` limits the L2 error over the L2 input, up to this time."""
        return self.report.get("horizon")

    @property
    def horizon_shift(self) -> float | None:
        """With a horizon: the α for which G(s + α) was reduced. `hsv` refers to that system."""
        return self.report.get("horizon_shift")

    @property
    def reduced_initial_states(self) -> Array | None:
        """With `initial_states`: the state of `model` for each of them, as columns."""
        return None

    @property
    def initial_state_bounds(self) -> Array | None:
        """For each initial state, a bound on the RMS error of its response over any [0, T]."""
        bounds = self.report.get("initial_state_bounds")
        return None if bounds is None else np.array(bounds, dtype=float)

    @cached_property
    def h2_error(self) -> float:
        """The H2 norm of the (weighted) error, measured against the surrogate.

        It is infinite in continuous time if the method has changed D, and NaN on a band.
        """
        return self._assembly.h2_error(self._stable)

    @cached_property
    def displacements(self) -> Array | None:
        """The basis with q ≈ displacements @ q_reduced, for the coordinates of `second_order`."""
        if self._stable.second_order is not None:
            back = self._assembly.transformation
            return back.coordinates.lift_right(self._stable.second_order[1])[back.displacements]
        modal = self._stable.modal
        return None if modal is None else shapes_of(modal[0], self._assembly)

    @property
    def exact_model(self) -> Any:
        """For a system with terms: the projection with the coefficients themselves; else None.

        It is a small `SystemWithTerms` for `frequency_response`, and is closer than `model`.
        """
        return self._assembly.transformation.exact_model

    @property
    def dofs(self) -> Array | None:
        """For a superelement, the node and the DOF of each of its first, kept coordinates.

        If the system has no `dofs`, its row k counts as the scalar point k + 1, with the DOF 0.
        """
        return self._assembly.transformation.kept

    @property
    def positions(self) -> Array | None:
        """For a superelement of a system with coordinates, the position of each of its `dofs`."""
        return self._assembly.transformation.positions

    @cached_property
    def modes(self) -> Modes | None:
        """The `frequencies`, `damping_ratios` and `shapes` that method "modal" has kept."""
        if self.report["method"] != "modal" or self._stable.modal is None:
            return None
        return Modes.of(self._stable.modal[1], self._assembly)

    @cached_property
    def right(self) -> Array | None:
        """The basis with x ≈ right @ x_reduced; None if the method has none."""
        return self._assembly.basis(self._stable, left=False)

    @cached_property
    def left(self) -> Array | None:
        """The test basis: the model is (leftᵀE right, leftᵀA right, leftᵀB, C right)."""
        return self._assembly.basis(self._stable, left=True)

    def lift(self, states: Any, inputs: Any = None) -> Array:
        """Full states from reduced ones: x = right @ x_reduced.

        Parameters
        ----------
        states
            One row per time, as `simulate` returns them.
        inputs
            One row per time. Give them if they act on algebraic equations: that part of the state
            follows the input directly, and has no reduced state.

        Returns
        -------
        ndarray
            One full state per row.

        Raises
        ------
        InputError
            If the method has no right basis, or the shapes do not fit.
        """
        reduced = np.asarray(states) * 1.0
        if self.right is None:
            raise InputError(
                "This result has no right basis, so its states cannot be lifted. With very many "
                "inputs, reduce with bases=True. The greedy search gives none for a first-order "
                "model with constraints, unless it has loose solves and no parameters."
            )
        if reduced.shape[-1:] != (self.model.n,):
            raise InputError(
                f"states has shape {reduced.shape}, but the model has {self.model.n} states."
            )
        full = reduced @ self.right.T
        if inputs is not None:
            if np.size(inputs) != reduced[..., :1].size * self.model.m and self.model.n:
                raise InputError(f"inputs has shape {np.shape(inputs)}, which does not fit states.")
            u = (np.asarray(inputs) * 1.0).reshape(-1, self.model.m).T
            full = full + self._direct_states(u).T.reshape(full.shape)
        return np.asarray(full)

    def _direct_states(self, inputs: Array) -> Array:
        assert self.right is not None
        return self._assembly.direct_states(self._stable, self.model, self.right, inputs)

    def project(self, state: Any) -> Array:
        """The reduced state that stands for a state of the full system.

        Parameters
        ----------
        state
            Unless it is a combination of the `initial_states` for which this result was made, no
            bound covers its response, and a warning says so.

        Returns
        -------
        ndarray
            A state of `model`.

        Raises
        ------
        InputError
            If the state does not fit, or the method has no right basis.
        """
        if not (x := self._full_state(state)).any():
            return np.zeros(self.model.n)
        reduced = self._projected(x)
        warn(
            "This result was not made for that initial state, so no bound covers its response. "
            "Reduce with initial_states."
        )
        return reduced

    def _full_state(self, state: Any) -> Array:
        return checked_state(state, self.report["states"])

    def _projected(self, x: Array) -> Array:
        """Along the test basis if there is one, and otherwise by least squares."""
        if self.right is None or len(self.right) != len(x):
            raise InputError("This result has no right basis. Reduce with initial_states.")
        if self.left is None or (mass := self._assembly.mass) is None:
            return np.asarray(np.linalg.lstsq(self.right, x)[0])
        if (size := mass.shape[0]) < len(x):
            mass = sp.block_diag([sp.eye_array(size), mass, sp.csr_array((len(x) - 2 * size,) * 2)])
        return np.asarray(np.linalg.lstsq(self.model.E, self.left.T @ (mass @ x))[0])

    def truncate(
        self,
        order: int | None = None,
        *,
        tol: float | None = None,
        rtol: float | None = None,
        match_dc: bool | None = None,
    ) -> "Result":
        """The result for another order or tolerance, checked as this one, with no sparse solve.

        Parameters
        ----------
        order, tol, rtol
            As in `reduce`.
        match_dc
            As in `reduce`; if left out, as in this result.

        Returns
        -------
        Result
            The new result; this one stays as it is.

        Raises
        ------
        ToleranceError
            If the target needs more than the stored surrogate holds.
        """
        return self._for_target(tol, rtol, order, match_dc)

    def _for_target(
        self, tol: float | None, rtol: float | None, order: int | None, match_dc: bool | None
    ) -> "Result":
        assembly, target = self._assembly, Target.of(tol, rtol, order)
        if match_dc is not None and match_dc != assembly.transformation.options.match_dc:
            assembly = assembly.with_options(match_dc=match_dc)
        return self._of(assembly, assembly.selector.choose(target))

    def _rows(self) -> dict[str, str]:
        report = self.report
        states = counted(report["states"], "state")
        extra = self.model.n - self.order
        index = "" if report["index"] is None else f", index {report['index']}"
        algorithm = _ALGORITHMS.get(report["gramians"], f"{report['gramians']} Gramians")
        lines = {
            "structure": f"{report['structure']}{index}, {states}",
            "method": f"{report['method']}, {algorithm}, {report['solver']}",
            "order": f"{self.order}" + (f", and {extra} for the polynomial part" if extra else ""),
        }
        more = (
            {"Hankel error": f"{self.hankel_error:.6e}"} if np.isfinite(self.hankel_error) else {}
        )
        for name, bound in (("relative", self.relative_bound), ("filtered", self.weighted_bound)):
            if bound is not None:
                more[name] = f"error at most {bound:.3e} ({report['weighted_bound_kind']})"
        if self.horizon is not None:
            more["horizon"] = f"{self.horizon:g}; the bound limits the error in L2 up to that time"
        if (bounds := self.initial_state_bounds) is not None and self.band is None:
            more["from a state"] = f"RMS error at most {', '.join(f'{x:.2e}' for x in bounds)}"
        if "strain_energy" in report:
            more["loss factors"] = (
                "by modal strain energy, an approximation that the bound leaves out; "
                f"{report['strain_energy']['difference']:.1%} from the complex model"
            )
        more |= boundary_rows_line(report)
        if self.band is not None:
            more["band"] = f"{self.band[0]:.4g} to {self.band[1]:.4g} rad/s"
        if self._assembly.selector.valid_band is not None:
            more["band"] += "; above it, the simplified model differs from the given one"
        if self.band and self.band[0] > (self._assembly.selector.band or (0.0,))[0]:
            more["band"] += "; below it, rounding decides the poles near zero"
        if self._weights is not None:
            more["weighted"] = "the bound and the Hankel values; see channel_bounds"
        if report["method"] == "irka":
            more["H2 error"] = f"{self.h2_error:.6e}"
        if "measured_error" in report:
            more["measured"] = f"{report['measured_error']:.3e}"
        if self.bound_kind == "estimated" and report["missing_property"]:
            more["not proved"] = report["missing_property"]
        if self.bound_kind == "proved" and report.get("declared"):
            more["rests on"] = f"your word that the system is {' and '.join(report['declared'])}"
        if len(self.unstable_poles):
            more["poles kept"] = f"at {list_poles(self.unstable_poles)}"
        return self._summary(lines, more, report["bound_terms"])

    def _further_rows(self) -> dict[str, str]:
        model = self.model
        inputs, outputs = (model.m, model.input_names), (model.p, model.output_names)
        return {"inputs": count_and_names(*inputs), "outputs": count_and_names(*outputs)}


def boundary_rows_line(report: dict[str, Any]) -> dict[str, str]:
    """For a summary, how many rows of each form the front end has taken out."""
    counts = [f"{count:,} {form}" for form, count in report.get("boundary_rows", {}).items()]
    return {"rows taken out": ", ".join(counts)} if counts else {}


def list_poles(poles: Array) -> str:
    """A conjugate pair is listed once. The poles of a complex model have no such partners."""
    listed = []
    for pole in poles.tolist():
        if not pole.imag:
            listed.append(f"{pole.real:.6g}")
        elif not np.isclose(poles, pole.conjugate(), rtol=1e-9, atol=0).any():
            listed.append(f"{pole.real:.6g} {'−' if pole.imag < 0 else '+'} {abs(pole.imag):.6g}i")
        elif pole.imag > 0:
            listed.append(f"{pole.real:.6g} ± {pole.imag:.6g}i")
    return ", ".join(listed if len(listed) <= 8 else [*listed[:8], "…"])
