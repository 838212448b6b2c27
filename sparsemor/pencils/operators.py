"""A pencil that is known by its products and by the user's own solver."""

from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor.errors import InputError, NumericalError
from sparsemor.linalg.refinement import refine
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System

# Tuned on Krylov solvers with fixed tolerances: each solve is refined towards the first relative
# residual, and refused above the second.
_AIM, _ACCEPTED = 1e-11, 1e-6


class OperatorPencil(Pencil):
    """That of `System.from_operators`. Its E is regular, so both projectors are the identity."""

    index, structure, accuracy = 0, "operators", 0.0

    def __init__(self, system: System, manager: SolverManager) -> None:
        assert system._operators is not None
        self.size = self.finite_size = system.n
        self._system, self._declared, self._manager = system, system._operators, manager

    @property
    def self_adjoint(self) -> bool:
        return self._declared.symmetric

    def _times(self, operator: Any, X: Array, transposed: bool) -> Array:
        if X.dtype.kind == "c":  # the user's product may take real vectors only
            return self._times(operator, X.real, transposed) + 1j * self._times(
                operator, X.imag, transposed
            )
        if not X.size:
            return X.copy()
        return np.array((operator.T if transposed else operator) @ X, order="F")

    def apply_E(self, X: Array, transposed: bool = False) -> Array:
        return self._times(self._system.E, X, transposed)

    def apply_A(self, X: Array, transposed: bool = False) -> Array:
        return self._times(self._system.A, X, transposed)

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        return X

    project_right = project_left

    def factor(self, shift: complex) -> Factor:
        usage, shift = self._manager.usage, shift if shift.imag else float(shift.real)
        usage.solver, usage.reason = "the user's", "the system was given as operators"
        usage.factorisations += 1
        with self._manager.timed():
            return _RefinedFactor(self, self._declared.factor(shift), shift, self._manager)

    def fastest_rate(self) -> float:
        """About the largest |pole|, from one random vector."""
        x = random_block(self.size, 1)
        return 2 * frobenius(self.apply_A(x)) / frobenius(self.apply_E(x))

    def has_evident_rates(self) -> bool:
        return False


def pencil_of(system: System, given: Pencil | None, manager: SolverManager) -> Pencil | None:
    """The pencil that takes the place of the detection, if there is one."""
    return OperatorPencil(system, manager) if system._operators and given is None else given


class _RefinedFactor(Factor):
    """The user's solver, with each solution refined against the user's products."""

    def __init__(self, pencil: Pencil, solver: Any, shift: complex, manager: SolverManager) -> None:
        if not (callable(solver) or hasattr(solver, "solve")):
            raise InputError(
                "factor must return a function, or an object with a method solve, but it has "
                f"returned {type(solver).__name__}."
            )
        self._pencil, self._solver, self._shift, self._manager = pencil, solver, shift, manager

    def _once(self, rhs: Array, transposed: bool) -> Array:
        if rhs.dtype.kind == "c" and not self._shift.imag:
            return self._once(rhs.real, transposed) + 1j * self._once(rhs.imag, transposed)
        rhs, solver = np.array(rhs, dtype=np.result_type(rhs, self._shift), order="F"), self._solver
        self._manager.usage.solves += rhs.shape[1]
        if isinstance(solver, Factor):
            return solver.solve(rhs, transposed=transposed)
        solve = getattr(solver, "solve", solver)
        try:
            columns = [solve(x, trans="T") if transposed else solve(x) for x in rhs.T]
        except TypeError as error:
            if not transposed:
                raise
            raise InputError(
                "An unsymmetric system needs transposed solves: the solver must take trans='T', as "
                f"that of splu does, or be a sparsemor.Factor ({error})."
            ) from None
        return np.reshape(columns, rhs.T.shape).T

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        pencil, sizes = self._pencil, np.linalg.norm(rhs, axis=0) + 1e-300
        transposed, errors = transposed and not pencil.self_adjoint, []

        def residual(X: Array) -> tuple[Array, float]:
            defect = (
                rhs - pencil.apply_A(X, transposed) - self._shift * pencil.apply_E(X, transposed)
            )
            errors.append(float((np.linalg.norm(defect, axis=0) / sizes).max(initial=0)))
            return defect, errors[-1]

        def once(loads: Array) -> Array:
            return self._once(loads, transposed)

        with self._manager.timed():
            solution = refine(once(rhs), residual, once, max(tolerance, _AIM))
        if not min(errors) <= max(tolerance, _ACCEPTED):
            raise NumericalError(
                f"The solver from factor({self._shift:.4g}) leaves a relative residual of "
                f"{min(errors):.0e}, even after refinement. It must solve with A + shift·E."
            )
        return solution
