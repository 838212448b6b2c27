"""A Lanczos basis that is orthonormal in K, and the Galerkin matrices on it.

The basis Z holds the rigid-body modes, then elastic ones. The model uses a subspace of it, the span
of Z·used. Z also holds K⁻¹ times every force that this subspace, B and Cᵀ can exert. So the
residual of the model is known in the coordinates of Z, where its length is its norm in K⁻¹.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse
from sparsemor.equations.saved_columns import lasting_columns, restored_columns
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import NumericalError
from sparsemor.galerkin.basis import padded
from sparsemor.linalg import near_zero
from sparsemor.linalg.compensated import SplitProduct
from sparsemor.second_order.damping_fit import Damping
from sparsemor.second_order.modal_model import Projected
from sparsemor.second_order.recognition import SymmetricModel
from sparsemor.second_order.ritz_ratios import RitzRatios
from sparsemor.second_order.stiffness import NOT_SEMIDEFINITE, Stiffness
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import sparse_product

# Tuned: a new vector with less than this fraction outside the basis adds nothing.
_DEPENDENT = 1e-10
_FEW_DASHPOTS = 12  # rows, each of which gets a solve at the start (tuned)
_CHEAP = 5e6  # entries of D, up to which it is always projected itself (tuned)
# Tuned: the first vectors hold the slowest modes, whose resonances are the most sensitive. So many
# get exact products with K, if that takes no more than so many multiplications.
_EXACT, _EXACT_WORK = 16, 1e7
_SAVED = ("M", "D", "terminals", "used", "lost")


class LanczosBasis:
    """`static` is the motion that the input causes directly, where it acts on massless unknowns."""

    def __init__(
        self, mechanical: SymmetricModel, damping: Damping, manager: SolverManager
    ) -> None:
        self.mechanical, self.damping, self._manager = mechanical, damping, manager
        manager.columns = mechanical.B.shape[1] + len(mechanical.Cp)
        self.stiffness = Stiffness(mechanical, manager)
        self.rigid = rho = self.stiffness.rigid.shape[1]
        self._active = 1.0 * ~mechanical.massless_undamped[:, None]
        self.is_low_rank = (
            damping.exact
            and len(damping.dashpots) <= _FEW_DASHPOTS
            and (not mechanical.massless_undamped.any() or not damping.beta)
        )
        # The last digits of D = αM + βK matter to a smooth motion as much as those of K.
        rough = self.stiffness.cancellation > self.stiffness.aim and mechanical.D.nnz < _CHEAP
        self._D = None if self.is_low_rank and not rough else _accurate(mechanical.D, rough)
        self.rounding = self.stiffness.accuracy + self.stiffness.cancellation * (
            self._D is None or not rough
        )
        self.static, self._terminals, self.feedthrough = self._condensed()
        work = mechanical.K.nnz * (_EXACT + manager.columns)
        is_exact = self.stiffness.product_error > 8 * EPS and work < _EXACT_WORK
        self._exact = is_exact * (rho + _EXACT)
        self.Z, self.KZ = TallMatrix(mechanical.size), TallMatrix(mechanical.size)
        self.M = self.D = np.zeros((0, 0))
        #: The largest fraction of a force's response, in the norm of K, that the basis does not
        #: hold.
        self.lost = self.stiffness.accuracy
        self.ratios = RitzRatios(mechanical, self.stiffness, self.Z)
        self._append(self.stiffness.rigid, mechanical.M @ self.stiffness.rigid)
        self.used = np.eye(rho)
        loads = [
            self._terminals,
            _unit_columns(mechanical.size, damping.dashpots, self.is_low_rank),
        ]
        self._absorb(
            np.hstack(loads + ([] if self.is_low_rank else [mechanical.D @ self.stiffness.rigid]))
        )

    def _condensed(self) -> tuple[Array, Array, Array]:
        """The static motion, the terminals that act on the other unknowns, and the feedthrough."""
        parts, massless_undamped = (
            self.mechanical,
            np.flatnonzero(self.mechanical.massless_undamped),
        )
        terminals, m = np.hstack([parts.B, parts.Cp.T, parts.Cv.T]), parts.B.shape[1]
        static = np.zeros(terminals.shape)
        if terminals[massless_undamped].any():
            solver = self._manager.prepare(
                MatrixFamily([parts.K[massless_undamped][:, massless_undamped]])
            )
            static[massless_undamped] = solver.factor().solve(terminals[massless_undamped])
            terminals = (terminals - parts.K @ static) * self._active
        return static[:, :m], terminals, parts.Cp @ static[:, :m]

    @property
    def spare(self) -> int:
        """How many directions of the basis the model does not use yet."""
        return self.used.shape[0] - self.used.shape[1]

    def extend(self, wanted: Array) -> None:
        """Use these directions too, as far as they are new."""
        rest = la.qr(self.used)[0][:, self.used.shape[1] :]
        if not rest.size:
            return
        new = rest @ la.orth(rest.T @ wanted, 1e-8)
        self.used, X = np.hstack([self.used, new]), self.Z.times(new)
        loads = [sparse_product(self.mechanical.M, X)]
        if not self.is_low_rank:
            loads.append(sparse_product(self.mechanical.D, X))
        self._absorb(np.hstack(loads))

    def _absorb(self, F: Array) -> None:
        """Add K⁻¹F. The forces are orthogonalised first, so a solve's error is that of the rest."""
        F = F[:, F.any(axis=0)]
        known = self.Z.inner(F)
        F = F - self.KZ.times(known)
        self._manager.require(3 * 8 * F.size, "more Lanczos vectors")
        X = self.stiffness.solve(F)
        energies = np.abs(np.einsum("ij,ij->j", X, F)) + (known[self.rigid :] ** 2).sum(axis=0)
        X, least = X / np.sqrt(energies + 1e-300), _DEPENDENT**2
        original = np.eye(X.shape[1])  # the new part of the solutions is X @ original
        for sweep in range(3):
            X = X - self.Z.times(self.KZ.inner(X))
            if sweep:
                X = self.stiffness.elastic(X)
            KX = self.stiffness.times(X, self.Z.columns < self._exact) * self._active
            values, vectors = (
                la.eigh((X.T @ KX + KX.T @ X) / 2) if X.size else (np.zeros(0), np.zeros((0, 0)))
            )
            if values.min(initial=0) < -1e-6 * max(values.max(initial=0), 1e-6):
                raise NumericalError(NOT_SEMIDEFINITE)
            # A Gram matrix resolves half the digits; what it cannot see is lifted, and met again.
            blur = 1e-14 * values.max(initial=0) * (not sweep)
            keep = values + blur > least
            sizes = np.maximum(values[keep], blur)
            X, KX = (Y @ (vectors[:, keep] / np.sqrt(sizes)) for Y in (X, KX))
            original = vectors.T @ original
            dropped = np.sqrt(np.abs(values[~keep])) * np.linalg.norm(original[~keep], axis=1)
            self.lost = max(self.lost, float(np.linalg.norm(dropped)))
            original = np.sqrt(sizes)[:, None] * original[keep]
            if sweep and sizes.min(initial=1) > 0.5:
                break
            least = 1e-6
        self._append(X, KX)
        self.used = np.pad(self.used, [(0, X.shape[1]), (0, 0)])

    def _append(self, X: Array, KX: Array) -> None:
        self.Z.append(X)
        self.KZ.append(KX)
        _, skew_D, skew_M = self.mechanical.skew
        self.M = bordered(self.M, self.Z.inner(_symmetric_product(self.mechanical.M, skew_M, X)))
        if self._D is not None:
            self.D = bordered(self.D, self.Z.inner(_symmetric_product(self._D, skew_D, X)))
            idle = padded(self._undamped_motions, len(self.D))
            self.D -= idle @ (idle.T @ self.D)
            self.D -= self.D @ idle @ idle.T
        else:
            damping, K = self.damping, np.diag(1.0 * (np.arange(len(self.M)) >= self.rigid))
            rows = self.Z.rows_at(damping.dashpots)
            self.D = damping.alpha * self.M + damping.beta * K + rows.T @ (damping.block @ rows)
        known = vars(self).get("terminals", np.zeros((0, self._terminals.shape[1])))
        self.terminals: Array = np.vstack([known, X.T @ self._terminals])

    @cached_property
    def _undamped_motions(self) -> Array:
        """The rigid-body motions on which D exerts no more than its last digits do.

        Near zero such forces would swamp the residual. `bounds.left_out` has their effect.
        """
        R, D = np.abs(self.stiffness.rigid), self.mechanical.D
        if not self.rigid or self.is_low_rank:
            return np.zeros((self.rigid, 0))
        values, motions = la.eigh(self.D[: self.rigid, : self.rigid])
        digits = max(self.mechanical.precision, near_zero.precision(D))
        is_idle = np.abs(values) <= digits * (R * (abs(D) @ R)).sum(axis=0).max()
        return np.eye(self.rigid) if is_idle.all() else np.asarray(motions[:, is_idle])

    def stiffness_errors(self, model: Projected) -> Array:
        """How far each elastic mode may be from unit stiffness, through the products with K."""
        shapes, masses = model.shapes[self._exact :, self.rigid :], model.mass[self.rigid :]
        shares = la.norm(shapes, axis=0) * masses / masses.max(initial=0)
        return np.asarray(self.stiffness.product_error * shares)

    def state(self) -> dict[str, Any]:
        """For a checkpoint, which writes each column once."""
        small = {name: getattr(self, name) for name in _SAVED}
        return small | {name: lasting_columns(getattr(self, name)) for name in ("Z", "KZ")}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _SAVED})
        self.Z, self.KZ = (restored_columns(self.Z.rows, state[name]) for name in ("Z", "KZ"))
        self.ratios.use(self.Z)

    def left_out(self) -> tuple[Sparse, Sparse, Sparse]:
        """The parts of K, D and M that the Galerkin matrices do not hold."""
        skew_K, skew_D, skew_M = self.mechanical.skew
        if self._D is None:  # D was taken as the symmetric part of αM + βK + dashpots
            skew_D = skew_D + (self.damping.misfit + self.damping.misfit.T) / 2
        return skew_K, sp.csr_array(skew_D), skew_M

    def projected(self) -> Projected:
        S, m, p = self.used, self.mechanical.B.shape[1], len(self.mechanical.Cp)
        B, Cp, Cv = np.hsplit(S.T @ self.terminals, [m, m + p])
        D = S.T @ self.D @ S
        if self.rigid and self.is_low_rank:  # rigid-body modes feel no βK, whatever rounding says
            rho, rows = self.rigid, self.Z.rows_at(self.damping.dashpots) @ S
            D[:rho] = self.damping.alpha * np.eye(rho, len(D)) + rows[:, :rho].T @ (
                self.damping.block @ rows
            )
            D[:, :rho] = D[:rho].T
        model = Projected.of(S.T @ self.M @ S, D, B, Cp.T, Cv.T, self.rigid, S)
        if self.mechanical.ratio:
            own = np.pad(2 * self.ratios.of(model) / model.frequencies, (self.rigid, 0))
            model = replace(model, damping=model.damping + np.diag(own))
        return replace(model, rayleigh=(self.damping.alpha, self.damping.beta))


def _symmetric_product(matrix: Sparse, skew: Sparse, X: Array) -> Array:
    return sparse_product(matrix, X) - skew @ X if skew.nnz else sparse_product(matrix, X)


def _accurate(D: Sparse, rough: bool) -> Sparse:
    return SplitProduct(D, sparse_product) if rough else D


def _unit_columns(size: int, rows: Array, wanted: bool) -> Array:
    return np.asarray(sp.eye_array(size, format="csc")[:, rows if wanted else rows[:0]].toarray())


def bordered(known: Array, columns: Array) -> Array:
    count = len(known)
    return np.block(
        [[known, columns[:count]], [columns[:count].T, (columns[count:] + columns[count:].T) / 2]]
    )
