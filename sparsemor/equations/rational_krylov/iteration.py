"""The rational Krylov bases of B and Cᵀ, which share each factorisation."""

from typing import Any

import numpy as np

from sparsemor._util import stopping
from sparsemor._util.arrays import EPS, Array, frobenius
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.rational_krylov.shift_schedule import Round, first_rounds
from sparsemor.errors import NumericalError
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

_PART = 9  # steps, between which a job reports and saves (tuned)
# Tuned: rounding that has grown beyond this fraction of the cached solve calls for a new solve.
_DRIFT = 1e-3


class KrylovIteration:
    """`shifts` and `residuals` have an entry per step, and `rounds` are still to be taken."""

    def __init__(self, pencil: Pencil, rhs: list[Array], scales: Array) -> None:
        self.pencil = pencil
        self.sides = [KrylovBasis(pencil, block, scales, bool(k)) for k, block in enumerate(rhs)]
        self.shifts: list[float] = []
        self.residuals: list[float] = []
        self.rounds: list[Round] = []
        self._factor: tuple[float, Factor] | None = None
        pair = pencil.sparse_pair()
        assert pair is not None
        self.A, (mass, loss) = pair[1], (np.abs(M.diagonal()) for M in pair)
        self.fastest = 2 * float((loss[mass > 0] / mass[mass > 0]).max())

    @property
    def current(self) -> float | None:
        return self._factor and self._factor[0]

    @property
    def terminals(self) -> int:
        return sum(side.W.shape[1] for side in self.sides)

    @property
    def factor_cost(self) -> float:
        return self.pencil.factor_cost() / self.terminals

    def begin(self, at_zero: Factor, static: list[Array], steps: int, cached: bool) -> None:
        """Use the factor of A while it is there. `static` is its solution for each side."""
        self._step(0.0, [np.array(X, order="F") for X in static])
        for _ in range(steps - 1):
            self._step(0.0, [side.solution(at_zero) for side in self.sides])
        for side in self.sides if cached else ():
            side.cache_solve(at_zero)

    def plan(self, poles: Array, digits: float) -> None:
        """The slower half of these Ritz values has converged."""
        low = float(np.median(np.abs(poles)))
        self.rounds = first_rounds(low, self.fastest, digits, self.factor_cost)

    def take_round(self, may_pause: bool) -> Factor | None:
        """A long one is taken in parts. Returns the factorisation if it is a new one."""
        shift, steps = self.rounds[0]
        is_new, factor = shift != self.current, self._factored(shift)
        for left in range(steps - 1, -1, -1)[:_PART]:
            if may_pause and stopping.requested():
                break
            self._step(shift, [side.solution(factor) for side in self.sides])
            self.rounds[:1] = [(shift, left)] if left else []
        return factor if is_new else None

    def _step(self, shift: float, solutions: list[Array]) -> None:
        for side in self.sides:
            side.extend(solutions.pop(0), shift)
        self.shifts.append(shift)
        self.residuals.append(max((frobenius(side.W) / side.start) ** 2 for side in self.sides))

    def _factored(self, shift: float) -> Factor:
        if self._factor is None or shift != self.current:
            self.release()
            self._factor = shift, self.pencil.factor(shift)
        if not self._factor[1].direct:
            raise NumericalError("the solver changed to an iterative one")
        return self._factor[1]

    def drift(self, side: KrylovBasis) -> Array:
        """This factor times the cached solve limits the error of `side.static`."""
        slowest = 1 / np.linalg.norm(np.linalg.inv(side.S), 2)
        return np.asarray(EPS * max(self.fastest / slowest, 1.0) * side.cache_growth())

    def cache_solves(self) -> None:
        """Slow shifts make A⁻¹W a small difference of large terms. Then it is solved for anew."""
        for side in self.sides:
            if side.cached_solve is None or not np.linalg.norm(self.drift(side), 2) < _DRIFT:
                side.cache_solve(self._factored(0.0))

    def release(self) -> None:
        self._factor = None

    def state(self) -> dict[str, Any]:
        lists = {"shifts": self.shifts, "residuals": self.residuals, "rounds": self.rounds}
        return lists | {"sides": [side.state() for side in self.sides]}

    def restore(self, state: dict[str, Any]) -> None:
        self.shifts, self.residuals = state["shifts"], state["residuals"]
        self.rounds = [(shift, steps) for shift, steps in state["rounds"]]
        for side, saved in zip(self.sides, state["sides"], strict=True):
            side.restore(saved)
