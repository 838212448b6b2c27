"""The RADI iteration: ADI on the closed loop, whose gain is renewed by each step.

It starts from X = 0 and rises to the least semidefinite solution. That one stabilises every pole
that B reaches. `mirror` then moves the unstable poles that B misses.
"""

import logging
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, random_block, spectral_norm, without_underflow
from sparsemor.equations.adi.step import discrete_radi_step, inverse_root, radi_step
from sparsemor.equations.riccati import radi_shifts
from sparsemor.equations.riccati.equation import RiccatiEquation, RiccatiSolution, squared_norm
from sparsemor.equations.saved_columns import lasting_columns, restored_columns
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import ConvergenceError, SingularMatrixError
from sparsemor.pencils.wrappers.closed_loop import ClosedLoopPencil, UpdatedFactor
from sparsemor.solvers.base import Factor
from sparsemor.solvers.runtime.products import product

logger = logging.getLogger(__name__)

# Tuned on the flow models and the rail: the columns from which the shifts are chosen, and the real
# poles that stand for the error at s = 0.
_WINDOW, _SLOW_POLES = 16, 16
# Tuned: the most steps, and the most shifts in a row that may bring no progress.
_MAX_STEPS, _PATIENCE = 2000, 100
# Derived: a pole whose coupling to H is 1e-8, the least that counts, raises the residual by 1e16.
_DIVERGED = 1e20
# Tuned: Kalman's identity is to hold to the first factor times the tolerance. The residual may fall
# to the second factor times the tolerance for that.
_IDENTITY, _FURTHEST = 10.0, 1e-4
# Tuned: rounding leaves a residual outside the finite subspace, which no step reduces. It is
# projected again each time it has shrunk by this factor.
_REPROJECT = 1e-3
_PROBES = 3  # random vectors on which the residual is tested if Z is not kept (tuned)


