"""Gramian factors for their own sake: the projected Lyapunov and Stein equations."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor._util.domain import Domain
from sparsemor._util.scalars import one_of, positive_number
from sparsemor.algebra import takes_results
from sparsemor.checkpoints.store import Checkpoint, open_checkpoint
from sparsemor.equations.adi.iteration import AdiIteration, AdiSettings
from sparsemor.equations.adi.shifts.strategies import normalise
from sparsemor.equations.adi.solver import AdiSolver
from sparsemor.equations.expansion import accurate_poles, expand, is_stiff
from sparsemor.equations.improper import smith_factor
from sparsemor.equations.residual import true_residual
from sparsemor.equations.schur import FiniteSchurForm
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import InputError
from sparsemor.linalg.resolvent import is_tiny
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.pencils.problem import Problem, prepare
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System

# Tuned: a low-rank factor has at least a column per terminal; beyond this many it is not low-rank.
MAX_TERMINALS = 1000
# Derived: a few times ε, below which no residual can be formed.
_LEAST_TOLERANCE = 1e-15
# Tuned: a growing factor is compressed from so many columns on, if it is so many times as tall.
_COMPRESS_FROM, _TALL = 300, 4


@dataclass(frozen=True)
class GramianFactor:
    """What `gramian_factor` returns.

    Attributes
    ----------
    Z, improper
        The proper Gramian is Z Zᵀ, and the improper one improper·improperᵀ.
    residual
        The true relative residual in the 2-norm, of the equilibrated equation.
    history, shifts
        The residual and the shift of each step; a complex shift stands for a conjugate pair.
    """

    Z: Array
    improper: Array
    residual: float
    history: Array
    shifts: Array


@takes_results
def gramian_factor(
    system: System,
    kind: str = "controllability",
    *,
    tol: float = 1e-10,
    gramians: str = "adi",
    shifts: str | Sequence[complex] = "adaptive",
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    pencil: Pencil | None = None,
    projectors: tuple[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> GramianFactor:
    """Solve ``A X Eᵀ + E X Aᵀ = −P_l B Bᵀ P_lᵀ`` with ``X = P_r X P_rᵀ`` for a factor of X.

    In discrete time the left-hand side is ``A X Aᵀ − E X Eᵀ``.

    Parameters
    ----------
    system
        A stable model of any size.
    kind
        "controllability", or "observability" for the dual equation.
    tol
        Limits the relative residual and the estimated relative error.
    gramians
        "adi", "smith" or "dense".
    shifts, solver, threads, max_memory, pencil, projectors, checkpoint
        As in `reduce`.

    Returns
    -------
    GramianFactor
        Factors of the proper and the improper Gramian.

    Raises
    ------
    UnstableError
        If the model is not stable.
    ConvergenceError
        If the iteration runs out of steps.

    References
    ----------
    Lin, "Cross-Gramian-Based Model Reduction for Descriptor Systems".

    Examples
    --------
    >>> Z = gramian_factor(System([[-2.0]], [2.0], [1.0])).Z
    >>> round(float((Z @ Z.T)[0, 0]), 8)
    1.0
    """
    one_of("kind", kind, ("controllability", "observability"))
    one_of("gramians", gramians, ("adi", "smith", "dense"))
    settings = AdiSettings(normalise(shifts), gramians == "smith", keep_unstable=False)
    tol = checked_tolerance(tol)
    with (
        managed_solvers(solver, threads, max_memory) as manager,
        open_checkpoint(checkpoint, system) as store,
    ):
        problem = prepare(system, manager, pencil, projectors, store.version if store else None)
        problem = problem.T if kind == "observability" else problem
        B = few_columns(problem.B)
        if gramians == "dense":
            Z, history, used = TallMatrix.of(_dense_factor(problem, B)), [], []
        else:
            adi = iterate(problem, [B], settings, tol, store)
            # Singular values δ of Z change the residual by δ²‖A‖‖E‖, which stiffness magnifies.
            Z = adi.sides[0].Z.compressed(1e-4 * np.sqrt(tol))
            history, used = adi.residuals, adi.shifts
        working = continuous(problem.pencil, problem.domain)
        lift = problem.coordinates.lift_right
        return GramianFactor(
            Z=lift(Z.array()),
            improper=lift(smith_factor(problem.pencil, B)),
            residual=true_residual(working, Z, B),
            history=np.array(history),
            shifts=np.array(used, dtype=complex),
        )


def _dense_factor(problem: Problem, B: Array) -> Array:
    pencil, domain = problem.pencil, problem.domain
    form = FiniteSchurForm(pencil, domain).require_stable()
    if not (is_tiny(pencil.size, *problem.D.shape) and is_stiff(domain.to_half_plane(form.poles))):
        return form.right @ form.controllability(B)
    return expand(pencil, domain, B, dense(problem.C), accurate_poles(pencil, domain, form.poles)).Z


def checked_tolerance(tol: float) -> float:
    if positive_number("tol", tol) < _LEAST_TOLERANCE:
        raise InputError(f"tol = {tol:g} is out of reach in double precision; use 1e-15 or more.")
    return float(tol)


def few_columns(B: Any) -> Array:
    """A right-hand side as a dense block, if it has few enough columns for a low-rank factor."""
    if B.shape[1] > MAX_TERMINALS:
        raise InputError(
            f"A Gramian with {B.shape[1]:,} terminals has no low-rank factor; the limit is "
            f"{MAX_TERMINALS:,}."
        )
    return dense(B)


def low_rank_adi(pencil: Pencil, B: Array, tol: float = 1e-10) -> Array:
    """A real Z for which X = Z Zᵀ solves A X Eᵀ + E X Aᵀ = −P_l B Bᵀ P_lᵀ, for a stable pencil."""
    with managed_solvers("auto", None, None) as manager:
        no_outputs, D = np.zeros((0, pencil.size)), np.zeros((0, B.shape[1]))
        problem = Problem(pencil, B, no_outputs, D, Domain(), Coordinates(), manager)
        settings = AdiSettings(keep_unstable=False)
        return iterate(problem, [B], settings, checked_tolerance(tol), None).sides[0].Z.array()


def iterate(
    problem: Problem,
    given: list[Array],
    settings: AdiSettings,
    tol: float,
    store: Checkpoint | None,
) -> AdiIteration:
    """Run ADI until the residuals and the estimated errors are all below `tol`."""
    solver, compress_at = AdiSolver(problem, given, settings, store), _COMPRESS_FROM
    adi = solver.iteration
    while (
        worst := max(adi.error, *(s.spectral_residual for s in adi.sides))
    ) > tol / 2 or adi.round:
        solver.advance(tol / 4 * adi.error / worst, {})
        if adi.columns > compress_at and adi.pencil.size > _TALL * adi.columns:
            adi.compress()
            compress_at = _COMPRESS_FROM + 2 * adi.columns
    solver.save({})
    return adi
