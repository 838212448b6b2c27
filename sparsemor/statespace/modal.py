"""A small model in modal form, whose response costs its order times its ports squared."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, dense, random_block
from sparsemor.linalg.modal_supremum import modal_supremum
from sparsemor.statespace.standard import StandardModel

_POWER_STEPS = 25  # tuned on heated boards: the norm is then within a few per cent


@dataclass(frozen=True)
class ModalForm:
    """C diag(1/(s − poles)) B + D. Each complex pole is followed by its conjugate."""

    poles: Array
    B: Array
    C: Array
    D: Array | float = 0.0

    def response(self, point: complex) -> Array:
        return np.asarray((self.C / (point - self.poles)) @ self.B + self.D)

    def minus(self, other: "ModalForm") -> "ModalForm":
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, -other.C])
        return ModalForm(np.append(self.poles, other.poles), B, C, self.D - other.D)

    def norm_bound(self, limits: tuple[float, float], level: float) -> float:
        """No less than the norm at any frequency within these limits."""
        return modal_supremum(self.poles, self.B, self.C, self.D, limits, level)

    def sampled_norms(self, frequencies: Array) -> Array:
        """Lower estimates of the norm, by the power iteration at all these frequencies at once."""
        gains = 1 / (1j * frequencies - self.poles[:, None])
        D = np.zeros((len(self.C), self.B.shape[1])) + self.D
        X = random_block(self.B.shape[1], len(frequencies)) + 0j
        for _ in range(_POWER_STEPS):
            X /= la.norm(X, axis=0) + 1e-300
            Y = _times(self.C, gains * _times(self.B, X)) + _times(D, X)
            norms = la.norm(Y, axis=0)
            Y = Y.conj() / (norms + 1e-300)
            X = (_times(self.B.T, gains * _times(self.C.T, Y)) + _times(D.T, Y)).conj()
        return np.asarray(norms)

    def rounding(self) -> float:
        """To first order, what four roundings of each entry can do at any frequency."""
        roots = np.sqrt(np.abs(self.poles)) / np.abs(self.poles.real)
        return 4 * 3 * EPS * float(la.norm(self.C * roots) * la.norm(self.B * roots[:, None]))

    def real_states(self) -> Sparse:
        """The unitary T with modal states = T·real states. Conjugate pairs come first in those."""
        order, count = (
            np.argsort(self.poles.imag == 0, kind="stable"),
            np.count_nonzero(self.poles.imag),
        )
        turn = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
        identity = sp.eye_array(len(order) - count)
        T = (
            sp.block_diag([sp.kron(sp.eye_array(count // 2), turn), identity])
            if count
            else identity
        )
        return sp.csr_array(T)[np.argsort(order)]

    def real_form(self) -> StandardModel:
        """The real model whose A has 2×2 blocks, and then a diagonal."""
        T = self.real_states()
        A = dense(T.conj().T @ sp.diags_array(self.poles) @ T)
        return StandardModel(
            A.real, (T.conj().T @ self.B).real, (self.C @ T).real, np.asarray(self.D)
        )


def _times(matrix: Array, X: Array) -> Array:
    if np.iscomplexobj(matrix):
        return np.asarray(matrix @ X)
    return np.asarray(matrix @ np.ascontiguousarray(X).view(float)).view(complex)
