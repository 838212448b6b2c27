"""Adaptive Gauss–Kronrod (7, 15) quadrature for products with the observability Gramian.

That Gramian is (1/π) Re ∫ RᴴCᵀC R dω over ω > 0, with R = (iωE − A)⁻¹; the negative frequencies
are the conjugates. The weights are positive, so the rule is a factor Y with rows √w C R. Only
Yᵀ[E Z, A Z, B] is kept, as a triangle: a factor keeps the small Hankel values that a sum of
squares would lose.
"""

import secrets
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import (
    EPS,
    Array,
    Matrix,
    Sparse,
    qr_triangle,
    random_block,
    without_underflow,
)
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.equations.tall import cholesky_triangle
from sparsemor.errors import ConvergenceError, InputError
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.shifted import ShiftedSolver
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.parallel import in_chunks
from sparsemor.solvers.runtime.products import product

_ABSCISSAE = [
    0.9914553711208126, 0.9491079123427585, 0.8648644233597691, 0.7415311855993944,
    0.5860872354676911, 0.4058451513773972, 0.2077849550078985,
]  # fmt: skip
NODES = np.array([-x for x in _ABSCISSAE] + [0.0] + _ABSCISSAE[::-1])
# Each rule integrates the Legendre polynomials of lower degree than it has nodes.
KRONROD = np.linalg.solve(np.polynomial.legendre.legvander(NODES, 14).T, 2 * np.eye(15)[0])
GAUSS = np.zeros(15)
GAUSS[1::2] = np.polynomial.legendre.leggauss(7)[1]

_FIRST_LENGTH = 3.0  # of an interval, in ln ω (tuned)
_PARALLEL_BATCH = 240  # nodes between two checkpoints (tuned)
# Tuned: the most nodes, after which the rule is given up.
_MAX_NODES = 30_000
# Tuned: the columns that are solved for at a time.
_BLOCK = 40


@dataclass(frozen=True)
class Interval:
    """Triangles of the weighted rows by both rules, for the map's parameter in [start, end]."""

    start: float
    end: float
    kronrod: Array
    gauss: Array


