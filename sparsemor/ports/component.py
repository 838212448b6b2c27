"""The Craig–Bampton basis of a symmetric second-order model, and the residuals that it leaves.

The first columns are the constraint modes Ψ: each is the static shape for a unit displacement of
one kept degree of freedom, with the others held. The further columns Z vanish on the kept ones and
are orthonormal in K. See Craig and Bampton, "Coupling of substructures for dynamic analyses".

A Galerkin residual is orthogonal to Ψ and Z. Its norm in K⁻¹ is therefore that of its interior part
in the inverse of the interior block of K, even if the body is free. It is a combination of the
loads and of the inertia and damping forces of the columns. For each of those forces, `shapes` holds
the static interior displacement, less its part in Z.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, dense, others, times_columns
from sparsemor._util.modal_damping import ModalLaw
from sparsemor.errors import InputError
from sparsemor.galerkin.basis import GalerkinBasis, padded
from sparsemor.galerkin.products import Term
from sparsemor.linalg.near_zero import precision
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import product
from sparsemor.system import SecondOrder

# Tuned on bricks and beams: a new direction with less than this fraction of the largest energy in
# its block is dependent on the others.
_DEPENDENT = 1e-13
_WIDTH = 32  # tuned: the constraint modes that are refined at a time


class NotHeld(InputError):
    """The interior can move with no strain while the kept degrees of freedom are held."""


class Component:
    """`loads` has the columns of B, Cpᵀ and Cvᵀ. The forces of D count only if `with_damping`."""

    def __init__(
        self, parts: SecondOrder, kept: Array, with_damping: bool, manager: SolverManager
    ) -> None:
        size, self.kept, self._manager = parts.M.shape[0], kept, manager
        self._interior = others(size, kept)
        self._K, self.precision = Term(parts.K, accurate=True), precision(parts.K)
        self._forces = [parts.M, parts.D] if with_damping else [parts.M]
        loss = [law.loss] if isinstance(law := parts.damping_ratio, ModalLaw) else []
        #: The terms are K, D and M, and then the loss of any modal damping.
        self.basis = GalerkinBasis([self._K, Term(parts.D), Term(parts.M), *map(Term, loss)])
        blocks = [parts.B, parts.Cp.T, parts.Cv.T]
        self.loads = sp.hstack([sp.csr_array(X) for X in blocks], format="csr")
        manager.require(24 * size * (self.loads.shape[1] + 2 * len(kept)), "the constraint modes")
        self._factor: Factor | None = None
        if self._interior.size:
            self._factor = definite.cholesky(
                manager, parts.K[self._interior][:, self._interior], "main"
            )
        self._used = np.flatnonzero(abs(self.loads[self._interior]).sum(axis=0))
        self._check_held(parts.K)
        self.shapes = self._static(dense(self.loads[:, self._used]))
        #: For each of the `shapes`, its load; or past those, its column for M and then for D.
        self._kinds, self._numbers = np.zeros(len(self._used), int), self._used
        for start in range(0, len(kept), _WIDTH):
            modes = dense(sp.eye_array(size, format="csc")[:, kept[start : start + _WIDTH]])
            for _ in range(2):  # the second pass refines, so that a rigid motion has no strain
                modes = modes - self._static(self._K.times(modes))
            self.basis.V.append(modes)
        self._add_forces(0)

    def _check_held(self, K: Sparse) -> None:
        if not self._interior.size:
            return
        if self._factor is not None:
            x = np.ones((K.shape[0], 1)) + np.sin(np.arange(K.shape[0]))[:, None]
            for _ in range(2):
                x = self._static(K.diagonal()[:, None] * x / np.abs(x).max())
            if (x.T @ self._K.times(x)).item() > definite.ASSEMBLY * (
                abs(x).T @ (abs(K) @ abs(x))
            ).item():
                return
        raise NotHeld(
            "With the kept degrees of freedom held, the rest of the model can still move with no "
            "strain, or K is not definite there. Keep enough of them to hold the body."
        )

    def _static(self, forces: Array) -> Array:
        """The displacements under these forces, with the kept degrees of freedom held."""
        shapes = np.zeros(forces.shape, order="F")
        if self._factor is not None:
            shapes[self._interior] = self._factor.solve(forces[self._interior])
        return shapes

    def _without_basis(self, X: Array) -> Array:
        coefficients = self.basis.inner(times_columns(self._K.matrix, X))
        coefficients[: len(self.kept)] = 0
        return self.basis.V.times(-coefficients, X)

    def _add_forces(self, first: int) -> None:
        new, numbers = self.basis.V.array(first), np.arange(first, self.basis.size)
        blocks = [self.shapes, *(self._static(times_columns(X, new)) for X in self._forces)]
        self._kinds = np.append(self._kinds, np.repeat(np.arange(1, len(blocks)), len(numbers)))
        self._numbers = np.append(self._numbers, np.tile(numbers, len(blocks) - 1))
        self.shapes = self._without_basis(np.asfortranarray(np.hstack(blocks)))

    def release(self) -> None:
        """Frees the factor and the shapes, after which the basis cannot grow."""
        self._factor, self.shapes = None, self.shapes[:, :0].copy()

    def gram(self) -> Array:
        """The products in K of the shapes: of the loads, then of M times each column, then of D."""
        return np.asarray(
            self._placement.T
            @ product(self.shapes.T, times_columns(self._K.matrix, self.shapes))
            @ self._placement
        )

    @property
    def _placement(self) -> Sparse:
        count, size = self.loads.shape[1], self.basis.size
        places = self._numbers + np.where(self._kinds > 0, count + (self._kinds - 1) * size, 0)
        return sp.eye_array(count + len(self._forces) * size, format="csr")[places]

    def extend(self, coefficients: Array) -> int:
        """Adds these combinations of the shapes to Z. Returns how many of them were new."""
        size = self.basis.size
        self._manager.require(
            24 * len(self.shapes) * (self.shapes.shape[1] + coefficients.shape[1]), "more modes"
        )
        self._absorb(product(self.shapes, self._placement @ coefficients))
        return self.basis.size - size

    def include(self, motions: Array) -> None:
        """Extends Z so that the basis spans these motions of the whole component."""
        Z = self.basis.V.times(-padded(motions[self.kept], self.basis.size), motions)
        self._absorb(Z / np.sqrt(np.einsum("ij,ij->j", Z, self._K.times(Z)).clip(1e-300)))

    def _absorb(self, Z: Array) -> None:
        size = self.basis.size
        for _ in range(2):
            Z = self._without_basis(Z)
            values, vectors = (
                la.eigh(product(Z.T, self._K.times(Z))) if Z.size else (np.zeros(0), Z.T @ Z)
            )
            kept = np.flatnonzero(values > _DEPENDENT * values.max(initial=0))[::-1]
            kept = kept[: len(Z) - size]
            Z = product(Z, vectors[:, kept] / np.sqrt(values[kept]))
        self.add_modes(Z)

    def add_modes(self, Z: Array) -> None:
        """These columns must be orthonormal in K, to each other and to the basis."""
        self.basis.V.append(Z)
        self._add_forces(self.basis.size - Z.shape[1])
