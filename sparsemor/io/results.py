"""Results as they are stored: their variables, in format versions 1 to 7."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense
from sparsemor._util.modal_damping import ModalLaw
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.algebra import Connectable
from sparsemor.analysis.verdict import GAP
from sparsemor.errors import InputError, warn
from sparsemor.feedback.lqg_result import LqgResult
from sparsemor.io.assembling import (
    Variables,
    assemble,
    holds_gain,
    required_matrix,
    stored_second_order,
)
from sparsemor.io.gains import Gain, gain_variables, stored_gain
from sparsemor.io.locating import CONTROLLER_NAMES, FILTER_NAMES, SECOND_ORDER_NAMES, locate
from sparsemor.io.parametric import storage
from sparsemor.io.parametric.stored_terms import can_be_stored, stored_terms, term_variables
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import ParametricSystem
from sparsemor.periodic.result import PeriodicResult
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.reduction.result import Result
from sparsemor.system import SecondOrder, System
from sparsemor.terms.term import SystemWithTerms
from sparsemor.weights import Weights, channel_bounds

#: What the names of the variables of `exact_model` start with.
EXACT = "exact_"
_IF_PRESENT = (
    "relative_bound", "weighted_bound", "horizon", "horizon_shift", "reduced_initial_states",
    "initial_state_bounds",
)  # fmt: skip
_DENSE_ZERO = 10**6  # entries, up to which a zero D is written in full


@dataclass(frozen=True, eq=False)
class StoredResult(Connectable):
    """A result read back from a file.

    Attributes
    ----------
    model, order, hsv, improper_hsv, error_bound, bound_kind, unstable_poles, hankel_error
        As in `Result` or `PeriodicResult`.
    left, right
        None unless the bases were saved.
    band, second_order, displacements
        As in `Result`; the last only with the bases.
    input_weights, output_weights, h2_error
        As in `Result`; the last is NaN in a file that does not hold it.
    dofs, exact_model, relative_bound, frequency_weight, weighted_bound
        As in `Result`.
    horizon, horizon_shift, reduced_initial_states, initial_state_bounds, positions
        As in `Result`.
    controller, bound_norm
        As in `LqgResult`. For any other result they are None and "H∞".
    """

    model: Any
    order: Any
    hsv: Any
    improper_hsv: Any
    error_bound: float
    bound_kind: str
    unstable_poles: Array
    hankel_error: float
    left: Any
    right: Any
    band: tuple[float, float] | None = None
    second_order: SecondOrder | None = None
    displacements: Array | None = None
    input_weights: Array | None = None
    output_weights: Array | None = None
    h2_error: float = np.nan
    dofs: Array | None = None
    controller: System | None = None
    bound_norm: str = "H∞"
    exact_model: SystemWithTerms | None = None
    relative_bound: float | None = None
    frequency_weight: System | None = None
    weighted_bound: float | None = None
    horizon: float | None = None
    horizon_shift: float | None = None
    reduced_initial_states: Array | None = None
    initial_state_bounds: Array | None = None
    positions: Array | None = None

    @property
    def channel_bounds(self) -> Array:
        """As in `Result`. A gap bound limits no channel, and gives NaN."""
        weights = Weights.checked(
            self.input_weights, self.output_weights, self.model.m, self.model.p
        )
        return channel_bounds(
            np.nan if self.bound_norm == GAP else self.error_bound, weights, self.model.D.shape
        )


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read all that `save` stored of a result. `load` reads only its model.

    Parameters
    ----------
    path
        As it was given to `save`.

    Returns
    -------
    StoredResult, ParametricResult, Regulator, FiniteRegulator or Estimator
        The model, its bound and its Hankel values; a parametric result, whole; or a gain.

    Raises
    ------
    InputError
        If the file cannot be read, or holds no result.
    """
    variables = Variables(locate(path), os.fspath(path))
    if holds_gain(variables):
        return stored_gain(variables)
    model, gap_bound = assemble(variables, None), variables.scalar("gap_bound")
    bound = variables.scalar("error_bound") if gap_bound is None else gap_bound
    if bound is None:
        raise InputError(f"{variables.label} holds a model, but no result: it has no error_bound.")
    if isinstance(model, System) and variables.key("parameter_names"):
        return storage.stored_result(variables, storage.stored_family(variables, model))
    periodic = isinstance(model, PeriodicSystem)

    def vector(name: str) -> Any:
        value = variables.raw(name)
        if isinstance(value, list):
            return [dense(item).ravel() for item in value]
        if value is not None and np.asarray(value).dtype.kind in "US":
            raise InputError(f"{variables.label} is damaged: {name} holds text.")
        return np.zeros(0) if value is None else dense(value).ravel()

    orders, poles = vector("order").astype(int).tolist(), vector("unstable_poles").reshape(-1, 2)
    kind = "proved" if variables.scalar("bound_proved") else "estimated"
    hankel_error, starts = variables.scalar("hankel_error"), len(vector("initial_state_bounds"))
    if bool(variables.key("horizon")) != bool(variables.key("horizon_shift")):
        raise InputError(f"{variables.label} is damaged: horizon and horizon_shift go together.")
    return StoredResult(
        model=model,
        order=orders if periodic else next(iter(orders), model.n),
        hsv=vector("hsv"),
        improper_hsv=vector("improper_hsv"),
        error_bound=bound,
        bound_kind="none" if np.isnan(bound) else kind,
        unstable_poles=poles[:, 0] + 1j * poles[:, 1],
        hankel_error=np.nan if hankel_error is None else hankel_error,
        left=variables.raw("left"),
        right=variables.raw("right"),
        band=tuple(vector("band").tolist()) or None,
        second_order=None if periodic else stored_second_order(variables, model.D),
        displacements=variables.raw("displacements"),
        input_weights=vector("input_weights") if variables.key("input_weights") else None,
        output_weights=vector("output_weights") if variables.key("output_weights") else None,
        h2_error=np.nan if (h2 := variables.scalar("h2_error")) is None else h2,
        dofs=None if (kept := variables.matrix("kept_dofs")) is None else dense(kept).astype(int),
        controller=None if gap_bound is None else _stored_controller(variables, model),
        bound_norm="H∞" if gap_bound is None else GAP,
        exact_model=_stored_exact_model(variables),
        relative_bound=variables.scalar("relative_bound"),
        frequency_weight=_stored_filter(variables) if variables.key("weighted_bound") else None,
        weighted_bound=variables.scalar("weighted_bound"),
        positions=required_matrix(variables, "kept_positions")
        if variables.key("kept_positions")
        else None,
        horizon=variables.scalar("horizon"),
        horizon_shift=variables.scalar("horizon_shift"),
        reduced_initial_states=(
            required_matrix(variables, "reduced_initial_states", (np.shape(model.A)[0], starts))
            if starts
            else None
        ),
        initial_state_bounds=vector("initial_state_bounds") if starts else None,
    )


