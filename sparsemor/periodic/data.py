"""The validated data of a periodic discrete-time descriptor system."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.validation import feedthrough_matrix, real_matrix
from sparsemor.errors import InputError, counted
from sparsemor.system import System


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PeriodicData:
    """The matrices of each step, checked to chain."""

    A: list[Matrix]
    B: list[Array]
    C: list[Array]
    D: list[Array]
    E: list[Matrix]

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, E: Any = None) -> None:
        A = _matrices("A", A, None, (1, -1))
        K = len(A)
        B = [dense(M) for M in _matrices("B", B, K, (-1, 1))]
        C = [dense(M) for M in _matrices("C", C, K, (1, -1))]
        for k in range(K):
            _chain(k, f"B[{k}]", B[k], 0, f"A[{k}]", A[k], 0)
            _chain(k, f"C[{k}]", C[k], 1, f"A[{k}]", A[k], 1)
        if E is None:
            for k in range(K):
                _chain(k, f"A[{k}]", A[k], 0, f"A[{(k + 1) % K}]", A[(k + 1) % K], 1)
            E = [(sp.eye_array if sp.issparse(M) else np.eye)(M.shape[0]) for M in A]
        E = _matrices("E", E, K, (1, -1))
        for k in range(K):
            _chain(k, f"E[{k}]", E[k], 0, f"A[{k}]", A[k], 0)
            _chain(k, f"E[{k}]", E[k], 1, f"A[{(k + 1) % K}]", A[(k + 1) % K], 1)
        equations, unknowns = np.sum([M.shape for M in A], axis=0)
        if equations != unknowns:
            raise InputError(
                f"One period has {equations} equations for {unknowns} unknowns; they must be as "
                f"many. The shapes of A are {[M.shape for M in A]}."
            )
        D = [
            feedthrough_matrix(
                f"D[{k}]", M if M is None else real_matrix(f"D[{k}]", M), len(C[k]), B[k].shape[1]
            )
            for k, M in enumerate([None] * K if D is None else _listed("D", D, K))
        ]
        for name, value in zip("ABCDE", (A, B, C, D, E), strict=True):
            object.__setattr__(self, name, value)

    @property
    def period(self) -> int:
        return len(self.A)

    @property
    def n(self) -> list[int]:
        """The number of states at each step."""
        return [M.shape[1] for M in self.A]

    def lifted(self) -> System:
        """The cyclic lifting: a time-invariant system with dt = 1.

        Its input is (u[0], …, u[K−1]), its output likewise, and its state (x[1], …, x[K−1], x[0]).
        """
        E, A, B, C, D = (
            sp.block_diag([sp.csr_array(M) for M in matrices], format="csc")
            for matrices in (self.E, self.A, self.B, self.C, self.D)
        )
        order = np.roll(np.arange(sum(self.n)), -self.n[0])
        return System(A[:, order], B, C[:, order], D, E, dt=1.0)

    def __repr__(self) -> str:
        def span(sizes: list[int], noun: str) -> str:
            low = f"{min(sizes):,} to " if min(sizes) < max(sizes) else ""
            return low + counted(max(sizes), noun)

        inputs, outputs = [M.shape[1] for M in self.B], [len(M) for M in self.C]
        sizes = span(self.n, "state"), span(inputs, "input"), span(outputs, "output")
        return f"PeriodicSystem(period {self.period}, {', '.join(sizes)})"


def _listed(name: str, value: Any, period: int | None) -> list[Any]:
    if isinstance(value, np.ndarray) and (value.dtype == object or value.ndim == 3):
        value = list(value.ravel() if value.dtype == object else value)
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"{name} must be a list with one matrix for each step of the period.")
    if period is not None and len(value) != period:
        raise InputError(f"{name} lists {len(value)} matrices but A lists {period}.")
    return list(value)


def _matrices(name: str, value: Any, period: int | None, flat: tuple[int, int]) -> list[Matrix]:
    checked = [real_matrix(f"{name}[{k}]", M) for k, M in enumerate(_listed(name, value, period))]
    return [M if M.ndim == 2 else M.reshape(flat) for M in checked]


def _chain(
    k: int, name: str, one: Matrix, axis: int, other_name: str, other: Matrix, other_axis: int
) -> None:
    if one.shape[axis] != other.shape[other_axis]:
        words = ("rows", "columns")
        raise InputError(
            f"The dimensions do not chain at k = {k}: {name} has shape {one.shape} and "
            f"{other_name} has shape {other.shape}, but the {words[axis]} of the first must be as "
            f"many as the {words[other_axis]} of the second."
        )