class GramianQuadrature:
    """Frequencies are low·sinh(t) up to beyond `high`, and from there reach infinity as 1/t.

    `low` and `high` span the poles, so the rule does not depend on the unit of time.
    """

    def __init__(
        self,
        problem: Problem,
        Z: Array,
        B: Array,
        low: float,
        high: float,
        executor: Executor | None,
        saved: dict[str, Any] | None,
    ) -> None:
        if executor is not None and problem.pencil.sparse_pair() is None:
            raise InputError("An executor needs matrices to send to its workers, not a pencil.")
        self._problem, self._executor, self._width = problem, executor, Z.shape[1]
        self._blocks = (
            without_underflow(np.hstack([problem.pencil.apply_E(Z), B])),
            np.asfortranarray(problem.C @ Z),
        )
        self._low, self._corner = low, float(np.arcsinh(4 * high / low))
        self.intervals: list[Interval] = []
        self.nodes, self.error = 0, np.inf
        # The triangle of each node so far. After a restart the same passes find them here.
        self._known: dict[complex, Array] = {}
        self._name = secrets.token_hex(6)
        self._signature = random_block(len(Z), 1)[:, 0] @ Z
        if saved is not None and np.array_equal(saved["signature"], self._signature):
            self._name = saved["name"]
            self._known = dict(zip(saved["points"].tolist(), saved["triangles"], strict=True))

    def state(self) -> dict[str, Any]:
        triangles = [Lasting(f"{self._name}:{k}", T) for k, T in enumerate(self._known.values())]
        return {
            "name": self._name,
            "signature": self._signature,
            "points": np.array(list(self._known), complex),
            "triangles": triangles,
        }

    def values(self) -> Array:
        """The Hankel values so far."""
        return self._errors()[1] if self.intervals else np.zeros(0)

    def refine(self, wanted: float) -> Iterator[None]:
        """One more pass, which pauses after each batch of nodes; none if the error is as wanted."""
        if not self.intervals:
            edges = np.linspace(0, self._corner, int(self._corner / _FIRST_LENGTH) + 2)
            yield from self._integrate(list(pairwise([*edges, self._corner + 1])))
            return
        errors, values = self._errors()
        self.error = float(errors.sum())
        if self.error <= max(wanted, 1e4 * EPS * values.max(initial=0)):
            return
        if self.nodes > _MAX_NODES:
            raise ConvergenceError(
                f"After {self.nodes} nodes the quadrature still has an error of {self.error:.1e}. "
                "The model is too lightly damped for it; leave gramians at 'auto'.",
            )
        worst = errors >= errors.max() / 4
        halves = [
            half
            for i, split in zip(self.intervals, worst, strict=True)
            if split
            for half in ((i.start, (i.start + i.end) / 2), ((i.start + i.end) / 2, i.end))
        ]
        self.intervals = [i for i, split in zip(self.intervals, worst, strict=True) if not split]
        yield from self._integrate(halves)

    def products(self) -> tuple[Array, Array, Array]:
        """YᵀE Z, YᵀA Z and YᵀB."""
        k = self._width
        rows = qr_triangle(np.vstack([i.kronrod for i in self.intervals]))[:k]
        return rows[:, :k], rows[:, k : 2 * k], rows[:, 2 * k :]

    def _errors(self) -> tuple[Array, Array]:
        """What each interval's two rules disagree on, carried over to the Hankel values."""
        if not self._width:
            return np.zeros(len(self.intervals)), np.zeros(0)
        _, values, Vt = la.svd(self.products()[0], full_matrices=False)
        errors = []
        for interval in self.intervals:
            kronrod, gauss = (
                ((T[:, : self._width] @ Vt.T) ** 2).sum(axis=0)
                for T in (interval.kronrod, interval.gauss)
            )
            change = np.abs(kronrod - gauss)  # of σ²
            errors.append((change / (values + np.sqrt(values**2 + change) + 1e-300)).sum())
        return np.array(errors), values

    def _integrate(self, spans: list[tuple[float, float]]) -> Iterator[None]:
        t = np.array([(a + b) / 2 + (b - a) / 2 * NODES for a, b in spans])
        beyond, inner = np.clip(t - self._corner, 0, None), np.minimum(t, self._corner)
        frequencies = self._low * np.sinh(inner) / (1 - beyond)
        slopes = np.where(beyond > 0, frequencies / (1 - beyond), self._low * np.cosh(inner))
        domain = self._problem.domain
        if domain.discrete:  # the angle is 2·atan(ω)
            slopes *= 2 / (1 + frequencies**2)
        points = [complex(domain.from_half_plane(1j * w)) for w in frequencies.ravel()]
        new, batch = (
            [z for z in points if z not in self._known],
            _PARALLEL_BATCH if self._executor else 1,
        )
        for some in (new[start : start + batch] for start in range(0, len(new), batch)):
            self._known.update(zip(some, self._solve(some), strict=True))
            yield
        self.nodes, triangles = self.nodes + t.size, map(self._known.__getitem__, points)
        for (a, b), slope in zip(spans, slopes, strict=True):
            rows = [next(triangles) * np.sqrt(s * (b - a) / (2 * np.pi)) for s in slope]
            kronrod, gauss = (
                qr_triangle(np.vstack([np.sqrt(w) * T for w, T in zip(rule, rows, strict=True)]))
                for rule in (KRONROD, GAUSS)
            )
            self.intervals.append(Interval(a, b, kronrod, gauss))

    def _solve(self, points: list[complex]) -> list[Array]:
        pencil, C = self._problem.pencil, self._problem.C
        if self._executor is None:
            return [_triangle(pencil.factor(-z), z, C, *self._blocks) for z in points]
        shared = (*(pencil.sparse_pair() or ()), C, *self._blocks, self._problem.manager.name)
        return in_chunks(self._executor, _triangles_in_worker, points, *shared, pencil.redundant)


def _triangles_in_worker(
    points: list[complex],
    E: Sparse,
    A: Sparse,
    C: Matrix,
    rhs: Array,
    CZ: Array,
    solver: str,
    redundant: bool,
) -> list[Array]:
    shifted = ShiftedSolver(E, A, SolverManager(solver), redundant)
    return [_triangle(shifted.factor(-z), z, C, rhs, CZ) for z in points]


def _triangle(factor: Factor, point: complex, C: Matrix, rhs: Array, CZ: Array) -> Array:
    """The triangle of the real and imaginary rows of C R [E Z, A Z, B]; R A = point·R E − I.

    Only the rows that belong to the first block are needed.
    """
    k, width = CZ.shape[1], CZ.shape[1] + rhs.shape[1]
    F = np.empty((len(CZ), width), complex, order="F")
    # The residual of a factor's first solve is measured, so that one has few columns.
    for start, stop in pairwise([0, *range(1, rhs.shape[1], _BLOCK), rhs.shape[1]]):
        states = factor.solve(rhs[:, start:stop])  # −R times these
        for j, state in enumerate(states.T, start):
            F[:, j if j < k else j + k] = C @ state
    np.add(np.multiply(F[:, :k], point, out=F[:, k : 2 * k]), CZ, out=F[:, k : 2 * k])
    rows = F.T.view(float).T
    grams = product(rows[:, :k].T, rows)
    if (R := cholesky_triangle(grams[:, :k])) is None:
        return qr_triangle(rows)[:k]
    return np.hstack([R, la.solve_triangular(R, grams[:, k:], trans="T")])