def _stored_filter(variables: Variables) -> System:
    states = variables.matrix("Afilter")
    n = 0 if states is None else states.shape[0]
    shapes = (n, n), (n, 1), (1, n), (1, 1), (n, n)
    A, B, C, D, E = map(partial(required_matrix, variables), FILTER_NAMES, shapes)
    return System(A, B, C, D, E, variables.scalar("dt"))


def _stored_exact_model(variables: Variables) -> SystemWithTerms | None:
    own = {k.removeprefix(EXACT): X for k, X in variables.contents.items() if k.startswith(EXACT)}
    if "sparsemor_format" not in own:
        return None
    system = assemble(variables := Variables(own, variables.label), None)
    return (
        system.with_terms(*stored_terms(variables, system)) if isinstance(system, System) else None
    )


def _stored_controller(variables: Variables, model: Any) -> System:
    shapes = (model.n, model.n), (model.n, model.p), (model.m, model.n)
    A, B, C = map(partial(required_matrix, variables), CONTROLLER_NAMES, shapes)
    names = {"input_names": model.output_names, "output_names": model.input_names}
    return System(A, B, C, dt=model.dt, **names)


def variables_of(item: Any, bases: bool) -> dict[str, Any]:
    """What is stored of a system or a result."""
    if isinstance(item, Gain):
        return gain_variables(item)
    if isinstance(item, ParametricResult):
        return variables_of(item.model, False) | storage.result_variables(item, bases)
    if isinstance(item, ParametricSystem | SystemWithTerms):
        base = variables_of(item.system.mechanical or item.system, bases) | _labels(item.system)
        if isinstance(item, SystemWithTerms):
            return base | term_variables(item.terms)
        return base | storage.family_variables(item)
    if isinstance(item, System) and item.mechanical and _needs_its_form(item.mechanical):
        return _second_order_variables(item.mechanical) | _labels(item)
    if isinstance(item, SecondOrder) and not bases:
        return _second_order_variables(item)
    is_result = isinstance(item, Result | PeriodicResult | StoredResult | LqgResult)
    model = item.model if is_result else item
    if not isinstance(model, System | PeriodicSystem):
        raise InputError(f"Only a system or a result can be saved, not {type(item).__name__}.")
    variables: dict[str, Any] = {name: getattr(model, name) for name in "EABCD"}
    variables["sparsemor_format"] = 1
    if isinstance(model, System):
        if not model.D.flags.writeable:  # the zero of a model that is wide on both sides
            variables["D"] = (np.zeros if model.D.size <= _DENSE_ZERO else sp.csr_array)(
                model.D.shape
            )
        variables |= _labels(model) | ({} if model.dt is None else {"dt": model.dt})
    if is_result:
        poles = getattr(item, "unstable_poles", np.zeros(0))
        variables |= {
            "hsv": item.hsv,
            "improper_hsv": item.improper_hsv,
            "error_bound": item.error_bound,
            "bound_proved": int(item.bound_kind == "proved"),
            "order": np.array(item.order, dtype=float),
            "unstable_poles": np.column_stack([poles.real, poles.imag]),
            "hankel_error": getattr(item, "hankel_error", np.nan),
        }
    is_gap = getattr(item, "bound_norm", None) == GAP
    if (band := getattr(item, "band", None)) is not None:
        variables |= {"band": np.array(band), "sparsemor_format": 2}
    if getattr(item, "input_weights", None) is not None:
        names = ["input_weights", "output_weights"]
        if min(np.shape(model.D)) <= FEW_TERMINALS and not is_gap:
            names.append("channel_bounds")
        variables |= {name: getattr(item, name) for name in names}
        variables["sparsemor_format"] = 2
    if getattr(model, "is_complex", False):
        variables["sparsemor_format"] = 3
    if is_gap:  # under a name of its own, so that no program takes it for a bound on G − G_r
        matrices = item.controller.A, item.controller.B, item.controller.C
        variables |= dict(zip(CONTROLLER_NAMES, matrices, strict=True))
        variables |= {"gap_bound": variables.pop("error_bound"), "sparsemor_format": 5}
    for name in _IF_PRESENT:
        variables |= {} if (value := getattr(item, name, None)) is None else {name: value}
    if (weight := getattr(item, "frequency_weight", None)) is not None:
        variables |= {name: dense(getattr(weight, name[0])) for name in FILTER_NAMES}
    if not np.isnan(h2_error := getattr(item, "h2_error", np.nan)):
        variables["h2_error"] = h2_error
    if (parts := getattr(item, "second_order" if is_result else "mechanical", None)) is not None:
        terms = parts.M, parts.D, parts.K, parts.B, parts.Cp, parts.Cv
        variables |= dict(zip(SECOND_ORDER_NAMES, terms, strict=True))
        variables |= {} if parts.G is None else {"G": parts.G, "sparsemor_format": 6}
    if is_result and getattr(item, "dofs", None) is not None:
        variables["kept_dofs"] = 1.0 * item.dofs
        variables |= {} if item.positions is None else {"kept_positions": item.positions}
    if isinstance(exact := getattr(item, "exact_model", None), SystemWithTerms):
        if can_be_stored(exact.terms):
            variables |= {EXACT + name: X for name, X in variables_of(exact, False).items()}
        else:
            warn("A Python function cannot be stored, so exact_model is left out of the file.")
    if "horizon" in variables:  # an older release would take the bound for one on the H∞ error
        variables["sparsemor_format"] = 7
    if bases and not is_result:
        raise InputError("A system has no bases; only a result has.")
    if bases:
        variables |= {
            name: basis
            for name in ("left", "right", "displacements")
            if (basis := getattr(item, name, None)) is not None
        }
    return variables


