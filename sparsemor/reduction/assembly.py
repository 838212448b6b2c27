"""Joins a model of the stable part to the parts that are kept exactly, in the user's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array
from sparsemor.equations.improper import Polynomial
from sparsemor.pencils.scaling import Coordinates
from sparsemor.reduction.exact_parts import polynomial_model
from sparsemor.reduction.model import Model
from sparsemor.reduction.options import Options
from sparsemor.reduction.selection import Selector
from sparsemor.system import System


@dataclass(frozen=True)
class Frame:
    """What a route holds beside the surrogate. Bases have `size` rows, before `coordinates`.

    If `transposed`, it has reduced the dual system; with `directions`, those mixtures of inputs.
    """

    options: Options
    report: dict[str, Any]
    polynomial: Polynomial
    D: Array
    coordinates: Coordinates
    size: int
    transposed: bool = False
    directions: Array | None = None
    #: For a structure, the states that are its displacements.
    displacements: Array | None = None


@dataclass(frozen=True)
class Assembly:
    """All that a result of any order needs."""

    selector: Selector
    polynomial: Model
    improper_hsv: Array
    D: Array
    coordinates: Coordinates
    report: dict[str, Any]
    output_names: tuple[str, ...] | None
    #: The state's static response to the input, which D stands for in the model.
    static: Array | None
    transposed: bool
    directions: Array | None
    displacements: Array | None

    @classmethod
    def of(
        cls, system: System, frame: Frame, selector: Selector, report: dict[str, Any]
    ) -> "Assembly":
        surrogate, polynomial, options = selector.surrogate, frame.polynomial, frame.options
        report = frame.report | report | {"missing_property": None}
        report |= surrogate.report | selector.method.report
        report |= {
            "method": options.method,
            "projection": options.projection,
            "band": options.band and [end if np.isfinite(end) else None for end in options.band],
            "polynomial_degree": polynomial.degree,
            "spot_checks": len(surrogate.samples),
            "unstable_poles": [
                [pole.real, pole.imag] for pole in surrogate.unstable_poles.tolist()
            ],
        }
        plain = not frame.transposed and frame.directions is None
        return cls(
            selector,
            polynomial_model(polynomial, frame.size, len(frame.D), surrogate.model.B.shape[1]),
            polynomial.hankel_values(),
            frame.D,
            frame.coordinates,
            report,
            system.output_names,
            polynomial.states[0] if polynomial.states and plain else None,
            frame.transposed,
            frame.directions,
            frame.displacements,
        )

    def system(self, stable: Model) -> System:
        parts = [self.selector.surrogate.unstable, stable, self.polynomial]
        E, A = (la.block_diag(*(getattr(part, name) for part in parts)) for name in "EA")
        B, C = np.vstack([part.B for part in parts]), np.hstack([part.C for part in parts])
        D, added = self.D, np.asarray(sum(part.D for part in parts))
        if added.any():
            D = D + (added if self.directions is None else added @ self.directions.T)
        if self.directions is not None:
            B = B @ self.directions.T
        if self.transposed:
            E, A, B, C, D = E.T, A.T, C.T, B.T, D.T
        return System(
            A, B, C, D, E, self.selector.surrogate.domain.dt, output_names=self.output_names
        )

    def basis(self, stable: Model, left: bool) -> Array | None:
        left, parts = (
            left != self.transposed,
            [self.selector.surrogate.unstable, stable, self.polynomial],
        )
        blocks = [basis.array() for part in parts if (basis := part.left if left else part.right)]
        lift = self.coordinates.lift_left if left else self.coordinates.lift_right
        return lift(np.hstack(blocks)) if len(blocks) == len(parts) else None
