"""The response of a large model whose damping is given mode by mode.

It is a superposition of all modes up to several times the frequency. Static corrections stand for
the higher ones, and a solve with the residual tests them. Each has the damping ratio of its own
frequency and strain energy, and the uncertainty includes what another ratio would change.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, dense, real_times
from sparsemor._util.modal_damping import ModalLaw, is_moving, lowest_modes
from sparsemor.errors import NumericalError
from sparsemor.linalg.compensated import SplitProduct
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import SecondOrder

# Tuned: the modes reach this many times the frequency, and number between these two.
_REACH, _FEWEST, _MOST = 3.0, 24, 800
_NEAR = (
    1.5  # tuned on a rod and a membrane: the modes up to this many times a frequency are near it
)
_LIFT = 1e-10  # tuned: the shift for a free body, over a typical squared frequency of one element
_LEVELS = 6  # derived: with that reach, each level of corrections gains a factor of nine
_NEW = 1e-10  # tuned: a correction with a smaller part outside the basis adds nothing


class Superposition:
    def __init__(self, parts: SecondOrder, manager: SolverManager) -> None:
        assert isinstance(parts.damping_ratio, ModalLaw)
        self._law, self._parts, M, K = parts.damping_ratio, parts, parts.M, parts.K
        self._rows = is_moving(M, K, np.diff(parts.B.indptr))
        free, fixed = (sp.diags_array(1.0 * mask) for mask in (self._rows, ~self._rows))
        self._M, masses = sp.csr_array(free @ M @ free), M.diagonal()
        self._K = sp.csr_array(free @ K @ free + fixed)
        self._shift = _LIFT * np.median(np.abs(K.diagonal()[masses > 0]) / masses[masses > 0])
        lifted = self._K + self._shift * self._M
        solver = manager.prepare(MatrixFamily([sp.csr_array((lifted + lifted.T) / 2)]))
        solver.use_direct("one factorisation serves every solve")
        self._factor, self._times_K = solver.factor(), SplitProduct(self._K)
        self._count, self._top, self.least_ratio = 0, -1.0, 0.0

    def modes(self, frequency: float) -> Array:
        """The elastic modes up to and near this frequency, and those with a ratio of their own."""
        self._cover(frequency)
        elastic = np.flatnonzero(self._stiffness[: self._count])
        is_low = self._stiffness[elastic] <= (_NEAR * frequency) ** 2 * self._masses[elastic]
        return self._V[:, elastic[is_low | (np.arange(len(elastic)) < self._law.listed)]]

    def _cover(self, frequency: float) -> None:
        most = min(_MOST, int(self._rows.sum()) // 3)
        while self._top < _REACH * frequency:
            if self._count >= most:
                raise NumericalError(
                    f"With damping by mode, the response at ω = {frequency:.3g} needs more than "
                    f"{most} modes. Give lower frequencies, or reduce on a band."
                )
            self._count = min(max(2 * self._count, _FEWEST + self._law.listed), most)
            values, modes = lowest_modes(self._M, self._factor.solve, self._count, self._rows)
            self._top, self._V = np.sqrt(abs(values[-1] - self._shift)), modes[:, :0]
            if self._top >= _REACH * frequency:
                self._absorb(self._M @ modes)
                new = self._absorb(dense(self._parts.B))
                dashpots = self._absorb(self._law.viscous @ self._V)
                new = np.hstack([new, dashpots]) if dashpots.shape[1] <= _FEWEST else new
                for _ in range(_LEVELS):
                    new = self._absorb(self._M @ new)
                self._diagonalise()

    def _lifted(self, X: Array) -> Array:
        return np.asarray(self._times_K @ X + self._shift * (self._M @ X))

    def _absorb(self, forces: Array) -> Array:
        """Adds what is new in their displacements, orthonormal in K + shift·M, and returns that."""
        V, X = self._V, self._factor.solve(self._rows[:, None] * forces)
        X = X / np.sqrt(np.abs(np.einsum("ij,ij->j", X, self._lifted(X))) + 1e-300)
        for least in (_NEW**2, 1e-4):
            X = X - V @ (V.T @ self._lifted(X))
            values, vectors = np.linalg.eigh(X.T @ self._lifted(X))
            is_new = values > max(least, 1e-13 * values.max(initial=0))
            X = X @ (vectors[:, is_new] / np.sqrt(values[is_new]))
        self._V = np.hstack([V, X])
        return X

    def _diagonalise(self) -> None:
        V = self._V
        masses, vectors = la.eigh(V.T @ (self._M @ V), V.T @ self._lifted(V))
        self._V = V = V @ vectors[:, ::-1]
        self._masses = masses[::-1].clip(EPS * masses[-1])
        stiffness = np.einsum("ij,ij->j", V, self._times_K @ V)
        noise = 8 * EPS * np.einsum("ij,ij->j", np.abs(V), abs(self._K) @ np.abs(V))
        is_elastic = stiffness > noise
        self._stiffness, own = stiffness * is_elastic, stiffness[is_elastic]
        frequencies, ratios = np.sqrt(own / self._masses[is_elastic]), np.zeros(len(stiffness))
        losses = np.einsum("ij,ij->j", V, self._law.loss @ V)[is_elastic].clip(0)
        given = self._law.at(frequencies, np.arange(len(own)))
        ratios[is_elastic] = given + losses / (2 * own)
        higher = given[frequencies > self._top]
        spread = np.abs(self._law.loss.diagonal() / self._K.diagonal().clip(1e-300)).max()
        spread += 2 * np.ptp(higher) if higher.size else 0.0
        self._doubts = spread * np.sqrt(self._stiffness * self._masses)
        self._modal = 2 * ratios * np.sqrt(self._stiffness * self._masses)
        self._damping = V.T @ (self._law.viscous @ V) + np.diag(self._modal)
        self.least_ratio = max(ratios[is_elastic].min(initial=1.0), EPS)

    def response(self, s: complex) -> tuple[Array, float]:
        """G(s) without the feedthrough, and an estimate of its error."""
        self._cover(abs(s))
        parts, V, diagonal = self._parts, self._V, self._stiffness + s * s * self._masses
        B, C = dense(parts.B), sp.csr_array(sum(s**k * X for k, X in enumerate(parts.outputs)))
        try:
            x = np.linalg.solve(np.diag(diagonal) + s * self._damping, V.T @ B)
        except np.linalg.LinAlgError:
            return np.full((C.shape[0], B.shape[1]), np.inf, dtype=complex), np.inf
        X, inertial = real_times(V, x), (s * s + s * self._modal / self._masses)[:, None] * x
        rest = B - self._M @ real_times(V, inertial) - s * (self._law.viscous @ X)
        rest = np.hstack([rest.real, rest.imag]) - self._times_K @ np.hstack([X.real, X.imag])
        rest = self._factor.solve(self._rows[:, None] * rest)
        rest -= V @ (V.T @ self._lifted(rest))
        high = slice(self._count, None)
        losses = np.abs(s * self._doubts[high] / diagonal[high])
        doubt = (la.norm(C @ V[:, high], axis=0) * la.norm(x[high], axis=1)) @ losses
        return C @ X, float(2 * la.norm(C @ rest) + doubt)