class RadiIteration:
    """The state: the gain in `loop`, the residual factor W, X H, and Z unless only L is wanted.

    Without Z, nothing of size n grows with the steps. `rate` is about the smallest |pole|, and
    `static` is A⁻ᵀH if A is regular, or (A − E)⁻ᵀH in discrete time.
    """

    def __init__(
        self, equation: RiccatiEquation, tol: float, rate: float, static: Array | None, keep: bool
    ) -> None:
        self._rate, self._static = rate, static
        self.equation, self._tol, size = equation, tol, equation.pencil.size
        W, L = equation.start()
        self.W, self._projected_norm = without_underflow(W), frobenius(W)
        self.loop = ClosedLoopPencil(equation.pencil, L, equation.H, 1e-4 * rate)
        self.Z = TallMatrix(size) if keep else None
        self._probes = random_block(size, 0 if keep else _PROBES)
        #: X is known on these columns, of which the first are H.
        self._tests = np.asfortranarray(
            equation.H if keep else np.hstack([equation.H, equation.test_vectors(self._probes)])
        )
        self._images = np.zeros(self._tests.shape, order="F")
        self._window = np.zeros((size, 1 + _WINDOW), order="F")
        self._filled = 0
        self.shifts: list[complex] = []
        self.residuals = [equation.relative(self.W)]
        #: Those that are planned; none once the iteration has converged.
        self.rounds: list[radi_shifts.Round] = []
        if self.residuals[0] > _FURTHEST * tol:
            self.rounds = radi_shifts.first_rounds(equation, tol, rate)
        self._factor: tuple[complex, Factor] | None = None
        self._best, self._count = (np.inf, 0), 0

    @property
    def XH(self) -> Array:
        return self._images[:, : self.equation.H.shape[1]]

    def take_round(self) -> None:
        shift, steps = self.rounds.pop(0)
        for _ in range(steps):
            shift = self._step_near(shift)
            if not _FURTHEST * self._tol < self.residuals[-1] < _DIVERGED:
                break
            if self.residuals[-1] <= self._tol / 2 < self.residuals[-2]:
                break
        logger.debug("step %d, shift %s: %.1e", len(self.shifts), shift, self.residuals[-1])
        self._count += 1
        if self._has_stalled():
            self.rounds = []
        elif not self.rounds or self.residuals[-1] <= self._tol / 2:
            self.rounds = self._planned()

    def _step_near(self, shift: complex) -> complex:
        """A shift whose mirror image is a pole of the open or the closed loop is moved a little."""
        for attempt in range(3, -1, -1):
            try:
                self._step(shift)
                break
            except SingularMatrixError:
                if not attempt:
                    raise
                shift += 0.07 * shift.real
        return shift

    def _step(self, shift: complex) -> None:
        equation, pencil, count = self.equation, self.equation.pencil, self.W.shape[1]
        point = complex(equation.domain.from_half_plane(-shift))
        if self._factor is None or self._factor[0] != shift:
            self._factor = None
            self._factor = shift, UpdatedFactor(self.loop, -point if shift.imag else -point.real)
        factor = self._factor[1]
        V = factor.solve(self.W, tolerance=0.0 if factor.direct else 1e-3 * self._tol)
        first: Array = np.eye(count)
        S: Array = point.real * first
        if shift.imag:
            S = np.kron([[point.real, point.imag], [-point.imag, point.real]], first)
            V, first = np.asfortranarray(np.hstack([V.real, V.imag])), np.eye(count, 2 * count)
        if equation.domain.discrete:  # in which each step would amplify the infinite part
            V = pencil.project_right(V)
        for block in np.hsplit(V, V.shape[1] // count):
            self._window[:, 1 + self._filled % _WINDOW] = self._leading(block)[:, 0]
            self._filled += 1
        self._extend(V, S, first)
        if equation.domain.discrete or frobenius(self.W) < _REPROJECT * self._projected_norm:
            self.W = pencil.project_left(self.W)
            self._projected_norm = frobenius(self.W)
        self.shifts.append(shift)
        self.residuals.append(equation.relative(self.W))

    def _leading(self, block: Array) -> Array:
        """The mixture of these columns that belongs to the largest direction of W."""
        return product(block, la.eigh(product(self.W.T, self.W))[1][:, -1:])

    def mirror(self, V: Array, S: Array) -> None:
        """Move unstable poles of the closed loop, with (A − L Hᵀ) V = E V S, to their mirrors."""
        self._extend(V, S, np.zeros((self.W.shape[1], len(S))))

    def _extend(self, V: Array, S: Array, first: Array) -> None:
        equation, loop = self.equation, self.loop
        arguments = V, equation.pencil.apply_E(V), S, first, equation.H, self.W, loop.L
        try:
            if equation.domain.discrete:
                T, self.W, loop.L = discrete_radi_step(*arguments, equation.innovation(self.XH))
            else:
                T, self.W, loop.L = radi_step(*arguments)
        except (la.LinAlgError, ValueError):
            raise ConvergenceError(
                "A step of RADI has lost all accuracy. The weights may differ too widely."
            ) from None
        columns = product(V, T)
        product(columns, product(columns.T, self._tests), onto=self._images)
        if self.Z is not None:
            self.Z.append(columns)

    def _has_stalled(self) -> bool:
        """Raises, unless it is only the units of some rows that keep the residual above tol."""
        residual = self.residuals[-1]
        if residual < 0.5 * self._best[0]:
            self._best = residual, self._count
        patience = max(_PATIENCE, self._best[1])  # a long descent goes on slowly
        has_stalled = len(self.shifts) > _MAX_STEPS or self._count > self._best[1] + patience
        if residual > self._tol and (has_stalled or not residual < _DIVERGED):
            if squared_norm(self.W) <= self._tol * self.equation.sizes[0]:
                return True
            raise ConvergenceError(
                f"After {len(self.shifts)} steps of RADI the relative residual is {residual:.1e}, "
                f"above tol = {self._tol:g}. The closed loop may have too many lightly damped "
                "poles for a low-rank solution. Raise tol, or reduce the model on a band first."
            )
        return False

    def _planned(self) -> list[radi_shifts.Round]:
        equation, residual = self.equation, self.residuals[-1]
        if residual <= _FURTHEST * self._tol:
            return []
        H = product(equation.H, inverse_root(equation.innovation(self.XH)))
        # The solutions hide the fast modes of the residual, which W itself shows.
        self._window[:, :1] = equation.pencil.project_right(self._leading(self.W))
        window = self._window[:, : 1 + self._filled]
        poles, weights, peaks = radi_shifts.residual_modes(
            self.loop, equation.domain, window, self.W, H
        )
        slow = -np.geomspace(self._rate, max(self._rate, *np.abs(self.shifts)), _SLOW_POLES)
        shares = radi_shifts.remaining(self.shifts, slow) / -slow + 1e-300
        peaks = np.append(peaks, self._static_error() * shares / shares.sum())
        is_stuck = self._count > self._best[1] + _PATIENCE // 10
        if residual <= self._tol / 2 and (peaks.max() <= _IDENTITY * self._tol or is_stuck):
            return []
        weights = np.append(weights * residual, 0 * slow)
        weights = np.maximum(weights, np.minimum(peaks, 1.0) / (2 * _IDENTITY))
        poles, current = np.append(poles, slow), self._factor[0] if self._factor else None
        return [
            radi_shifts.adaptive_round(
                equation, poles, weights, self._tol / 4, self.shifts, current
            )
        ]

    def _static_error(self) -> float:
        """The relative error in Kalman's identity at s = 0, which the slowest modes decide."""
        if self._static is None:
            return 0.0
        difference = np.eye(self._static.shape[1]) - product(self._static.T, self.loop.L)
        return spectral_norm(la.lstsq(difference, product(self._static.T, self.W))[0]) ** 2

    def release(self) -> None:
        self._factor = None

    def solution(self) -> RiccatiSolution:
        """Without Z, the residual is W Wᵀ plus what random vectors show of the true one beyond."""
        equation, XH = self.equation, self.XH
        if self.Z is not None:
            residual = equation.residual_norm(self.Z, XH)
        else:
            scales = equation.scalings[-1]
            probes = self._probes
            true = equation.residual_times(probes, self._images[:, XH.shape[1] :], XH)
            defect = true - self.W @ (self.W.T @ probes)
            factor = 1.0 if scales is None else float(np.mean(scales**2))
            residual = squared_norm(self.W, scales) + factor * frobenius(defect) / np.sqrt(_PROBES)
        report = {
            "steps": len(self.shifts),
            "residual_history": self.residuals[1:],
            "shifts": [[shift.real, shift.imag] for shift in self.shifts],
        }
        return RiccatiSolution(self.Z, XH, residual, report)

    def state(self) -> dict[str, Any]:
        """For a checkpoint, which writes each column of Z once."""
        return {
            "Z": self.Z and lasting_columns(self.Z), "W": self.W, "L": self.loop.L,
            "images": self._images, "window": self._window[:, : 1 + self._filled],
            "filled": self._filled, "shifts": np.array(self.shifts, dtype=complex),
            "residuals": self.residuals, "rounds": self.rounds,
        }  # fmt: skip

    def restore(self, state: dict[str, Any]) -> None:
        self.W, self.loop.L = state["W"], state["L"]
        self._images, self._filled = np.array(state["images"], order="F"), state["filled"]
        self._window[:, : 1 + self._filled] = state["window"]
        self.shifts, self.residuals = state["shifts"].tolist(), state["residuals"]
        self.Z = self.Z and restored_columns(self.Z.rows, state["Z"])
        planned = [(complex(shift), steps) for shift, steps in state["rounds"]]
        self.rounds = planned or self._planned()