def _needs_its_form(parts: SecondOrder) -> bool:
    """Whether the first-order matrices would lose a damping ratio, or hide a loss factor."""
    return bool(parts.damping_ratio) or parts.Ca is not None or _is_complex(parts)


def _is_complex(parts: SecondOrder) -> bool:
    return any(getattr(X, "dtype", np.dtype(float)).kind == "c" for X in vars(parts).values())


def _labels(model: System) -> dict[str, Any]:
    """The names of the terminals and the positions of the nodes, as far as it has them."""
    labels = model.names | {"coordinates": model.coordinates}
    return {key: value for key, value in labels.items() if value is not None}


def _second_order_variables(parts: SecondOrder) -> dict[str, Any]:
    """Release 0.1 would pass over a ratio or a feedthrough, so those take format version 2."""
    if isinstance(law := parts.damping_ratio, ModalLaw):
        if callable(law.ratios):
            raise InputError("A Python function cannot be stored. Give damping_ratio as a list.")
        modal: dict[str, Any] = {"damping_ratio": np.array(law.ratios)} if any(law.ratios) else {}
        modal |= {"Kloss": law.loss, "sparsemor_format": 6}
        return _second_order_variables(replace(parts, D=law.viscous, damping_ratio=None)) | modal
    new = {"damping_ratio": parts.damping_ratio, "feedthrough": parts.feedthrough}
    new = {name: value for name, value in new.items() if value is not None}
    names = (
        ["M", "K", "B", "Cp", "Cv"]
        + ([] if parts.damping_ratio else ["D"])
        + ([] if parts.G is None else ["G"])
    )
    matrices = {name: getattr(parts, name) for name in names}
    if parts.Ca is not None:
        matrices["Ca"] = parts.Ca
    if parts.Ca is not None or _is_complex(parts):
        return matrices | new | {"sparsemor_format": 3}
    return matrices | new | {"sparsemor_format": 2 if new else 1}
