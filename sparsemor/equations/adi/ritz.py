"""A small modal model of what an ADI residual still holds, from quantities the steps leave behind.

With F = A E⁻¹, each ADI step gives F u for its new column u = E z as a combination of the columns
u and the residual w, and F (E A⁻¹ w) = w. Ritz values of F therefore need no product with A.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array

_STATIC, _RESIDUAL, _FIRST = 0, 1, 2
# Tuned: the Gram matrix squares the condition number; directions below this eigenvalue are noise.
_GRAM_CUTOFF = 1e-12
# Tuned: the least damping ratio that a Ritz value is taken to have.
_LEAST_DAMPING = 1e-9


@dataclass(frozen=True)
class Modes:
    """Ritz values, the part of the Gramian's trace that each still lacks, and their residuals."""

    values: Array
    weights: Array
    residuals: Array

    @property
    def stable_values(self) -> Array:
        """The Ritz values, with those on the wrong side of the axis mirrored."""
        damping = np.maximum(np.abs(self.values.real), _LEAST_DAMPING * np.abs(self.values))
        return np.asarray(-damping + 1j * self.values.imag)


class RitzWindow:
    """The last columns of E Z for a single right-hand side, and the action of F on them."""

    def __init__(self, rows: int, length: int) -> None:
        self._shape = (rows, _FIRST + length)
        self.clear()

    def clear(self) -> None:
        self._basis = np.zeros(self._shape, order="F")  # takes memory only as it is filled
        width = self._shape[1]
        self._action = np.zeros((width, width))  # F basis[:, j] = basis @ action[:, j]
        self._valid = np.zeros(width, dtype=bool)
        self._count = 0
        self._origins: dict[int, tuple[int, list[float]]] = {}

    def record(
        self, blocks: list[Array], mixture: Array, gain: float, dynamics: Array, start: int
    ) -> None:
        """Note a step with columns uᵢ = gain·blocks[i] @ mixture, from column `start` of Z.

        It must satisfy F U = U dynamics + gain·w_old e₁ᵀ and w_new = w_old + gain·u₁.
        """
        length = self._basis.shape[1] - _FIRST
        slots = [_FIRST + (self._count + k) % length for k in range(len(blocks))]
        self._count += len(blocks)
        self._valid &= ~self._action[slots].any(axis=0)
        self._action[slots], self._action[:, slots] = 0, 0
        self._action[np.ix_(slots, slots)] = dynamics
        self._action[_RESIDUAL, slots[0]] = gain
        self._action[slots[0]] -= gain * self._action[_RESIDUAL]
        self._valid[slots] = True
        for k, (slot, block) in enumerate(zip(slots, blocks, strict=True)):
            _mix(block, gain * mixture, self._basis[:, slot])
            self._origins[slot] = (start + k * len(mixture), mixture.tolist())

    def state(self) -> dict[str, Any]:
        """All but the long columns, which can be made again from Z."""
        origins = [[slot, *origin] for slot, origin in self._origins.items()]
        return {
            "action": self._action,
            "valid": self._valid,
            "count": self._count,
            "origins": origins,
        }

    def restore(self, state: dict[str, Any], images: Callable[[int, int], Array]) -> None:
        """`images(a, b)` is E Z[:, a:b]."""
        self._action, self._valid, self._count = state["action"], state["valid"], state["count"]
        self._basis = np.zeros((self._shape[0], len(self._valid)), order="F")
        for slot, start, mixture in state["origins"]:
            _mix(images(start, start + len(mixture)), np.array(mixture), self._basis[:, slot])
            self._origins[slot] = (start, mixture)

    def modes(self, residual: Array, static: Array, mixture: Array) -> tuple[Modes, float]:
        """The modes of w = residual @ mixture, and ‖w‖‖E A⁻¹w‖/2, the scale of their weights."""
        _mix(residual, mixture, self._basis[:, _RESIDUAL])
        _mix(static, mixture, self._basis[:, _STATIC])
        used = self._basis[:, : _FIRST + self._count]
        gram = used.T @ used
        norms = np.sqrt(gram.diagonal())
        if not norms[_STATIC] * norms[_RESIDUAL] > 0:
            return Modes(np.zeros(0, complex), np.zeros(0), np.zeros(0)), 0.0
        action = self._action[: len(gram), : len(gram)].copy()
        action[_RESIDUAL, _STATIC] = 1.0
        trial = np.flatnonzero(self._valid[: len(gram)] & (norms > 0))
        trial = np.append(trial, _STATIC)
        values, vectors = la.eigh(
            (gram / np.outer(norms + 1e-300, norms + 1e-300).clip(1e-300))[np.ix_(trial, trial)]
        )
        keep = values > _GRAM_CUTOFF * values[-1]
        Q = np.zeros((len(gram), keep.sum()))  # used @ Q is orthonormal
        Q[trial] = vectors[:, keep] / np.sqrt(values[keep]) / norms[trial, None]
        ritz_values, ritz_vectors = la.eig(Q.T @ gram @ action @ Q)
        X = Q @ ritz_vectors
        defect = action @ X - X * ritz_values
        residuals = np.sqrt(np.abs((defect.conj() * (gram @ defect)).sum(axis=0)))
        # A value far below its own residual says only that the poles lie to all sides of zero.
        ritz_values = np.where(
            np.abs(ritz_values) > 1e-4 * residuals, ritz_values, -residuals - 1e-300
        )
        stable = Modes(ritz_values, residuals, residuals).stable_values
        amplitudes = la.lstsq(ritz_vectors, Q.T @ gram[:, _STATIC])[0] * stable
        # The Gramian of the modal system, whose eigenvectors need not be orthogonal.
        modal = -np.outer(amplitudes, amplitudes.conj()) / (stable[:, None] + stable.conj())
        trace = abs((modal * (ritz_vectors.T @ ritz_vectors.conj())).sum())
        weights = modal.diagonal().real
        weights = weights * (trace / (weights.sum() or 1.0))
        return Modes(ritz_values, weights, residuals), norms[_STATIC] * norms[_RESIDUAL] / 2


def _mix(block: Array, mixture: Array, out: Array) -> None:
    if block.shape[1] == 1:
        np.multiply(block[:, 0], mixture[0], out=out)
    else:
        np.matmul(block, mixture, out=out)
