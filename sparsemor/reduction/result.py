"""The result of a reduction."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Array
from sparsemor.errors import InputError
from sparsemor.pencils.scaling import Coordinates
from sparsemor.reduction.options import Target
from sparsemor.reduction.parts import Piece
from sparsemor.reduction.selection import Choice, Selector
from sparsemor.system import System, counted


@dataclass(frozen=True)
class Assembly:
    """Joins a model of the stable part to the parts that are kept exactly."""

    selector: Selector
    unstable: Piece
    polynomial: Piece
    improper_hsv: Array
    D: Array
    coordinates: Coordinates
    proved: bool
    report: dict[str, Any]
    output_names: tuple[str, ...] | None
    #: The state's static response to the input, which D stands for in the model.
    static: Array | None
    #: True if the pieces belong to the dual system.
    transposed: bool = False
    #: If the pieces' inputs are combinations of the given ones, those combinations.
    directions: Array | None = None

    def result(self, choice: Choice) -> "Result":
        pieces = [self.unstable, choice.piece, self.polynomial]
        E, A = (la.block_diag(*(getattr(piece, name) for piece in pieces)) for name in "EA")
        B, C = np.vstack([piece.B for piece in pieces]), np.hstack([piece.C for piece in pieces])
        D, added = self.D, np.asarray(sum(piece.D for piece in pieces))
        if added.any():
            D = D + (added if self.directions is None else added @ self.directions.T)
        if self.directions is not None:
            B = B @ self.directions.T
        if self.transposed:
            E, A, B, C, D = E.T, A.T, C.T, B.T, D.T
        order = self.unstable.order + choice.piece.order
        kind = "none" if np.isnan(choice.bound) else "proved" if self.proved else "estimated"
        figures = {
            "order": order,
            "reduced_states": len(A),
            "error_bound": None if kind == "none" else choice.bound,
            "bound_kind": kind,
            "allowance": choice.allowance,
            "spot_checks": len(self.selector.samples),
            "spot_check_error": choice.spot_error,
            "projection": choice.piece.projection or self.report["projection"],
        }
        return Result(
            model=System(A, B, C, D, E, dt=self.selector.domain.dt, output_names=self.output_names),
            order=order,
            hsv=self.selector.models.hsv.copy(),
            improper_hsv=self.improper_hsv.copy(),
            error_bound=choice.bound,
            bound_kind=kind,
            unstable_poles=self.unstable.poles(),
            hankel_error=choice.piece.hankel_error,
            report={**self.report, **figures},
            _assembly=self,
            _pieces=pieces,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reduced model, and what is known about its error.

    Attributes
    ----------
    model
        The small dense system. Its states are the unstable ones, then the stable ones, then
        those that carry a growing polynomial part.
    order
        The number of dynamic states, stable and unstable.
    hsv, improper_hsv
        The proper Hankel singular values of the stable part, and the nonzero improper ones.
    error_bound
        A bound on the H∞ norm of the error; NaN where the theory gives none.
    bound_kind
        "proved" (exact Gramians), "estimated" (low-rank Gramians) or "none".
    unstable_poles
        The poles on or beyond the stability boundary, which the model keeps exactly.
    hankel_error
        The Hankel norm of the error for method "hankel"; NaN for the others.
    report
        Structure, solver, counts, residuals, times, memory and versions, ready for JSON.
    """

    model: System
    order: int
    hsv: Array
    improper_hsv: Array
    error_bound: float
    bound_kind: str
    unstable_poles: Array
    hankel_error: float
    report: dict[str, Any]
    _assembly: Assembly = field(kw_only=True)
    _pieces: list[Piece] = field(kw_only=True)

    @cached_property
    def right(self) -> Array | None:
        """The basis with x ≈ right @ x_reduced; None if the method has none."""
        return self._basis("left" if self._assembly.transposed else "right")

    @cached_property
    def left(self) -> Array | None:
        """The test basis: the dynamic states of the model are leftᵀ (E, A, B) right."""
        return self._basis("right" if self._assembly.transposed else "left")

    def _basis(self, side: str) -> Array | None:
        blocks = [getattr(piece, side) for piece in self._pieces]
        if any(block is None for block in blocks):
            return None
        coordinates = self._assembly.coordinates
        lift = coordinates.lift_left if side == "left" else coordinates.lift_right
        return lift(np.hstack(blocks))

    def lift(self, states: Any, inputs: Any = None) -> Array:
        """Full states from reduced ones, one row per time, as `simulate` returns them.

        Give the `inputs` too if they act on algebraic equations: that part of the state follows
        the input directly, and has no reduced state.
        """
        reduced, assembly = np.asarray(states) * 1.0, self._assembly
        if self.right is None:
            raise InputError("This result has no right basis, so its states cannot be lifted.")
        if reduced.shape[-1:] != (self.model.n,):
            raise InputError(
                f"states has shape {reduced.shape}, but the model has {self.model.n} states."
            )
        full = reduced @ self.right.T
        if inputs is not None and assembly.static is not None:
            u = np.asarray(inputs).reshape(*reduced.shape[:-1], self.model.m)
            full = full + u @ assembly.coordinates.lift_right(assembly.static).T
        return np.asarray(full)

    def truncate(
        self, order: int | None = None, *, tol: float | None = None, rtol: float | None = None
    ) -> "Result":
        """The result for another order or tolerance, checked as this one, with no sparse solve."""
        return self._assembly.result(self._assembly.selector.choose(Target.of(tol, rtol, order)))

    def __repr__(self) -> str:
        report = self.report
        states = counted(report["states"], "state")
        extra = self.model.n - self.order
        bound = "none: the theory gives no bound for this method and model"
        if self.bound_kind != "none":
            bound = f"{self.error_bound:.3e} ({self.bound_kind})"
        lines = {
            "structure": f"{report['structure']}, index {report['index']}, {states}",
            "method": f"{report['method']}, {report['gramians']} Gramians, {report['solver']}",
            "order": f"{self.order}" + (f", and {extra} for the polynomial part" if extra else ""),
            "error bound": bound,
            "largest HSV": f"{self.hsv.max(initial=0):.6e}",
        }
        if np.isfinite(self.hankel_error):
            lines["Hankel error"] = f"{self.hankel_error:.6e}"
        if len(self.unstable_poles):
            lines["poles kept"] = list_poles(self.unstable_poles)
        return "\n".join(f"{name + ':':<14}{text}" for name, text in lines.items())


def list_poles(poles: Array) -> str:
    listed = [
        f"{p.real:.6g}" + (f" ± {p.imag:.6g}i" if p.imag else "") for p in poles if p.imag >= 0
    ]
    return ", ".join(listed[:8] + ["…"] * (len(listed) > 8))
