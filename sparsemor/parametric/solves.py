"""Sparse factorisations of T(s, p) at any pair, after one analysis of the shared pattern."""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.affine import AffineModel
from sparsemor.solvers import choice
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager, Usage, managed_solvers


class _Combinations(MatrixFamily):
    """The "shift" k stands for row k of `factors`, and k + i for a row that is complex."""

    def __init__(self, model: AffineModel) -> None:
        super().__init__(model.T.matrices)
        self.factors: list[Array] = []

    def weight(self, term: int, shift: complex) -> complex:  # type: ignore[override]
        weight: complex = self.factors[int(shift.real)][term].item()
        return weight


class Solves:
    def __init__(self, model: AffineModel, manager: SolverManager) -> None:
        self._model, self._family = model, _Combinations(model)
        self._solver = manager.prepare(self._family, "main")
        if manager.name in ("auto", "amg"):
            reason = "a parametric model takes many solves for each factorisation"
            self._solver.use(choice.best_direct(self._family), reason)

    def factor(self, values: Array, point: complex) -> Factor:
        self._family.factors.append(
            self._model.T.factors(values, point if point.imag else point.real)
        )
        return self._solver.factor(complex(len(self._family.factors) - 1, bool(point.imag)))


def moments(model: AffineModel, factor: Factor, values: Array, point: complex, count: int) -> Array:
    """The states and the dual states at this point, and further vectors of their Krylov spaces."""
    point, blocks = point if point.imag else point.real, []
    slope = model.T.coefficients(values)[-1]
    for loads, is_dual in [(model.B, False), (model.Ct, True)][: 2 - model.is_collocated]:
        blocks.append(factor.solve(loads.at(values, point), transposed=is_dual))
        for _ in range(count - 1):
            last = blocks[-1] / (np.abs(blocks[-1]).max(axis=0) + 1e-300)
            blocks.append(factor.solve((slope.T if is_dual else slope) @ last, transposed=is_dual))
    return np.hstack(blocks)


def moments_apart(
    model: AffineModel, values: Array, point: complex, count: int, solver: str
) -> tuple[Array, Usage]:
    """`moments` as the task of a worker, which has a solver of its own."""
    with managed_solvers(solver, threads=1) as manager:
        factor = Solves(model, manager).factor(values, point)
        return moments(model, factor, values, point, count), manager.usage
