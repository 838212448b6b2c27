"""The proved distance of a dissipative system from the function that its ADI steps define.

With x̃ = Z φ, ỹ = Y ψ and their residuals r_b = W_b a + Δ_b φ and r_c, exactly

    G = C x̃ + ỹᵀ r_b + r_cᵀ (sE − A)⁻¹ r_b.

The first two terms are the reference. The last is at most ‖r_c‖_{K⁻¹} ‖r_b‖_{K⁻¹} on the axis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsemor._util.arrays import Array, Matrix, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor.bounds.budget import Budget, Term, product_rounding
from sparsemor.bounds.dissipativity.energy import Energy, NoProof
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.reference import Reference
from sparsemor.equations.adi.history import History
from sparsemor.equations.adi.iteration import AdiIteration
from sparsemor.equations.rational_krylov.galerkin import Galerkin
from sparsemor.equations.tall import TallMatrix

_SHARPEST = 2  # resonances at which the rounding term is taken, beside s = 0 (tuned)


@dataclass(frozen=True)
class Proof:
    """Follows an iteration. `C` is the output matrix if that has no side of its own."""

    adi: AdiIteration
    energy: Energy
    domain: Domain
    C: Matrix | None = None

    def __post_init__(self) -> None:
        if any(side.events is None for side in self.adi.sides):
            raise NoProof("the checkpoint does not hold the history of its steps")
        if self.C is not None:
            self.energy.output_norm(self.C)

    def _history(self, k: int) -> History:
        events = tuple(self.adi.sides[k].events or ())
        return History(self.adi.rhs[k].shape[1], tuple(self.adi.shifts), events)

    def _defects(self, k: int) -> Iterator[tuple[Array, float]]:
        side = self.adi.sides[k]
        return self._history(k).defects(side.pencil, side.Z, self.adi.rhs[k])

    def remainder(self, inexact: bool = False) -> float:
        """The remainder δ. With `inexact`, the true residuals of the solves count too."""
        energy, norms = self.energy, []
        for k, side in enumerate(self.adi.sides):
            static = None
            if energy.factor is None:  # −A⁻¹W, from the identity at s = 0
                assert self.adi.static is not None
                phi, a = (X[0].real for X in self._history(k).at(np.zeros(1)))
                static = -(self.adi.static[k] + side.Z.times(phi)) @ a.T
            norms.append(energy.norm(side.W, bool(k), static))
            if inexact and energy.lower_bound is None:
                raise NoProof("the solver changed to an iterative one")
            for defect, reach in self._defects(k) if inexact else ():
                norms[k] += reach * energy.rough_norm(energy.load(defect, bool(k)))
        other = norms[1] if self.C is None else energy.output_norm(self.C)
        return float(norms[0] * other / np.sqrt(1 + self.domain.discrete))

    def budget(self, remainder: float, largest: float, inexact: bool) -> Budget:
        """The distance of the system from the reference, given `remainder()` and σ1."""
        return product_rounding(largest) + Budget({
            Term.REMAINDER: remainder,
            Term.INEXACT_SOLVES: self.remainder(inexact=True) - remainder if inexact else 0.0,
            Term.ASYMMETRY: self.energy.defect * largest,
            Term.SOLVE_ROUNDING: self._solve_rounding(),
            Term.SPLITTING: self.energy.splitting_error,
        })  # fmt: skip

    def _solve_rounding(self) -> float:
        """The first-order effect of a componentwise backward error in each shifted solve."""
        adi, shifts = self.adi, np.unique(np.array(self.adi.shifts, dtype=complex))
        sharp = shifts[shifts.imag > -10 * shifts.real]
        points = np.append(0.0, 1j * sharp[np.argsort(-sharp.real / sharp.imag)[:_SHARPEST]].imag)
        E, A = (abs(matrix) for matrix in adi.pencil.sparse_pair() or ())
        weights = [self._history(k).at(points)[0] for k in range(len(adi.sides))]
        effects = []
        for j, point in enumerate(points):
            x, *y = (_sizes(side.Z, phi[j]) for side, phi in zip(adi.sides, weights, strict=True))
            load = A @ x + abs(point) * (E @ x) if point else A @ x
            if self.C is None:
                effects.append(spectral_norm(y[0].T @ load))
            else:
                gain = self.energy.output_norm(self.C)
                effects.append(gain * self.energy.rough_norm(self.energy.load(load, False)))
        return self.energy.backward_error * max(effects)

    def reference(self, inexact: bool) -> Reference:
        (Z, Y), histories = (side.Z for side in self.adi.sides), list(map(self._history, (0, 1)))
        direct, crossed = Z.inner(self.adi.rhs[1]).T, Y.inner(self.adi.sides[0].W)
        defects = None
        if inexact:
            defects = np.hstack([crossed[:, :0], *(Y.inner(d) for d, _ in self._defects(0))])
        values = partial(reference_values, self.domain, histories, direct, crossed, defects)
        poles = np.concatenate([history.poles for history in histories])
        width = 2 * (Z.columns + Y.columns) * max(history.inputs for history in histories)
        return Reference(values, self.domain.from_half_plane(poles), self.domain, width)

    def states(self) -> tuple[StateResponse, StateResponse]:
        """The approximate state x̃ and dual state ỹ, as functions of s."""
        right, left = (side.Z for side in self.adi.sides)
        return state_response(right, self._history(0)), state_response(left, self._history(1))

    def one_sided_reference(self, outputs: Array, basis: Array) -> Reference:
        """`outputs` is the triangle of C Z, and Z·basis the surrogate's right basis."""
        history = self._history(0)
        values = partial(reference_values, self.domain, [history], outputs, None, None)
        width = 2 * outputs.shape[1] * history.inputs
        return Reference(values, history.poles, self.domain, width, outputs @ basis)


def state_response(basis: TallMatrix, history: History | Galerkin) -> StateResponse:
    """The basis times its coefficients φ(s)."""
    return StateResponse(basis.rows_at, lambda points: history.at(points)[0], history.poles)


def _sizes(Z: TallMatrix, weights: Array) -> Array:
    real = Z.times(weights.real)
    return np.hypot(real, Z.times(weights.imag)) if weights.imag.any() else np.abs(real)


def reference_values(
    domain: Domain,
    histories: Sequence[History | Galerkin],
    direct: Array,
    crossed: Array | None,
    defects: Array | None,
    points: Array,
) -> Array:
    s = domain.to_half_plane(points)
    phi, a = histories[0].at(s)
    values = direct @ phi
    if crossed is not None:
        load = crossed @ a if defects is None else crossed @ a + defects @ phi
        values = values + histories[1].at(s)[0].swapaxes(1, 2) @ load
    # The Cayley pencil's response differs from the system's by this factor.
    return np.asarray(values * ((1 - s) / np.sqrt(2))[:, None, None] if domain.discrete else values)
