"""The poles near a point that a load excites and an output sees, from one factorisation."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, Matrix, frobenius, general_weights
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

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
    """Arnoldi's method on (A − point·E)⁻¹E, which `factor` solves; its values are 1/(λ − point)."""
    v = pencil.purge(factor.solve(load, tolerance=1e-8))[:, 0]
    basis = np.zeros((len(v), steps), dtype=v.dtype, order="F")
    H, size, count = np.zeros((steps + 1, steps), dtype=v.dtype), frobenius(v), 0
    while count < steps and 0 < (length := frobenius(v)) < np.inf:
        basis[:, count], count = v / length, count + 1
        image = _times_E(pencil, basis[:, count - 1 : count])
        v = pencil.purge(factor.solve(image, tolerance=1e-8))[:, 0]
        for _ in range(2):
            overlap = (v.conj() @ basis[:, :count]).conj()
            v, H[:count, count - 1] = v - basis[:, :count] @ overlap, H[:count, count - 1] + overlap
        H[count, count - 1] = frobenius(v)
        if abs(H[count, count - 1]) <= _EXHAUSTED * frobenius(H[:, count - 1]):
            break
    if not count or not np.isfinite(H).all():
        return Resonances(np.zeros(0, complex), np.zeros(0), np.zeros(0))
    values, vectors = la.eig(H[:count, :count])
    weights = np.abs(la.lstsq(vectors, np.eye(count)[0])[0]) * size
    seen = np.linalg.norm((outputs @ basis[:, :count]) @ vectors, axis=0)
    finite = np.abs(values) > 1e-9 * np.abs(values).max()
    distances, errors = 1 / values[finite], np.abs(H[count, count - 1] * vectors[-1, finite])
    residues = (weights * seen)[finite] * np.abs(distances)
    return Resonances(point + distances, residues, errors * np.abs(distances) ** 2)


def _times_E(pencil: Pencil, X: Array) -> Array:
    if np.iscomplexobj(X):
        return pencil.apply_E(X.real) + 1j * pencil.apply_E(X.imag)
    return pencil.apply_E(X)
