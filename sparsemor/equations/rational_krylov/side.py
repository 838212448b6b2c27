"""The side of B or of Cᵀ in a rational Krylov iteration, which may share its basis with the other.

If ρE and ρA are symmetric, the Krylov space of Cᵀ for the transposed pencil is ρ times that of Cᵀ/ρ
for the pencil itself. So one basis V of [B, Cᵀ/ρ] serves both sides, with ρV for the dual. An
output that is a multiple of an input, as at a port, then costs nothing.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import MIRROR_ROUNDING, Array, spectral_norm
from sparsemor.equations.rational_krylov.basis import KrylovBasis
from sparsemor.equations.tall import TallMatrix
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.runtime.products import product

# Tuned on heat and the rail: up to so many columns, one basis of B and Cᵀ takes fewer steps than
# two. Beyond that its larger dense matrices cost more than it saves, unless the columns coincide.
_MOST_JOINED = 4
_WIDTH = 16  # tuned: the columns that are scaled at a time


@dataclass
class KrylovSide:
    """Its terminals are `rows` times the basis's first block times `mixture`. None stands for 1."""

    basis: KrylovBasis
    mixture: Array
    rows: Array | None = None
    is_condensed: bool = False
    _scaled: TallMatrix | None = field(default=None, repr=False)

    @property
    def V(self) -> TallMatrix:
        if self.rows is None:
            return self.basis.V
        self._scaled = self._scaled or TallMatrix(len(self.rows))
        for _, block in self.basis.V.blocks(self._scaled.columns, _WIDTH):
            scaled = np.multiply(block, self.rows, order="F")
            pencil = self.basis.pencil
            self._scaled.append(pencil.project_left(scaled, True) if self.is_condensed else scaled)
        return self._scaled

    def lyapunov_residual(self, R: Array, rhs: Array) -> float:
        """For the Gramian (V R)(V R)ᵀ it is W Xᵀ + X Wᵀ. This is its norm over that of B Bᵀ."""
        basis, F = self.basis, self.mixture
        X = basis.pencil.apply_E(basis.V.times(R @ (R.T @ basis.L) + basis.b @ F @ F.T))
        X, W = X + product(basis.W, F @ F.T / 2), basis.W
        if self.rows is not None:
            X, W = self.rows * X, self.rows * W
        return symmetric_product_norm(W, X) / spectral_norm(product(rhs.T, rhs))


def symmetric_product_norm(W: Array, X: Array) -> float:
    """‖W Xᵀ + X Wᵀ‖₂."""
    mixed = product(X.T, W)
    swapped = np.block([[mixed, product(X.T, X)], [product(W.T, W), mixed.T]])
    return float(np.abs(la.eigvals(swapped)).max())


@dataclass(frozen=True)
class SharedBlock:
    """The first block of one basis for both sides.

    P_l B is block·inputs, and the dual side starts from rows·block·outputs. If `is_condensed`, that
    holds only for the dynamic rows, and the dual basis needs a projection to complete it.
    """

    block: Array
    inputs: Array
    outputs: Array
    rows: Array | None
    is_condensed: bool = False

    @classmethod
    def of(cls, B: Array, added: Array, outputs: Array, rows: Array | None) -> "SharedBlock":
        """From outputs in terms of [B, added]. Powers of two give each column about unit length."""
        block = np.hstack([B, added])
        norms = np.linalg.norm(block, axis=0)
        sizes, used = np.ldexp(1.0, np.frexp(norms)[1])[:, None], norms > 0
        inputs, outputs = ((sizes * F)[used] for F in (np.eye(len(sizes), B.shape[1]), outputs))
        return cls(np.asfortranarray((block / sizes.T)[:, used]), inputs, outputs, rows)

    @classmethod
    def by_symmetry(
        cls, pencil: Pencil, rhs: list[Array], given: list[Array], scales: Array
    ) -> "SharedBlock | None":
        """ρ must be ±D, row by row, so that both residuals have the same norms."""
        if (mirror := pencil._mirror()) is None or np.ptp(np.abs(mirror / scales)):
            return None
        rows = np.copysign(scales, mirror * mirror[0])[:, None]
        own, outputs = _shared_columns(given[0], given[1] / rows)
        is_plain = bool((rows == 1).all())
        if own.size and not (is_plain and len(outputs) <= _MOST_JOINED):
            return None
        return cls.of(rhs[0], rhs[1][:, own], outputs, None if is_plain else rows)


def _shared_columns(B: Array, outputs: Array) -> tuple[Array, Array]:
    """The outputs that are no multiples of inputs, and F with outputs = [B, those] F.

    A multiple must agree entry by entry, up to rounding.
    """
    factors = np.zeros((B.shape[1], outputs.shape[1]))
    largest = np.abs(outputs).argmax(axis=0)
    for j, output in enumerate(outputs.T):
        for i in np.flatnonzero(B[largest[j]]):
            factor = output[largest[j]] / B[largest[j], i]
            if (np.abs(output - factor * B[:, i]) <= MIRROR_ROUNDING * np.abs(output)).all():
                factors[i, j] = factor
                break
    own = np.flatnonzero(~factors.any(axis=0))
    return own, np.vstack([factors, np.eye(outputs.shape[1])[own]])
