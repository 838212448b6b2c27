"""The Lanczos algorithm for very many outputs, such as the whole field of displacements.

The basis grows from the inputs alone, so r_c is all of Cᵀ, whose norm in K⁻¹ is bounded by a
diagonal below K. The small model has the outputs R (q, q′), where RᵀR is a little above the Gram
matrix of X = [Cp Z, Cv Z]. The true ones are X R⁻¹ times those, which lengthens no error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import (
    EPS,
    Array,
    Sparse,
    largest_singular_values,
    random_block,
    times_columns,
)
from sparsemor._util.domain import Domain
from sparsemor.equations.tall import TallMatrix
from sparsemor.second_order.damping_fit import Damping
from sparsemor.second_order.lanczos import Lanczos
from sparsemor.second_order.lanczos_basis import LanczosBasis, bordered
from sparsemor.second_order.modal_model import Projected
from sparsemor.second_order.recognition import SymmetricModel
from sparsemor.second_order.remainder import Residuals
from sparsemor.solvers import definite
from sparsemor.solvers.manager import SolverManager

# Tuned: RᵀR lies above the Gram matrix by this fraction of its diagonal for each column.
_MARGIN = 100 * EPS
_POWER_STEPS, _SAFETY = 4, 1.5  # tuned: for an estimate of a norm, and the factor on that
_BATCH = 4  # columns of the outputs that are formed at a time (tuned)


class FieldBasis(LanczosBasis):
    """`gains` are no less than the norms of Cpᵀ and Cvᵀ in K⁻¹, if there is a `lower_bound`."""

    def __init__(
        self, mechanical: SymmetricModel, damping: Damping, manager: SolverManager
    ) -> None:
        assert mechanical.field is not None
        self._field = Cp, Cv = mechanical.field
        self._forms = [sp.csr_array(X.T @ Y) for X, Y in ((Cp, Cp), (Cv, Cv), (Cp, Cv), (Cv, Cp))]
        self._grams = [np.zeros((0, 0))] * 3
        super().__init__(mechanical, damping, manager)
        self.lower_bound = None if self.rigid or mechanical.ratio else self.stiffness.lower_bound()
        if self.lower_bound is None:
            self.gains = self.estimated_gains(self.used[:, :0])
        else:
            weights = 1 / np.sqrt(self.lower_bound)
            self.gains = [definite.weighted_norm(C, weights) for C in self._field]

    def estimated_gains(self, used: Array) -> list[float]:
        """By power iteration, on the elastic motions that are orthogonal to these directions."""
        gains, used = [], used[self.rigid :]
        for C in self._field:
            y, square = random_block(C.shape[0], 1), 0.0
            for _ in range(_POWER_STEPS if C.nnz else 0):
                force = C.T @ (y / (la.norm(y) or 1.0))
                known = used @ (used.T @ self.Z.inner(force)[self.rigid :])
                motion = self.stiffness.solve(force) - self.Z.times(
                    np.pad(known, [(self.rigid, 0), (0, 0)])
                )
                square = float(la.norm(y := C @ motion))
            gains.append(_SAFETY * np.sqrt(square))
        return gains

    def _append(self, X: Array, KX: Array) -> None:
        super()._append(X, KX)
        count = self.Z.columns - X.shape[1]
        none = np.zeros((self.Z.columns, X.shape[1]))
        pp, vv, pv, vp = (self.Z.inner(times_columns(F, X)) if F.nnz else none for F in self._forms)
        mixed = np.block([[self._grams[2], pv[:count]], [vp[:count].T, pv[count:]]])
        self._grams = [bordered(self._grams[0], pp), bordered(self._grams[1], vv), mixed]

    def state(self) -> dict[str, Any]:
        return super().state() | {"grams": self._grams}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._grams = state["grams"]

    def relative_norm(self, matrix: Sparse) -> float:
        """No less than the norm of a matrix with a symmetric pattern, from K to K⁻¹."""
        assert self.lower_bound is not None
        weights = 1 / np.sqrt(self.lower_bound)
        return float((weights * (abs(matrix) @ weights)).max())

    @property
    def triangle(self) -> Array:
        pp, vv, pv = self._grams
        gram = np.block([[pp, pv], [pv.T, vv]])
        # A column of X that is small by cancellation has the rounding errors of a large one.
        sizes = np.repeat([max(G.diagonal().max(initial=0), 0) for G in (pp, vv)], len(pp))
        seen, R = sizes > 0, np.zeros(gram.shape)
        lifted = gram + np.diag(_MARGIN * len(gram) * (gram.diagonal() + 1e-2 * sizes))
        R[np.ix_(seen, seen)] = la.cholesky(lifted[np.ix_(seen, seen)])
        return R[seen]

    def projected(self) -> Projected:
        model = super().projected()
        Cp, Cv = (R @ model.shapes for R in np.hsplit(self.triangle, 2))
        return replace(model, Cp=Cp, Cv=Cv)

    def outputs(self) -> "FieldOutputs":
        return FieldOutputs(self.Z, self._field, self.triangle)


@dataclass(frozen=True)
class FieldOutputs:
    """Takes a block of the small model's outputs to the system's."""

    Z: TallMatrix
    field: tuple[Sparse, Sparse]
    triangle: Array

    def __call__(self, small: Array) -> Array:
        seen, (Cp, Cv) = np.asarray(self.triangle.any(axis=0)), self.field
        states = np.zeros((len(seen), small.shape[1]))
        states[seen] = la.solve_triangular(self.triangle[:, seen], small)
        whole = np.empty((Cp.shape[0], small.shape[1]), order="F")
        for start in range(0, small.shape[1], _BATCH):
            q, v = (self.Z.times(X[:, start : start + _BATCH]) for X in np.vsplit(states, 2))
            whole[:, start : start + _BATCH] = times_columns(Cp, q) + times_columns(Cv, v)
        return whole


class FieldResiduals(Residuals):
    basis: FieldBasis

    def residuals(self, s: Array, model: Projected | None = None) -> tuple[Array, Array]:
        """In place of r_c, a number whose size is at least its norm on either axis."""
        position, velocity = self.basis.gains if model is None else self._static_gains
        model = model or self.model
        without_outputs = replace(model, Cp=model.Cp[:0], Cv=model.Cv[:0])
        gains = np.sqrt(2 if position and velocity else 1) * (position + s * velocity)
        return super().residuals(s, without_outputs)[0], gains[:, None, None]

    @cached_property
    def _static_gains(self) -> list[float]:
        """At real s nothing resonates, and r_c is about what the basis lacks of the static Cᵀ."""
        return self.basis.estimated_gains(self.basis.used)

    def effect_of(self, matrices: tuple[Sparse, ...], domain: Domain) -> float:
        """A bound on what Δ₀ + sΔ₁ + s²Δ₂ does to the outputs: it adds Δ x to the residual r_b."""
        norms, (position, velocity) = map(self.basis.relative_norm, matrices), self.basis.gains
        coefficients = np.array(list(norms))[::-1]

        def products(s: Array) -> Array:
            # Σ |c_k| ω^k is at most √3 times the length of (c_k s^k), which is a rational function.
            size = np.sqrt(3 * np.polyval(coefficients**2, np.abs(s) ** 2))
            states = largest_singular_values(self.model.states(s, self.model.B))
            gain = np.sqrt(2) * np.abs(position + s * velocity)
            return np.asarray(size * states * gain)

        return self._remainder(products).largest(domain, 0.0, 1.0).bound

    def directions(self, bounds: Array, residuals: tuple[Array, Array], most: int) -> Array:
        return super().directions(bounds**2, (residuals[0], residuals[0]), most)


class FieldLanczos(Lanczos):
    basis: FieldBasis
    basis_type, remainder_type = FieldBasis, FieldResiduals

    def _provable(self, manager: SolverManager) -> tuple[str | None, float]:
        missing, fraction = super()._provable(manager)
        if self.basis.lower_bound is None:
            missing = missing or "with no diagonal below K, the norm of the outputs is estimated"
        return missing, fraction
