"""Steps of the Radau IIA method of order 5, for an input that is linear over each step.

Its stability function R is the (2, 3) Padé approximant of exp, which vanishes at infinity. So it
needs no projector: after as many steps as the index, the algebraic states are exact.
See Hairer and Wanner, "Solving Ordinary Differential Equations II", chapters IV.5 and VII.4.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.analysis.given import GivenPencil

# R(z) = Σ weight/(z − pole). Of a conjugate pair, one pole stands for both.
_NUMERATOR, _DENOMINATOR = np.poly1d([3, 24, 60]), np.poly1d([-1, 9, -36, 60])
_POLES = [pole if pole.imag else pole.real for pole in _DENOMINATOR.roots if pole.imag >= 0]
_WEIGHTS = [(1 + (p.imag > 0)) * _NUMERATOR(p) / _DENOMINATOR.deriv()(p) for p in _POLES]


def amplification(z: Array) -> Array:
    """R(z), by which one step multiplies a mode with λh = z."""
    return np.asarray(_NUMERATOR(z) / _DENOMINATOR(z))


def rounded(step: float) -> float:
    """Steps that differ only by the rounding of their end points share their factors."""
    return float(f"{step:.10e}")


class RadauStep:
    """One step of this length for E x′ = A x + load + t/length · change."""

    def __init__(self, pencil: GivenPencil, length: float) -> None:
        self._pencil, self._length = pencil, length
        self._factors = [pencil.factor(-pole / length) for pole in _POLES]

    def __call__(self, x: Array, load: Array | float, change: Array | float) -> Array:
        memory, new = self._pencil.apply_E(x) / self._length, np.zeros(x.shape)
        for pole, weight, factor in zip(_POLES, _WEIGHTS, self._factors, strict=True):
            new += (weight * factor.solve(memory + (load + change / pole) / pole)).real
        return new


def sparse_steps(
    pencil: GivenPencil, times: Array, u: Array, x: Array, substeps: int
) -> Iterator[Array]:
    """The state at each time after the first, by two sparse solves for each substep."""
    stepper = lru_cache(maxsize=2)(lambda length: RadauStep(pencil, length / substeps))
    for k, length in enumerate(np.diff(times)):
        step = stepper(rounded(length))
        load, change = (dense(pencil.B @ v[:, None]) for v in (u[k], (u[k + 1] - u[k]) / substeps))
        for j in range(substeps):
            x = step(x, load + j * change, change)
        yield x


@dataclass(frozen=True)
class Propagator:
    """x(t + h) = states·x(t) + inputs·u(t) + changes·(u(t + h) − u(t)), as dense matrices."""

    states: Array
    inputs: Array
    changes: Array

    @classmethod
    def by_radau(cls, pencil: GivenPencil, length: float, substeps: int) -> "Propagator":
        """`substeps` is a power of two, which is reached by squaring."""
        step, B = RadauStep(pencil, length / substeps), dense(pencil.B)
        rest = np.zeros(B.shape)
        one = cls(step(np.eye(pencil.size), 0.0, 0.0), step(rest, B, 0.0), step(rest, 0.0, B))
        for _ in range(substeps.bit_length() - 1):
            one = one.doubled()
        return one

    def doubled(self) -> "Propagator":
        """Over two such steps."""
        P, inputs, changes = self.states, self.inputs, self.changes
        return Propagator(P @ P, P @ inputs + inputs, (P @ changes + changes + inputs) / 2)

    def __call__(self, x: Array, u: Array, change: Array) -> Array:
        return np.asarray(self.states @ x + (self.inputs @ u + self.changes @ change)[:, None])
