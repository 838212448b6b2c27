"""One equation's ADI iterate, and the estimate of what its Gramian factor still lacks."""

import itertools
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.linalg import blas

from sparsemor._util.arrays import (
    Array,
    frobenius,
    general_weights,
    spectral_norm,
    without_underflow,
)
from sparsemor.equations.adi.history import Event
from sparsemor.equations.adi.ritz import Modes, RitzWindow
from sparsemor.equations.adi.step import adi_step, step_matrices
from sparsemor.equations.tall import TallMatrix
from sparsemor.pencils.base import Pencil, TransposedFactor
from sparsemor.solvers.base import Factor

# Tuned: rounding leaves a residual outside the finite subspace, which no step reduces. It is
# projected again each time it has shrunk by this factor.
_REPROJECT = 1e-5
# Tuned: the fraction of the target that deflated directions may use up.
_DEFLATED_FRACTION = 0.1


_STATE = (
    "W", "static", "initial_norm", "projected_norm", "_initial_spectral", "energy", "dual_energy",
    "active", "mixture", "missing", "_shape",
)  # fmt: skip


class Iterate:
    """X ≈ Z Zᵀ with residual W Wᵀ. With `transposed` it is the dual equation's.

    `static` is E A⁻¹ W. It follows W at no cost in solves, and shows the slow modes, which weigh
    most in the Gramian and least in the residual. Traces and Ritz values are taken with the rows
    times `weights`, or over them in the dual equation.
    """

    def __init__(
        self, pencil: Pencil, rhs: Array, static: Array, transposed: bool, weights: Array | None
    ) -> None:
        self.pencil, self.transposed = pencil.T if transposed else pencil, transposed
        self._weights = weights
        self.W, self.static = without_underflow(rhs), np.array(static, order="F")
        self.Z = TallMatrix(pencil.size)
        self.initial_norm = self.projected_norm = frobenius(rhs)
        self._initial_spectral = spectral_norm(rhs.T @ rhs)
        self.energy = self.dual_energy = 0.0  # ‖E Z‖² and ‖Z‖²
        self.active = rhs.shape[1]  # the other columns of W are small enough to be deflated
        self.mixture = general_weights(self.active)
        #: What a `History` needs; None once the columns of Z no longer belong to single steps.
        self.events: list[Event] | None = []
        self._window = RitzWindow(pencil.size, _window_length(pencil))
        self.assess()

    @property
    def error(self) -> float:
        """The estimated fraction of the Gramian's trace that Z Zᵀ lacks."""
        return self.missing / (self.energy + self.missing) if self.missing else 0.0

    @property
    def residual(self) -> float:
        """‖W‖² relative to its start, in the Frobenius norm."""
        return (frobenius(self.W) / self.initial_norm) ** 2 if self.initial_norm else 0.0

    @property
    def spectral_residual(self) -> float:
        """‖W Wᵀ‖₂ relative to its start."""
        return spectral_norm(self.W.T @ self.W) / (self._initial_spectral or 1.0)

    def step(self, factor: Factor, shift: complex, tolerance: float) -> None:
        """One real step, or the two steps of a complex shift and its conjugate."""
        static, start = self.static[:, : self.active], self.Z.columns
        view = TransposedFactor(factor) if self.transposed else factor
        blocks, images, self.W[:, : self.active] = adi_step(
            self.pencil, view, self.W[:, : self.active], shift, tolerance
        )
        gain, dynamics = step_matrices(shift)
        weighed = [self._weigh(image) for image in images]
        for block, image, scaled in zip(blocks, images, weighed, strict=True):
            self.Z.append(block, gain)
            size = (gain * frobenius(scaled)) ** 2
            self.energy += size
            self.dual_energy += (
                size if image is block else (gain * frobenius(self._weigh(block))) ** 2
            )
        if shift.imag == 0:
            blas.dscal(-1.0, static.ravel(order="F"))
            _add(static, 2.0, images[0])
        else:
            _add(static, -(gain**2) / np.copysign(abs(shift), shift.imag), images[1])
        self._window.record(weighed, self.mixture[: self.active], gain, dynamics, start)
        self._note(self.active)

    def _note(self, event: Event) -> None:
        if self.events is not None:
            self.events.append(event)

    def state(self) -> dict[str, Any]:
        """All but Z, as plain data."""
        fields = {name.lstrip("_"): getattr(self, name) for name in _STATE}
        if self._weights is not None:
            fields["weights"] = self._weights
        return fields | {
            "events": self.events,
            "modes": asdict(self.modes),
            "window": self._window.state(),
        }

    @classmethod
    def restored(
        cls, pencil: Pencil, transposed: bool, Z: TallMatrix, state: dict[str, Any]
    ) -> "Iterate":
        side = cls(pencil, state["W"], state["static"], transposed, state.get("weights"))
        for name in _STATE:
            setattr(side, name, state[name.lstrip("_")])
        side.Z, side.modes, side.events = Z, Modes(**state["modes"]), state.get("events")
        side._window.restore(
            state["window"], lambda a, b: side._weigh(side.pencil.apply_E(Z.array(a, b)))
        )
        return side

    def reproject(self, force: bool = False) -> None:
        if self.pencil.finite_size == self.pencil.size:
            return
        if force or frobenius(self.W) < _REPROJECT * self.projected_norm:
            width = max(1, 2**21 // self.pencil.size)  # projectors need several temporaries
            for X, start in itertools.product(
                (self.W, self.static), range(0, self.W.shape[1], width)
            ):
                X[:, start : start + width] = self.pencil.project_left(X[:, start : start + width])
            self.projected_norm = frobenius(self.W)

    def assess(self) -> None:
        """Estimate what is missing from the Gramian's trace, and in which modes."""
        columns = slice(self.active)
        W, static = self._weigh(self.W[:, columns]), self._weigh(self.static[:, columns])
        modes, scale = self._window.modes(W, static, self.mixture[columns])
        # The modes come from one mixture of the columns; the columns' own sizes set the total.
        self._shape = modes.weights.sum() / scale if scale else 1.0
        sizes = self._column_sizes()
        exact_if_symmetric = abs(W.ravel(order="F") @ static.ravel(order="F")) / 2
        missing = max(self._shape * sizes[columns].sum(), exact_if_symmetric)
        self.missing = missing + max(self._shape, 1) * sizes[self.active :].sum()
        weights = modes.weights * (missing / (modes.weights.sum() or 1.0))
        self.modes = Modes(
            modes.values, weights / (self.energy + self.missing or 1), modes.residuals
        )

    def deflate_residual(self, target: float) -> None:
        """Rotate the columns of W, which leaves W Wᵀ as it is, and deflate the negligible ones."""
        count = self.W.shape[1]
        if count == 1:
            return
        grams = [X.T @ X for X in map(self._weigh, (self.W, self.static))]
        rotation = la.eigh(sum(gram / (gram.trace() or 1) for gram in grams))[1][:, ::-1]
        self.W, self.static = (blas.dgemm(1.0, X, rotation) for X in (self.W, self.static))
        self.mixture = rotation.T @ self.mixture
        self._note(rotation)
        deflated = np.cumsum(self._column_sizes()[::-1])[::-1] * max(self._shape, 1)
        allowed = _DEFLATED_FRACTION * target * (self.energy + self.missing)
        # Columns come back only when they must, since that restarts the Ritz window.
        if self.active < count and deflated[self.active] > 5 * allowed:
            self.active, self.mixture = count, general_weights(count)
            self._window.clear()
            self.assess()
        self.active = min(self.active, max(1, int(np.count_nonzero(deflated > allowed))))
        self.mixture[self.active :] = 0

    def forget_history(self) -> None:
        """Empty the Ritz window, which frees its memory and its hold on the columns of Z."""
        self._window.clear()

    def _weigh(self, X: Array) -> Array:
        if self._weights is None:
            return X
        scale = np.divide if self.transposed else np.multiply
        return np.asarray(scale(X, self._weights[:, None], order="F"))

    def _column_sizes(self) -> Array:
        pairs = zip(self._weigh(self.W).T, self._weigh(self.static).T, strict=True)
        return np.array([frobenius(w) * frobenius(x) / 2 for w, x in pairs])


def _window_length(pencil: Pencil) -> int:
    """Resonances need many Ritz values; real poles do not, and long columns are costly."""
    if pencil.size > 200_000 or (pencil.size > 20_000 and pencil.self_adjoint):
        return 12
    return 20 if pencil.size > 50_000 else 32


def _add(target: Array, scale: float, block: Array) -> None:
    """target += scale·block in one pass, for a column-major target."""
    blas.daxpy(block.ravel(order="F"), target.ravel(order="F"), a=scale)
