"""Tangential ADI for a symmetric pencil, and the Galerkin projection on its blocks.

A step at the shift p with the orthonormal directions U solves (K + pE)V = W U, and leaves the
residual W − 2pE V Uᵀ. It takes only the directions in which it gains. The steps approximate
x = (K + sE)⁻¹W₀ by Σ Vⱼφⱼ(s), with ‖φⱼ‖ = |2pⱼ/(s + pⱼ)| and the residual W times a unitary matrix.

On the imaginary axis, K + sE is continuous with constant 1 and coercive with constant 1/√2 in the
norm of K + |s|E. By Céa's lemma the Galerkin projection then misses the response by at most

    √2 ‖x − Σ Vⱼφⱼ‖² ≤ √2 · max (λ + ω)λ/(λ² + ω²) · ‖WᵀK⁻¹W‖ ≤ 1.71 ‖WᵀK⁻¹W‖.

The matrix WᵀK⁻¹W and the projections of K and E follow from VᵀW and VᵀE V by recurrences, so the
blocks need not be kept, and no step multiplies by all of them.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, random_block
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.errors import ConvergenceError, NumericalError
from sparsemor.galerkin.loop import Limits, Step
from sparsemor.pencils.sparse_pencil import Multiplier
from sparsemor.ports import shifts
from sparsemor.ports.dissipative import DissipativePencil, StaticParts
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import product

logger = logging.getLogger(__name__)

CEA = 1.71  # derived in the module's docstring: √2 (1 + √2)/2, rounded up
_PROBES = 2  # tuned on heated boards and RC nets: the mixtures on which each shift is tried
# Tuned on the same: a direction is solved for if its residual is above the first fraction of the
# level, and joins the basis if the step removes the second fraction of it, and then
# the third fraction of the level.
_ACTIVE, _KEPT, _NEGLIGIBLE = 0.5, 0.25, 0.1
_COVERED = 0.95  # tuned on the same: twice the directions that hold this much gain are solved for
_NEARLY_ALL = 0.85  # tuned on the same: from this fraction of the directions on, all are taken
# Derived: Σ‖φⱼ‖²(1 + ω/pⱼ) is at most 4.83 for each step, and twice the noise covers the rounding.
_NOISE_GROWTH = 10.0
_SAVED = ("_W", "residual", "error", "largest")
_INDEFINITE = "The static response is not positive, so a pole lies at or just beyond zero."


@dataclass
class _Block:
    """One step. `products` is VᵀW for the residual as it is now."""

    shift: float
    directions: Array
    products: Array
    #: The rows of the projected E and K up to the diagonal, and VᵀW₀.
    E: Array
    K: Array
    B: Array
    vectors: Array | None


class TangentialAdi:
    """The iteration, with the small matrices of the projection on its blocks.

    `residual` is WᵀK⁻¹W. `largest` is a lower estimate of the largest Hankel singular value.
    """

    # Tuned on heated boards and RC nets, with a wide margin.
    limits = Limits(rounds=400, patience=20, gain=0.9)

    def __init__(
        self,
        pencil: DissipativePencil,
        static: StaticParts,
        manager: SolverManager,
        keeps_basis: bool,
    ) -> None:
        self._pencil, self._static, self._manager = pencil, static, manager
        self._keeps_basis, self._W, self.residual = keeps_basis, static.loads, static.gain
        self._factors: dict[float, Factor] = {}
        self._times_E = Multiplier(pencil.E)
        self._blocks: list[_Block] = []
        self._first = _largest_eigenvalue(static.gain)
        self.error, self.largest = self._first, self._first / 4

    @property
    def shifts(self) -> list[float]:
        return [block.shift for block in self._blocks]

    @property
    def columns(self) -> int:
        return sum(len(block.B) for block in self._blocks)

    @property
    def rounding(self) -> float:
        """What the rounding of the solves and of the recurrences adds to the remainder."""
        return _NOISE_GROWTH * (len(self._blocks) + 1) * self._noise

    @property
    def _noise(self) -> float:
        return 4 * self._static.noise * self._first

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"After {len(self._blocks)} steps the ports still lack "
            f"{self.error / self._first:.1e} of their static response. The tolerance may "
            "be below rounding, or E is singular beyond its empty rows."
        )

    def state(self) -> dict[str, Any]:
        """Of each block, only the products with the residual change after its step."""
        blocks = [
            {
                key: Lasting(f"{key}{k}", X) if key != "products" and np.ndim(X) else X
                for key, X in vars(block).items()
            }
            for k, block in enumerate(self._blocks)
        ]
        return {"blocks": blocks} | {name: getattr(self, name) for name in _SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        self._blocks = [_Block(**block) for block in state["blocks"]]
        vars(self).update({name: state[name] for name in _SAVED})

    def _progress(self, level: float, remainder: float | None) -> Step:
        relative = self.error / self.largest, level / self.largest
        return Step(len(self._blocks), *relative, remainder, is_worth_saving=remainder is not None)

    def converge(self, level: Callable[[], float]) -> Iterator[Step]:
        """Takes the best step until `error` is below the level."""
        while self.error > level():
            yield self._progress(level(), float(self.residual.trace()))
            if not self._factors:
                for shift, factor in shifts.factors(
                    self._pencil, self._static.slowest, self._manager
                ):
                    self._factors[shift] = factor
                    yield self._progress(level(), None)
            values, vectors = np.linalg.eigh(self.residual)
            U = vectors[:, values > _ACTIVE * level()]
            shift, count = self._best_step(U)
            self._step(shift, U[:, -count:], level())

    def release(self) -> None:
        """Frees the factors and the residual, after which no step can follow."""
        self._factors.clear()
        self._W = self._W[:, :0].copy()
        self._manager.release()

    def _best_step(self, U: Array) -> tuple[float, int]:
        """The shift that removes the most from some mixtures of the directions, and a count.

        The solutions of the mixtures show how much of that gain each direction has. The count says
        how many of the last, and largest, directions hold nearly all of it.
        """
        loads = product(self._W, U @ random_block(U.shape[1], _PROBES, len(self._blocks) + 1))
        gain, shift, forces = 0.0, next(iter(self._factors)), loads
        for candidate, factor in self._factors.items():
            EV = self._times_E(V := factor.solve(loads))
            if (own := candidate * float(np.sum(V * EV))) > gain:
                gain, shift, forces = own, candidate, EV
        couplings = U.T @ product(self._W.T, self._factors[shift].solve(forces))
        sizes = np.einsum("ij,ij->j", U, self.residual @ U)
        shares = np.cumsum(((couplings**2).sum(axis=1) / sizes)[::-1])
        count = 1 + int(np.searchsorted(shares, _COVERED * shares[-1]))
        return shift, min(2 * count + _PROBES, U.shape[1])

    def _step(self, shift: float, U: Array, level: float) -> None:
        """Solves for these directions, and steps in those from which it removes enough."""
        if is_whole := U.shape[1] >= _NEARLY_ALL * len(U):
            U = np.eye(len(U))
        V = self._factors[shift].solve(self._W if is_whole else product(self._W, U))
        EV = self._times_E(V)
        stored = product(V.T, EV)
        stored = (stored + stored.T) / 2
        gain, before = 4 * shift * stored, U.T @ self.residual @ U
        share = min(_KEPT, gain.trace() / before.trace() / 2)
        surplus, turn = np.linalg.eigh(gain - share * before)
        is_kept = surplus > min(_NEGLIGIBLE * level, surplus[-1] / 2)
        if not is_kept.any():
            raise NumericalError(_INDEFINITE)
        if is_kept.mean() < _NEARLY_ALL:
            del EV
            turn = turn[:, is_kept]
            V, U, stored, is_whole = product(V, turn), U @ turn, turn.T @ stored @ turn, False
            EV = self._times_E(V)
        columns = self.columns + len(stored)
        self._manager.require(
            8 * (self._keeps_basis * V.size + 8 * columns**2), "the projected model"
        )
        self._record(shift, U, product(V.T, self._W), stored, V if self._keeps_basis else None)
        if is_whole:
            self._W = la.blas.daxpy(EV.ravel("F"), self._W.ravel("F"), a=-2 * shift).reshape(
                V.shape, order="F"
            )
        else:
            self._W = product(EV, -2 * shift * U.T, self._W)
        self.largest = max(self.largest, 2 * shift * _largest_eigenvalue(stored))
        logger.debug(
            "shift %.2e: %d of %d directions, error %.1e", shift, len(stored), len(turn), self.error
        )

    def _record(
        self, shift: float, U: Array, products: Array, stored: Array, V: Array | None
    ) -> None:
        """Extends the projections by the new block, and brings the small matrices up to date.

        For an earlier block j, VᵀE Vⱼ and VᵀK Vⱼ follow from the equations of both steps.
        """
        energy = products @ U - shift * stored
        rows_E, rows_K, earlier = [stored], [(energy + energy.T) / 2], products
        for block in reversed(self._blocks):
            own = product(
                block.products, U
            ).T  # Vᵀ(K + pE)Vⱼ; `earlier` is Vᵀ times the residual after j
            coupling = (own - product(earlier, block.directions)) / (shift + block.shift)
            rows_E.append(coupling)
            rows_K.append(own - shift * coupling)
            earlier = earlier + product(2 * block.shift * coupling, block.directions.T)
            block.products = block.products - product(2 * shift * coupling.T, U.T)
        rows = np.hstack(rows_E[::-1]), np.hstack(rows_K[::-1])
        self._blocks.append(
            _Block(shift, U, products - 2 * shift * stored @ U.T, *rows, earlier, V)
        )
        # K⁻¹E V = (K⁻¹W U − V)/p, so the new residual is (I − 2UUᵀ) times the old, plus 2K V Uᵀ.
        # WᵀK⁻¹W then gains the symmetric part of 2·change·Uᵀ.
        change = 2 * (products.T - self.residual @ U)
        change -= U @ (U.T @ (change + 2 * products.T) - 2 * rows_K[0])
        residual = self.residual + 2 * change @ U.T
        self.residual = (residual + residual.T) / 2
        self.error = _largest_eigenvalue(self.residual)

    def projection(self) -> tuple[Array, Array, Array]:
        """The decay rates of the Galerkin projection, its modal ports, and its modes in the blocks.

        The diagonals are raised by the rounding level, which keeps dependent columns apart.
        """
        if not (size := self.columns):
            raise NumericalError(_INDEFINITE)
        top = 0
        E, K = (np.zeros((size, size), order="F") for _ in range(2))
        for block in self._blocks:
            rows = np.arange(top, top := top + len(block.B))
            E[rows, :top], K[rows, :top] = block.E, block.K
            E[rows, rows] += self._noise / block.shift
            K[rows, rows] += self._noise
        times, modes = la.eigh(E, K, lower=True, overwrite_a=True, overwrite_b=True)
        times = np.maximum(times, 1e-15 * times.max())
        modes /= np.sqrt(times)
        return 1 / times, modes.T @ np.vstack([block.B for block in self._blocks]), modes

    def lifted(self, coefficients: Array) -> Array:
        """The unknowns for these coefficients of the blocks, which must have been kept."""
        total, top = np.zeros((len(self._W), coefficients.shape[1]), order="F"), 0
        for block in self._blocks:
            assert block.vectors is not None
            total = product(block.vectors, coefficients[top : (top := top + len(block.B))], total)
        return total


def _largest_eigenvalue(matrix: Array) -> float:
    return float(la.eigvalsh(matrix, subset_by_index=[len(matrix) - 1] * 2)[0])
