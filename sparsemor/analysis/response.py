"""The transfer function, from solves with the system's own matrices."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from sparsemor.arrays import Array, dense, with_floor
from sparsemor.domain import Domain
from sparsemor.equations.expansion import is_tiny
from sparsemor.equations.resolvent import responses
from sparsemor.equations.sensitivity import response_rounding
from sparsemor.errors import InputError, SingularMatrixError
from sparsemor.pencils.problem import regular_matrices
from sparsemor.pencils.regular import RegularPencil
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.parallel import in_chunks
from sparsemor.system import System, real_matrix, require_system

_SMALL = 200  # states, below which dense solves are faster


class TransferFunction:
    """G(s), or G(z). It uses no projector, so it can judge what was computed with them."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        self._D, self._size = system.D, system.n
        if not system.n:
            return
        E, A, coordinates = regular_matrices(system, manager)
        self._B, self._C = coordinates.inputs(system.B), coordinates.outputs(system.C)
        self._pencil = RegularPencil(E, A, manager)  # for its products and solves alone
        small = system.n <= _SMALL or 10 * A.nnz > system.n**2
        self._dense = (E.toarray(), A.toarray()) if small else None

    def __call__(self, point: complex) -> Array:
        """The value at this point; infinite at a pole."""
        if not self._size:
            return self._D.astype(complex)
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

    def rounding(self, point: complex) -> float:
        """How uncertain the value at this point is, from the rounding of E and A."""
        if not self._size:
            return 0.0
        return response_rounding(self._pencil, self._B, self._C, point, self._pencil.factor(-point))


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
