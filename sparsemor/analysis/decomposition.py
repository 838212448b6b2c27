"""The dense decomposition of a small system, on which several analyses build."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor.equations.improper import Polynomial, polynomial_part
from sparsemor.equations.schur import DENSE_LIMIT, FiniteSchurForm
from sparsemor.errors import InputError
from sparsemor.pencils.problem import Problem, prepare
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System, require_system


@dataclass(frozen=True)
class Decomposition:
    """x' = A x + B u, y = C x for the finite part, beside the polynomial part."""

    problem: Problem
    form: FiniteSchurForm
    polynomial: Polynomial
    A: Array
    B: Array
    C: Array

    @property
    def constant(self) -> Array:
        return np.asarray(self.problem.D + self.polynomial(0.0))


def decompose(system: System, purpose: str) -> Decomposition:
    require_system(system)
    if system.n > DENSE_LIMIT:
        raise InputError(
            f"{purpose} needs dense matrices, and so a model of at most {DENSE_LIMIT:,} states; "
            f"this one has {system.n:,}. Reduce it first."
        )
    return decompose_problem(prepare(system, SolverManager(), dense_limit=DENSE_LIMIT))


def decompose_problem(problem: Problem) -> Decomposition:
    form = FiniteSchurForm(problem.pencil, problem.domain)
    A, B = (la.solve_triangular(form.T, M) for M in (form.S, dense(problem.B.T @ form.left).T))
    polynomial = polynomial_part(problem.pencil, problem.B, problem.C)
    return Decomposition(problem, form, polynomial, A, B, np.asarray(problem.C @ form.right))


def standard_form(system: System) -> tuple[Array, Array, Array, Array]:
    """Dense (A, B, C, D) with E = I and the same transfer function, which must be proper."""
    require_system(system)
    plain = system.mechanical is None or not system.mechanical.is_implicit
    if plain and system.n <= DENSE_LIMIT and np.array_equal(dense(system.E), np.eye(system.n)):
        return (
            dense(system.A).copy(),
            dense(system.B).copy(),
            dense(system.C).copy(),
            system.D.copy(),
        )
    parts = decompose(system, "A form with E = I")
    if parts.polynomial.degree > 0:
        raise InputError(
            "This model is improper (its response grows with frequency), so it has no form with "
            "E = I. Use its matrices E, A, B, C, D, or pyMOR."
        )
    return parts.A, parts.B, parts.C, parts.constant
