"""A Galerkin projection of a dissipative model with many ports, whose K = −A is not symmetric.

Céa's lemma is then too weak, so the remainder is taken from the residuals themselves: it is at most
‖r_b‖‖r_c‖ in the inverse of S = (K + Kᵀ)/2. For a basis V that is orthonormal in E,

    r_b(s) = (B − E V VᵀB) − (K V − E V VᵀK V) x(s),

and the state x(s) is a sum of modes. So each residual is a modal form, and is bounded as one.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, dense, frobenius, random_block, spectral_norm
from sparsemor.errors import ConvergenceError
from sparsemor.galerkin.basis import GalerkinBasis
from sparsemor.galerkin.loop import Limits, Step
from sparsemor.galerkin.products import Term
from sparsemor.ports import shifts
from sparsemor.ports.dissipative import DissipativePencil, NotDefinite, definite_factor
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import product
from sparsemor.statespace.modal import ModalForm

# Tuned on boards with convection: a direction of a residual is solved for above the first fraction
# of the level, and the second fraction of its norm may be left out of its modal form.
_ACTIVE, _DROPPED = 0.3, 0.05
_SWEEPS, _BEYOND = 12, 30.0  # tuned on the same; the last point is so far above the last shift


class UnsymmetricProjection:
    """A basis that grows by sweeps over real shifts, and the projection on it.

    `error` bounds the distance of `model` from the system, and `rounding` is that of its modes.
    """

    limits = Limits(rounds=_SWEEPS)

    def __init__(self, pencil: DissipativePencil, manager: SolverManager) -> None:
        if not (pencil.E.diagonal().all() and definite.is_semidefinite(manager, pencil.E)):
            raise NotDefinite("With many ports and an unsymmetric A, E must be definite.")
        self._pencil, self._manager, self._S = (
            pencil,
            manager,
            sp.csr_array((pencil.K + pencil.K.T) / 2),
        )
        self._dissipation = definite_factor(manager, self._S)
        self._loads = [dense(pencil.B), dense(pencil.C.T)]
        #: The norms of B and Cᵀ in S⁻¹, whose product is at least the largest response.
        self._sizes = [
            np.sqrt(spectral_norm(L.T @ self._dissipation.solve(L))) for L in self._loads
        ]
        self.basis = GalerkinBasis([Term(pencil.K), Term(pencil.E)])
        self._factors: dict[float, Factor] = {}
        self.shifts: list[float] = []
        self.error = float(self._sizes[0] * self._sizes[1])
        self.largest, self.rounding, self._sweeps = self.error / 4, 0.0, 0

    @property
    def columns(self) -> int:
        return self.basis.size

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"{self.basis.size:,} basis vectors at real shifts do not reach the tolerance. "
            "The model may have resonances, or strong convection."
        )

    def state(self) -> dict[str, Any]:
        return {"basis": self.basis.state(), "shifts": self.shifts}

    def restore(self, state: dict[str, Any]) -> None:
        self.basis.restore(state["basis"])
        self.shifts = state["shifts"]

    def _progress(self, level: float, remainder: float | None = None) -> Step:
        return Step(len(self.shifts), self.error / self.largest, level / self.largest, remainder)

    def converge(self, level: Callable[[], float]) -> Iterator[Step]:
        """Sweeps over the shifts until `error` is below the level."""
        if not self._factors:
            x = random_block(self._S.shape[0], 1)
            for _ in range(4):
                x = self._dissipation.solve(self._pencil.E @ x / frobenius(x))
            self._slowest = (x.T @ (self._S @ x)).item() / (x.T @ (self._pencil.E @ x)).item()
            for shift, factor in shifts.factors(self._pencil, self._slowest, self._manager):
                self._factors[shift] = factor
                yield self._progress(level())
        own, fraction = np.array(list(self._factors)), _ACTIVE
        between = np.concatenate([[0.0], np.sqrt(own[1:] * own[:-1]), [_BEYOND * own[-1]]])
        while self.error > level():
            yield self._progress(level(), self.error)
            worst, frequencies = 0.0, between[self._sweeps % 2 :]
            for shift, frequency in zip(own.tolist(), frequencies, strict=False):
                worst = max(worst, self._step(shift, frequency, fraction * level()))
                yield self._progress(level())
            self._sweeps += 1
            if worst < 30 * level():  # else the proof would only show what the sweep has seen
                yield from self._prove(level())
                fraction /= 2

    def _step(self, shift: float, frequency: float, level: float) -> float:
        """Solves for the residuals at this frequency where they are above the level."""
        (K, E), largest = self.basis.projections(), 0.0
        lu = la.lu_factor(K + 1j * frequency * E) if len(K) else None
        new = []
        for side, loads in enumerate(self._loads):
            r = loads + 0j
            if lu is not None:
                x = self.basis.times(la.lu_solve(lu, self.basis.inner(loads), trans=side))
                r -= self.basis.terms[0].times(x, bool(side)) + 1j * frequency * self.basis.terms[
                    1
                ].times(x)
            values, U = la.eigh(r.conj().T @ self._dissipation.solve(r))
            values *= self._sizes[1 - side] / self._sizes[side]
            r, largest = r @ U[:, values > level], max(largest, values[-1])
            # Each column is turned so that its real part holds the most of it.
            r = (r * np.exp(-0.5j * np.angle((r * r).sum(axis=0)))).real
            new.append(self._factors[shift].solve(r, transposed=bool(side)))
        if (block := np.hstack(new)).size:
            size = self.basis.size + block.shape[1]
            self._manager.require(
                8 * (block.size + 2 * len(block) * size + 24 * size**2), "the projected model"
            )
            self.basis.absorb(block)
            self.shifts.append(shift)
        return float(largest)

    def _prove(self, level: float) -> Iterator[Step]:
        K, E = self.basis.projections()
        self._T = T = la.inv(la.cholesky((E + E.T) / 2))
        K, V = T.T @ K @ T, self.basis.times(T)
        poles, X = la.eig(-K)
        Y, loads = la.inv(X).T, [product(V.T, L) for L in self._loads]
        self.model, self._modes = ModalForm(poles, Y.T @ loads[0], loads[1].T @ X), X
        change = frobenius((X * poles) @ Y.T + K) + EPS * frobenius(K)
        self.rounding = 2 * change / self._slowest * self._sizes[0] * self._sizes[1]
        yield self._progress(level)
        EV, norms = self._pencil.E @ V, []
        triangle = la.cholesky((K + K.T) / 2)  # the states are at most `_sizes` in these units
        for side, (states, inputs) in enumerate([(X, self.model.B), (Y, self.model.C.T)]):
            forces = self.basis.terms[0].times(V, bool(side)) - product(EV, K.T if side else K)
            forces = la.solve_triangular(triangle, forces.T, trans="T").T
            R = np.hstack(
                [self._loads[side] - product(EV, loads[side]), -self._sizes[side] * forces]
            )
            values, vectors = la.eigh(product(R.T, self._dissipation.solve(R)), driver="evd")
            allowed = np.sqrt(level * self._sizes[side] / self._sizes[1 - side])
            least = max((_DROPPED * allowed) ** 2, 10 * EPS * values[-1])
            N = np.sqrt(values[values > least])[:, None] * vectors[:, values > least].T
            constant, N = np.hsplit(N, [inputs.shape[1]])
            residual = ModalForm(poles, inputs, N @ triangle @ states / self._sizes[side], constant)
            bound = residual.norm_bound((0.0, np.inf), allowed / 2) if len(N) else 0.0
            norms.append(bound + np.sqrt(2 * least))
            yield self._progress(level)
        self.error = float(norms[0] * norms[1])

    def lifted(self, states: Array) -> Array:
        """The unknowns for these modal states."""
        return self.basis.times(self._T @ (self._modes @ states).real)

    def release(self) -> None:
        self._factors.clear()
        del self._dissipation
        self._manager.release()
