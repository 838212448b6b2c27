"""What the steps of an ADI iterate say about the resolvent, for any regular pencil:

    (sE − A)⁻¹ B = Z φ(s) + (sE − A)⁻¹ (W a(s) + Δ φ(s)).

φ and a follow from the shifts alone, and a is unitary on the imaginary axis. Δ holds the residuals
of the solves. A step with A Z = E Z S + γ W e₁ᵀ + Δ has φ = −γ (s − S + γ²e₁e₁ᵀ)⁻¹ e₁ a, and adds
γ φ₁ to a.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.equations.adi.step import step_matrices
from sparsemor.equations.tall import TallMatrix
from sparsemor.pencils.base import Pencil

#: The number of columns of W that took a step, or the matrix by which W was rotated.
Event = int | Array


@dataclass(frozen=True)
class History:
    inputs: int
    shifts: tuple[complex, ...]
    events: tuple[Event, ...]

    @property
    def poles(self) -> Array:
        """The poles of φ and a, each as often as an entry can have it."""
        shifts = np.array(self.shifts, dtype=complex)
        return np.append(shifts, shifts[shifts.imag != 0].conj())

    def _steps(self) -> Iterator[tuple[Array | None, int, complex]]:
        """Each step's active columns and shift; a rotation comes with no columns."""
        shifts = iter(self.shifts)
        for event in self.events:
            yield (event, 0, 0j) if isinstance(event, np.ndarray) else (None, event, next(shifts))

    def at(self, s: Array) -> tuple[Array, Array]:
        """φ and a at these points of the half-plane, one matrix for each."""
        a = np.tile(np.eye(self.inputs, dtype=complex), (len(s), 1, 1))
        s, blocks = s[:, None, None], [a[:, :0]]
        for rotation, active, p in self._steps():
            if rotation is not None:
                a = rotation.T @ a
                continue
            gain, S = step_matrices(p)
            if p.imag:
                common = -gain * a[:, :active] / ((s - p) * (s - np.conj(p)))
                blocks += [s * common, S[1, 0] * common]
            else:
                blocks += [-gain * a[:, :active] / (s - p)]
            a[:, :active] += gain * blocks[-len(S)]
        return np.concatenate(blocks, axis=1), a

    def defects(self, pencil: Pencil, Z: TallMatrix, B: Array) -> Iterator[tuple[Array, float]]:
        """Each step's columns of Δ, and the largest norm of the φ that multiplies them."""
        W, start = B.copy(), 0
        for rotation, active, p in self._steps():
            if rotation is not None:
                W = W @ rotation
                continue
            gain, S = step_matrices(p)
            block = Z.array(start, start := start + len(S) * active)
            image = pencil.apply_E(block)
            defect = pencil.apply_A(block) - image @ np.kron(S, np.eye(active))
            defect[:, :active] -= gain * W[:, :active]
            W[:, :active] += gain * image[:, :active]
            yield defect, len(S) * gain / -p.real
