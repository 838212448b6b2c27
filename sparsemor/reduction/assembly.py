"""Joins a model of the stable part to the parts that are kept exactly, in the user's terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import NumericalError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.pencils.wrappers.user_coordinates import detect
from sparsemor.reduction.differentiation import Differentiation
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import Options
from sparsemor.reduction.selection import Selector
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System


@dataclass(frozen=True)
class BackTransformation:
    """What leads from a reduced surrogate back to the user's terms, under `options.weights`.

    If `transposed`, it has reduced the dual system; with `directions`, those mixtures of inputs.
    """

    options: Options
    report: dict[str, Any]
    polynomial: Polynomial
    #: The realisation of that part.
    polynomial_realisation: Model
    D: Array
    coordinates: Coordinates
    transposed: bool = False
    directions: Array | None = None
    #: For a second-order model, the states that are its displacements.
    displacements: Array | None = None
    has_algebraic_states: bool = False
    #: From the outputs of the surrogate to those of the system, if they differ.
    outputs: Callable[[Array], Array] | None = None
    #: For a superelement, the node and the DOF of each coordinate that was kept.
    kept: Array | None = None
    #: The position of the node of each of those, if it is known.
    positions: Array | None = None
    #: The rank decisions that no sample of the sparse stage can test, as it works after them.
    untested_decisions: tuple[str, ...] = ()
    #: From inputs to the boundary values that they prescribe, if the front end took such rows out.
    following: Callable[[Array], Array] | None = None
    #: For a system with terms, the projection with its coefficients as they were given.
    exact_model: Any = None
    #: If velocities stood in for accelerations. The last states of the system are those outputs.
    differentiation: Differentiation | None = None


@dataclass(frozen=True)
class Assembly:
    """All that a result of any order needs."""

    transformation: BackTransformation
    selector: Selector
    report: dict[str, Any]
    names: dict[str, Any]
    #: The full system, if only its own solves can give the states that follow the input.
    source: System | None
    #: E, or the M of a second-order system, if `project` can use it.
    mass: Matrix | None = None

    @classmethod
    def of(
        cls,
        system: System,
        transformation: BackTransformation,
        selector: Selector,
        report: dict[str, Any],
    ) -> "Assembly":
        surrogate, polynomial, options = (
            selector.surrogate,
            transformation.polynomial,
            transformation.options,
        )
        report = transformation.report | report | {"missing_property": None} | surrogate.report
        report |= {
            "algorithm": report["gramians"],
            "method": options.method,
            "projection": options.projection,
            "polynomial_degree": polynomial.degree,
            "spot_checks": len(surrogate.samples),
            "unstable_poles": [
                [pole.real, pole.imag] for pole in surrogate.unstable_poles.tolist()
            ],
        }
        if options.weights and max(system.m, system.p) <= FEW_TERMINALS:
            report["input_weights"] = options.weights.inputs.tolist()
            report["output_weights"] = options.weights.outputs.tolist()
        has_many_terminals = (
            polynomial.states is None
            or transformation.transposed
            or transformation.directions is not None
        )
        source = system if has_many_terminals and transformation.has_algebraic_states else None
        transformation = replace(transformation, options=replace(options, executor=None))
        mass = None
        if system.n == report["states"] and not (system._operators or system._rows):
            mass = system.E if system.mechanical is None else system.mechanical.M
        return cls(transformation, selector, report, system.names, source, mass)

    def with_options(self, **changes: Any) -> "Assembly":
        """This assembly, with other options for its method."""
        options = replace(self.transformation.options, **changes)
        method = partial(METHODS[options.method or "bt"], options=options)
        transformation = replace(self.transformation, options=options)
        selector = self.selector.matching(options.match_dc, method)
        return replace(self, transformation=transformation, selector=selector)

    def _parts(self, stable: Model) -> list[Model]:
        parts = [self.selector.surrogate.unstable, stable]
        if self.transformation.options.unit_mass:
            parts = [part.with_unit_mass() for part in parts]
        return [*parts, self.transformation.polynomial_realisation]

    def system(self, stable: Model) -> System:
        transformation, parts = self.transformation, self._parts(stable)
        E, A = (la.block_diag(*(getattr(part, name) for part in parts)) for name in "EA")
        B, C = np.vstack([part.B for part in parts]), np.hstack([part.C for part in parts])
        D, added = transformation.D, np.asarray(sum(part.D for part in parts))
        if transformation.outputs is not None:
            C, added = (
                transformation.outputs(C),
                transformation.outputs(added) if added.any() else added,
            )
        if added.any():
            D = D + (
                added if transformation.directions is None else added @ transformation.directions.T
            )
        if transformation.directions is not None:
            B = B @ transformation.directions.T
        if transformation.transposed:
            E, A, B, C, D = E.T, A.T, C.T, B.T, D.T
        if transformation.options.weights is not None:
            back = transformation.options.weights.inverse
            B, C, D = back.B(B), back.C(C), back.D(D)
        if transformation.differentiation is not None:
            C, D = transformation.differentiation.outputs(E, A, B, C, D)
        return System(A, B, C, D, E, self.selector.surrogate.domain.dt, **self.names)

    def basis(self, stable: Model, left: bool) -> Array | None:
        left, parts, back = (
            left != self.transformation.transposed,
            self._parts(stable),
            self.transformation.coordinates,
        )
        blocks = [basis.array() for part in parts if (basis := part.left if left else part.right)]
        lift = back.lift_left if left else back.lift_right
        step = self.transformation.differentiation
        if len(blocks) != len(parts) or (step and left):
            return None
        full: Array = lift(np.hstack(blocks))
        return full if step is None else np.vstack([full, step.rows * dense(self.system(stable).C)])

    def direct_states(self, stable: Model, model: System, right: Array, inputs: Array) -> Array:
        """What a block of inputs adds to the state, beside the reduced states' own part."""
        transformation, count = (
            self.transformation,
            self.transformation.polynomial_realisation.order,
        )
        accelerations = np.zeros((0, inputs.shape[1]))
        if (step := transformation.differentiation) is not None:
            right, accelerations = (
                right[: -model.p],
                (step.rows * model.D - step.feedthrough) @ inputs,
            )
        states = right[:, model.n - count :] @ (model.B[model.n - count :] @ inputs)
        if self.source is not None:
            states = states - self._pencil.solve_infinite(dense(self.source.B @ inputs))
        elif transformation.following is not None:
            states = states + transformation.following(inputs)
        known = (
            [transformation.polynomial.states[0]]
            if transformation.polynomial.states and not self.source
            else []
        )
        known += [stable.static.array()] if stable.static and not transformation.transposed else []
        if transformation.options.weights is not None:
            inputs = inputs / transformation.options.weights.inputs[:, None]
        if transformation.directions is not None:
            inputs = transformation.directions.T @ inputs
        states = sum((transformation.coordinates.lift_right(X @ inputs) for X in known), states)
        return np.vstack([states, accelerations])

    @property
    def _pencil(self) -> Pencil:
        assert self.source is not None
        return detect(self.source)

    def h2_error(self, stable: Model) -> float:
        """The H2 distance of the stable model from the surrogate."""
        surrogate = self.selector.surrogate
        if surrogate.domain.band is not None or surrogate.domain.is_complex:
            return np.nan
        if stable.order > surrogate.model.order:  # a surrogate with many ports is held elsewhere
            return np.nan
        if np.any(stable.D) and not surrogate.domain.discrete:
            return np.inf
        full = surrogate.model.leading(surrogate.valid_order)
        try:
            error = StandardModel.of(full).minus(StandardModel.of(stable))
            return error.h2_norm(surrogate.domain.discrete)
        except (NumericalError, np.linalg.LinAlgError):  # poles too far apart for a Schur form
            return np.nan
