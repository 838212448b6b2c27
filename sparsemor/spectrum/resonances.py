"""The poles near a point that a load excites and an output sees, from one factorisation."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, Matrix, frobenius, general_weights
from sparsemor.linalg.arnoldi import arnoldi
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

# Tuned: the Krylov space is invariant if a new vector has less than this fraction outside it.
_EXHAUSTED = 1e-11


@dataclass(frozen=True)
class Resonances:
    """Ritz values, the norms of their residues, and about how far each may be from a pole."""

    poles: Array
    residues: Array
    errors: Array

    def heights(self, margins: Array) -> Array:
        """How high each peak may be, given the distances of the Ritz values from the boundary."""
        distances = np.maximum(margins - self.errors, 1e-3 * self.errors + 1e-300)
        with np.errstate(over="ignore"):
            return np.asarray(self.residues / distances)


def mixture(block: Matrix) -> Array:
    """One column that holds some of each."""
    return np.asarray(block @ general_weights(block.shape[1])[:, None])


def nearby_resonances(
    pencil: Pencil, factor: Factor, point: complex, load: Array, outputs: Matrix, steps: int
) -> Resonances:
    """Arnoldi iteration on (A − point·E)⁻¹E, whose eigenvalues are 1/(λ − point)."""

    def solve(X: Array) -> Array:
        return pencil.purge(factor.solve(X, tolerance=1e-8))

    start = solve(load)
    basis, H = arnoldi(lambda v: solve(_times_E(pencil, v)), start, steps, _EXHAUSTED)
    size, count = frobenius(start), basis.shape[1]
    if not count or not np.isfinite(H).all():
        return Resonances(np.zeros(0, complex), np.zeros(0), np.zeros(0))
    values, vectors = la.eig(H[:-1])
    weights = np.abs(la.lstsq(vectors, np.eye(count)[0])[0]) * size
    seen = np.linalg.norm((outputs @ basis) @ vectors, axis=0)
    finite = np.abs(values) > 1e-9 * np.abs(values).max()
    distances, errors = 1 / values[finite], np.abs(H[-1, -1] * vectors[-1, finite])
    residues = (weights * seen)[finite] * np.abs(distances)
    return Resonances(point + distances, residues, errors * np.abs(distances) ** 2)


def _times_E(pencil: Pencil, X: Array) -> Array:
    if np.iscomplexobj(X):
        return pencil.apply_E(X.real) + 1j * pencil.apply_E(X.imag)
    return pencil.apply_E(X)
