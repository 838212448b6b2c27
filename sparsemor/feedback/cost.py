"""From a system and its weights to a Riccati equation, and from its solution to a gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    Array,
    Matrix,
    dense,
    row_maxima,
    semidefinite_factor,
)
from sparsemor._util.validation import real_matrix
from sparsemor.equations.improper import polynomial_part
from sparsemor.equations.lyapunov import MAX_TERMINALS
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.equations.riccati.faults import NoStabilisingSolution
from sparsemor.errors import InputError, UnstableError, counted
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.result import list_poles
from sparsemor.system import System


@dataclass(frozen=True)
class Cost:
    """Q = root·rootᵀ, and R. A regulator's Q weighs the outputs, and an estimator's the inputs."""

    is_regulator: bool
    root: Array
    R: Array

    @classmethod
    def checked(cls, system: System, is_regulator: bool, Q: Any, R: Any) -> "Cost":
        sides = [("input", system.m), ("output", system.p)][:: -1 if is_regulator else 1]
        for noun, count in sides:
            if not 0 < count <= MAX_TERMINALS:
                raise InputError(
                    f"The model has {counted(count, noun)}, but a low-rank Riccati solver needs "
                    f"from 1 to {MAX_TERMINALS:,}."
                )
        root = weight_factor(checked_weight("Q", Q, *sides[0]))
        return cls(is_regulator, root, checked_weight("R", R, *sides[1]))


def weight_factor(Q: Array) -> Array:
    """Z with Z Zᵀ = Q and one column at least. The scaling lets a small weight keep its digits."""
    units = np.sqrt(Q.diagonal().clip(0))[:, None]
    units = np.where(units > 0, units, 1e-150) if len(Q) else units
    scaled = Q / units / units.T
    # Rounding can leave a computed Q with entries that are too large for their diagonal.
    root = (
        units * semidefinite_factor(scaled)
        if (np.abs(scaled) < 1 + 1e-6).all()
        else semidefinite_factor(Q)
    )
    return root if root.size else np.zeros((len(root), 1))


def refusal(fault: NoStabilisingSolution, is_regulator: bool) -> UnstableError:
    """The fault in the terms of control or of estimation."""
    pole = list_poles(np.unique([fault.pole, fault.pole.conjugate()]))
    if fault.is_fixed and is_regulator:
        text = f"The model cannot be stabilised: no input reaches its pole at {pole}."
        return UnstableError(f"{text} Add or move an input.")
    if fault.is_fixed:
        text = f"The model is not detectable: no output sees its pole at {pole}"
        return UnstableError(f"{text}, so no estimator can be stable. Add or move an output.")
    cause = "the cost does not see it" if is_regulator else "no noise excites it"
    return UnstableError(
        f"There is no stabilising solution: the pole at {pole} lies on the stability boundary, and "
        f"{cause}. Add an {'output' if is_regulator else 'input'} that does, with a weight in Q."
    )


def checked_weight(name: str, value: Any, noun: str, count: int) -> Array:
    """A symmetric semidefinite matrix from a number, a diagonal or a matrix."""
    if value is None:
        return np.eye(count)
    given = dense(real_matrix(name, value))
    if given.size == 1 or given.shape == (count,):
        given = np.eye(count) * given.ravel()
    if given.shape != (count, count):
        raise InputError(
            f"{name} has shape {given.shape}, but it weighs the model's {counted(count, noun)}. "
            f"Give a number, a diagonal, or a {count}×{count} matrix."
        )
    sizes = np.sqrt(np.abs(given.diagonal())) + 1e-150
    scaled = given / sizes / sizes[:, None]
    if np.abs(scaled - scaled.T).max() > ACCUMULATED_ROUNDING:
        raise InputError(f"{name} must be symmetric.")
    if not la.eigvalsh(scaled.clip(-2, 2))[0] >= -count * ACCUMULATED_ROUNDING:
        raise InputError(f"{name} must be positive semidefinite, but has a negative eigenvalue.")
    return np.asarray((given + given.T) / 2)


@dataclass(frozen=True)
class Design:
    """The filter equation of `problem`, which for a regulator is the dual of the user's.

    With the weighted feedthrough D_w, R + D_w D_wᵀ = T Tᵀ, and `normaliser` is T⁻¹. `algebraic` is
    A⁻¹(I − P_l) times the weighted B.
    """

    cost: Cost
    problem: Problem
    equation: RiccatiEquation
    normaliser: Array
    algebraic: Array | None

    @classmethod
    def of(cls, problem: Problem, cost: Cost) -> "Design":
        problem = problem.T if cost.is_regulator else problem
        pencil, B, C = problem.pencil, dense(problem.B @ cost.root), dense(problem.C)
        polynomial = polynomial_part(pencil, B, C)
        if polynomial.degree > 0:
            raise improper(polynomial.degree, problem.domain.discrete)
        direct = problem.D @ cost.root + sum(polynomial.coefficients)
        try:
            T = la.cholesky(cost.R + direct @ direct.T, lower=True)
        except la.LinAlgError:
            raise InputError(
                "R is singular, and the feedthrough does not make up for it. That has a solution "
                "only in discrete time, if R + BᵀX B is definite, and is solved for a small model "
                "with a regular E. Give a positive definite R."
            ) from None
        normaliser = la.solve_triangular(T, np.eye(len(T)), lower=True)
        H = C.T @ normaliser.T
        B, H = (
            np.asfortranarray(X) for X in (pencil.project_left(B), pencil.project_right(H, True))
        )
        if pencil.finite_size == 0:
            B, H = 0 * B, 0 * H
        F, scales = direct.T @ normaliser.T, _user_scales(problem.coordinates.left)
        algebraic = -polynomial.states[0] if polynomial.states else None
        equation = RiccatiEquation(pencil, problem.domain, B, H, F, scales)
        return cls(cost, problem, equation, normaliser, algebraic)

    @property
    def similarity(self) -> Array:
        """The diagonal S that undoes the balancing in the equilibration D_l A D_r, as a column.

        With S = (D_r / D_l)^½, the matrix S D_l A D_r S⁻¹ has the same scales on both sides.
        """
        coordinates, ones = self.problem.coordinates, np.ones(self.equation.pencil.size)
        rows, columns = map(_user_scales, (coordinates.left, coordinates.right))
        ratios = (ones if rows is None else rows) / (ones if columns is None else columns)
        return np.asarray(np.sqrt(ratios)[:, None])

    def gain(self, system: System, XH: Array, outer: Coordinates) -> tuple[Array, Array]:
        """L or Kᵀ, and the gain of a filter's measurement update."""
        weight = la.solve(self.equation.innovation(XH), self.normaliser)
        update = outer.then(self.problem.coordinates).lift_right(XH) @ weight
        return np.add(*self.gain_terms(system, XH, outer)) @ weight, update

    def gain_terms(self, system: System, XH: Array, outer: Coordinates) -> tuple[Array, Array]:
        """The part of the gain that is linear in X H and the constant one, before their weight.

        They are formed with the user's own matrices, to which `outer` leads from the clean ones.
        """
        E, A, B = system.E, system.A, system.B
        if self.cost.is_regulator:
            E, A, B = E.T, A.T, system.C.T
        lift, F = outer.then(self.problem.coordinates).lift_right, self.equation.F
        constant = B @ (self.cost.root @ F)
        if F.any() and self.algebraic is not None:
            constant = constant - A @ lift(self.algebraic @ F)
        return (E if system.dt is None else A) @ lift(XH), constant


def improper(degree: int, discrete: bool) -> InputError:
    cause = "future inputs" if discrete else "derivatives of the inputs"
    return InputError(
        f"The model is improper: its polynomial part has degree {degree}, so the weighted outputs "
        f"follow {cause}, and no feedback has a finite optimal cost. Leave out those outputs, or "
        "put a filter before the inputs."
    )


def _user_scales(left: Matrix | None) -> Array | None:
    """What undoes the scaling of the equations; None if there is no such scaling."""
    if left is None or not left.nnz == left.shape[1] > 0:
        return None
    scales = 1 / row_maxima(left.T.tocsr())
    return scales if scales.min() < scales.max() else None
