"""The cross Gramians: the projected Sylvester equations, by ADI or Smith."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, qr_triangle, spectral_norm
from sparsemor._util.scalars import one_of
from sparsemor.algebra import takes_results
from sparsemor.checkpoints.store import open_checkpoint
from sparsemor.equations.adi.iteration import AdiSettings
from sparsemor.equations.adi.shifts.strategies import normalise
from sparsemor.equations.improper import smith_factor
from sparsemor.equations.lyapunov import checked_tolerance, few_columns, iterate
from sparsemor.errors import InputError, counted
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem, prepare
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System


@dataclass(frozen=True)
class CrossGramian:
    """What `cross_gramian` returns.

    Attributes
    ----------
    right, left
        The proper cross Gramian is right·leftᵀ.
    improper_right, improper_left
        The same for the improper one.
    residual
        The relative residual in the 2-norm, of the equilibrated equation.
    shifts
        The shift of each step.
    """

    right: Array
    left: Array
    improper_right: Array
    improper_left: Array
    residual: float
    shifts: Array


@takes_results
def cross_gramian(
    system: System,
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
) -> CrossGramian:
    """Solve ``A X E + E X A = −P_l B C P_r`` with ``X = P_r X P_l`` for two factors of X.

    In discrete time the left-hand side is ``A X A − E X E``. The improper cross Gramian solves
    ``A Y A − E Y E = (I − P_l) B C (I − P_r)``.

    With shared shifts, the ADI factors of the two Lyapunov equations hold the coefficients of
    the two impulse responses in one orthonormal basis. Their product is therefore the ADI
    iterate of this equation, and its residual is the product of their residual factors.

    Parameters
    ----------
    system
        A stable model with as many inputs as outputs.
    tol
        Limits the relative residuals and the estimated relative errors.
    gramians
        "adi" or "smith".
    shifts, solver, threads, max_memory, pencil, projectors, checkpoint
        As in `reduce`.

    Returns
    -------
    CrossGramian
        Both factors of the proper and the improper cross Gramian.

    Raises
    ------
    InputError
        If the model is not square.
    UnstableError
        If the model is not stable.
    ConvergenceError
        If the iteration runs out of steps.

    References
    ----------
    Lin, "Cross-Gramian-Based Model Reduction for Descriptor Systems".

    Examples
    --------
    >>> X = cross_gramian(System([[-2.0]], [2.0], [3.0]))
    >>> round(float((X.right @ X.left.T)[0, 0]), 8)
    1.5
    """
    one_of("gramians", gramians, ("adi", "smith"))
    settings = AdiSettings(normalise(shifts), gramians == "smith", paired=True, keep_unstable=False)
    tol = checked_tolerance(tol)
    with (
        managed_solvers(solver, threads, max_memory) as manager,
        open_checkpoint(checkpoint, system) as store,
    ):
        problem = prepare(system, manager, pencil, projectors, store.version if store else None)
        require_square(problem)
        B, Ct = few_columns(problem.B), few_columns(problem.C.T)
        adi = iterate(problem, [B, Ct], settings, tol, store)
        adi.compress()
        start = _product_norm(*adi.rhs)
        improper = smith_factor(problem.pencil, B), smith_factor(problem.pencil.T, Ct)
        width = min(factor.shape[1] for factor in improper)  # later blocks meet only zeros
        coordinates = problem.coordinates
        return CrossGramian(
            right=coordinates.lift_right(adi.sides[0].Z.array()),
            left=coordinates.lift_left(adi.sides[1].Z.array()),
            improper_right=coordinates.lift_right(improper[0][:, :width]),
            improper_left=coordinates.lift_left(improper[1][:, :width]),
            residual=_product_norm(adi.sides[0].W, adi.sides[1].W) / (start or 1.0),
            shifts=np.array(adi.shifts, dtype=complex),
        )


def require_square(problem: Problem) -> None:
    p, m = problem.D.shape
    if p != m:
        raise InputError(
            f"A cross Gramian needs a square system, but this one has {counted(m, 'input')} and "
            f"{counted(p, 'output')}. Use method 'bt'."
        )


def _product_norm(U: Array, V: Array) -> float:
    """‖U Vᵀ‖₂ from the triangles of the two factors."""
    return spectral_norm(qr_triangle(U) @ qr_triangle(V).T)
