"""The rational Krylov bases of B and Cᵀ, which share each factorisation."""

from typing import Any

import numpy as np

from sparsemor._util import stopping
from sparsemor._util.arrays import EPS, Array, frobenius
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.rational_krylov.shift_schedule import Round, first_rounds
from sparsemor.equations.rational_krylov.side import KrylovSide, SharedBlock
from sparsemor.errors import NumericalError
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

PART = 9  # steps, between which a job reports and saves (tuned)
# Tuned: rounding that has grown beyond this fraction of the cached solve calls for a new solve.
_DRIFT = 1e-3


class KrylovIteration:
    """`shifts` and `residuals` have an entry per step, and `rounds` are still to be taken.

    `rhs` holds P_l B, and perhaps P_rᵀCᵀ. Each gets a basis, unless they are `shared`.
    """

    def __init__(
        self, pencil: Pencil, rhs: list[Array], scales: Array, shared: SharedBlock | None = None
    ) -> None:
        self.pencil, self._mirror = pencil, pencil._mirror() if len(rhs) == 2 else None
        if shared is None:
            self.bases = [KrylovBasis(pencil, X, scales, bool(k)) for k, X in enumerate(rhs)]
            self.sides = [KrylovSide(basis, np.eye(basis.W.shape[1])) for basis in self.bases]
        else:
            self.bases = [basis := KrylovBasis(pencil, shared.block, scales, False)]
            dual = KrylovSide(basis, shared.outputs, shared.rows, shared.is_condensed)
            self.sides = [KrylovSide(basis, shared.inputs), dual]
        self.shifts: list[complex] = []
        self.residuals: list[float] = []
        self.rounds: list[Round] = []
        self._factor: tuple[complex, Factor] | None = None
        pair = pencil.sparse_pair()
        assert pair is not None
        self.A, (mass, loss) = pair[1], (np.abs(M.diagonal()) for M in pair)
        self.fastest = 2 * float((loss[mass > 0] / mass[mass > 0]).max())

    @property
    def current(self) -> complex | None:
        return self._factor and self._factor[0]

    @property
    def terminals(self) -> int:
        return sum(basis.W.shape[1] for basis in self.bases)

    @property
    def factor_cost(self) -> float:
        return self.pencil.factor_cost() / self.terminals

    def begin(self, at_zero: Factor, static: list[Array], steps: int, cached: bool) -> None:
        """Use the factor of A while it is there. `static` is its solution for each side."""
        if len(static) != len(self.bases):
            static = self._solutions(at_zero)
        self._step(0.0, [np.array(X, order="F") for X in static])
        for _ in range(steps - 1):
            self._step(0.0, self._solutions(at_zero))
        if cached:
            for basis, solution in zip(self.bases, self._solutions(at_zero), strict=True):
                basis.cached_solve = basis.V.columns, solution

    def plan(self, poles: Array, digits: float) -> None:
        """The slower half of these Ritz values has converged."""
        low = float(np.median(np.abs(poles)))
        self.rounds = first_rounds(low, self.fastest, digits, self.factor_cost)

    def take_round(self, may_pause: bool) -> Factor | None:
        """A long one is taken in parts. Returns the factorisation if it is a new one."""
        shift, steps = self.rounds[0]
        is_new, factor = shift != self.current, self._factored(shift)
        for left in range(steps - 1, -1, -1)[:PART]:
            if may_pause and stopping.requested():
                break
            self._step(shift, self._solutions(factor))
            self.rounds[:1] = [(shift, left)] if left else []
        return factor if is_new else None

    def _solutions(self, factor: Factor) -> list[Array]:
        """A symmetric pencil solves for both bases in one block, which is faster by the column."""
        if self._mirror is None or len(self.bases) == 1:
            return [basis.solution(factor) for basis in self.bases]
        (right, left), rows = self.bases, self._mirror[:, None]
        block = np.empty((len(rows), self.terminals), order="F")
        m = right.W.shape[1]
        block[:, :m], block[:, m:] = right.W, left.W / rows
        both = factor.solve(block)
        both[:, m:] *= rows
        return [right.pencil.purge(both[:, :m]), left.pencil.purge(both[:, m:])]

    def _step(self, shift: complex, solutions: list[Array]) -> None:
        for basis in self.bases:
            basis.extend(solutions.pop(0), shift)
        self.shifts.append(shift)
        self.residuals.append(max((frobenius(basis.W) / basis.start) ** 2 for basis in self.bases))

    def _factored(self, shift: complex) -> Factor:
        if self._factor is None or shift != self.current:
            self.release()
            self._factor = shift, self.pencil.factor(shift)
        if not self._factor[1].direct:
            raise NumericalError("the solver changed to an iterative one")
        return self._factor[1]

    def drift(self, basis: KrylovBasis) -> Array:
        """This factor times the cached solve limits the error of `basis.static`."""
        slowest = 1 / np.linalg.norm(np.linalg.inv(basis.S), 2)
        return np.asarray(EPS * max(self.fastest / slowest, 1.0) * basis.cache_growth())

    def cache_solves(self) -> None:
        """Slow shifts make A⁻¹W a small difference of large terms. Then it is solved for anew."""
        for basis in self.bases:
            if basis.cached_solve is None or not np.linalg.norm(self.drift(basis), 2) < _DRIFT:
                basis.cache_solve(self._factored(0.0))

    def release(self) -> None:
        self._factor = None

    def state(self) -> dict[str, Any]:
        lists = {"shifts": self.shifts, "residuals": self.residuals, "rounds": self.rounds}
        return lists | {"sides": [basis.state() for basis in self.bases]}

    def restore(self, state: dict[str, Any]) -> None:
        self.shifts, self.residuals = state["shifts"], state["residuals"]
        self.rounds = [(shift, steps) for shift, steps in state["rounds"]]
        for basis, saved in zip(self.bases, state["sides"], strict=True):
            basis.restore(saved)
