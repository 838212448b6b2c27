"""The transfer function, from solves with the system's own matrices."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor.arrays import Array, dense, with_floor
from sparsemor.domain import Domain
from sparsemor.equations.expansion import is_tiny
from sparsemor.equations.refinement import refined_response
from sparsemor.equations.resolvent import responses
from sparsemor.equations.resonances import Resonances, mixture, nearby_resonances
from sparsemor.equations.sensitivity import response_rounding
from sparsemor.errors import InputError, SingularMatrixError
from sparsemor.matrices import real_matrix
from sparsemor.pencils.regular import RegularPencil
from sparsemor.pencils.working import regular_matrices
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.parallel import in_chunks
from sparsemor.structures.response import ModalResponse
from sparsemor.system import System, require_system

_ROUNDINGS = 4  # of each entry, as in the bound
_SMALL = 200  # states, below which dense solves are faster


class TransferFunction:
    """G(s), or G(z). It uses no projector, so it can judge what was computed with them."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        self._D, self._size = system.D, system.n
        self._modal = None
        if system.mechanical is not None and system.mechanical.is_implicit:
            self._modal, self._size = ModalResponse(system, manager), 0
        if not self._size:
            return
        (E, A, coordinates), redundant = regular_matrices(system, manager)
        self._B, self._C = coordinates.inputs(system.B), coordinates.outputs(system.C)
        self._pencil = RegularPencil(E, A, manager, redundant)  # for its products and solves alone
        small = not redundant and (system.n <= _SMALL or 10 * A.nnz > system.n**2)
        self._dense = (E.toarray(), A.toarray()) if small else None

    def __call__(self, point: complex) -> Array:
        """The value at this point; infinite at a pole."""
        if not self._size:
            return self.examine(point, None, 0).value
        if self._dense is not None and is_tiny(self._size, *self._D.shape):
            terminals = dense(self._B), dense(self._C)
            value = responses(*self._dense, *terminals, np.array([point]), True).values[0]
            return np.asarray(self._D + np.where(np.isfinite(value).all(), value, np.inf))
        try:
            if self._B.shape[1] <= self._C.shape[0]:
                return np.asarray(self._D - self._C @ self._solve(point, dense(self._B), False))
            return np.asarray(self._D - (self._B.T @ self._solve(point, dense(self._C).T, True)).T)
        except (SingularMatrixError, np.linalg.LinAlgError):
            return np.full(self._D.shape, np.inf, dtype=complex)

    def _solve(self, point: complex, rhs: Array, transposed: bool) -> Array:
        if self._dense is None:
            return self._pencil.factor(-point).solve(with_floor(rhs), transposed=transposed)
        matrix = self._dense[1] - point * self._dense[0]
        return np.linalg.solve(matrix.T if transposed else matrix, rhs)

    def examine(self, point: complex, near: Array | None, steps: int) -> "Examination":
        """The value, refined until its distance from `near` is known to three digits.

        With `steps`, the poles nearby too.
        """
        if self._modal is not None:
            return Examination(*self._modal(point))
        if not self._size:
            return Examination(self._D.astype(complex), 0.0)
        if self._dense is not None and is_tiny(self._size, *self._D.shape):
            found = responses(*self._dense, dense(self._B), dense(self._C), np.array([point]), True)
            value = self._D + np.where(np.isfinite(found.values[0]).all(), found.values[0], np.inf)
            return Examination(value, float(found.uncertainty[0]))
        dual = self._B.shape[1] > self._C.shape[0]
        pencil, B, C = (
            (self._pencil.T, self._C.T, self._B.T) if dual else (self._pencil, self._B, self._C)
        )
        target = None if near is None else (near - self._D).T if dual else near - self._D
        try:
            factor = pencil.factor(-point)
            value, error = refined_response(pencil, factor, point, dense(B), C, target)
            poles = (
                nearby_resonances(pencil, factor, point, mixture(B), C, steps) if steps else None
            )
        except SingularMatrixError:
            return Examination(np.full(self._D.shape, np.inf, dtype=complex), np.inf)
        return Examination(self._D + (value.T if dual else value), error, poles)

    def rounding(self, point: complex) -> float:
        """What the last digits of E, A, B and C are worth at this point."""
        if not self._size:
            return 0.0
        try:
            factor = self._pencil.factor(-point)
            return response_rounding(self._pencil, self._B, self._C, point, factor, _ROUNDINGS)
        except SingularMatrixError:
            return np.inf

    def fastest_rate(self) -> float:
        """About the largest |pole|, from the rows that E has a diagonal entry in."""
        if not self._size:
            return 0.0
        mass, rows = np.abs(self._pencil.E.diagonal()), abs(self._pencil.A).sum(axis=1)
        return float((rows[mass > 0] / mass[mass > 0]).max(initial=0))


@dataclass(frozen=True)
class Examination:
    value: Array
    uncertainty: float
    resonances: Resonances | None = None


def frequency_response(
    system: System,
    frequencies: Any,
    *,
    solver: str = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
) -> Array:
    """G(iω) = C (iωE − A)⁻¹ B + D, or G(exp(iω·dt)) in discrete time.

    Parameters
    ----------
    system
        The model.
    frequencies
        ω, in rad per unit time.
    solver, threads
        As in `reduce`.
    executor
        Shares the frequencies among its workers.

    Returns
    -------
    ndarray
        Of shape (frequencies, outputs, inputs); infinite at a pole.

    Raises
    ------
    SingularPencilError
        If the model has no transfer function.

    Examples
    --------
    >>> complex(frequency_response(System([[-1]], [1], [2]), [1.0])[0, 0, 0])
    (1-1j)
    """
    require_system(system)
    points = Domain(system.dt).points(checked_frequencies(frequencies))
    values = in_chunks(executor, _respond, list(points), system, solver, threads)
    return np.array(values, dtype=complex).reshape(len(points), system.p, system.m)


def _respond(
    points: list[complex], system: System, solver: str, threads: int | None
) -> list[Array]:
    with managed_solvers(solver, threads) as manager:
        return list(map(TransferFunction(system, manager), points))


def checked_frequencies(frequencies: Any) -> Array:
    if np.iscomplexobj(frequencies):
        raise InputError("frequencies must be real: give ω, not iω.")
    values = dense(real_matrix("frequencies", frequencies)).ravel()
    if not values.size:
        raise InputError("frequencies is empty.")
    return values
