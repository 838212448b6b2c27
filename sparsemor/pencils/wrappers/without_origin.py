"""A pencil without its poles at the origin, however many they are.

With F = (A − μE)⁻¹ for a small μ, Q = −μ F E is 1 at those poles, and at most μ/|λ| at a stable
one. So the powers of Q tend to their projector, and F solves with A on all that is left.
"""

from itertools import pairwise

import numpy as np

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor._util.domain import Domain
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.wrappers.delegating import DelegatingPencil
from sparsemor.solvers.base import Factor

# Tuned: the most powers of the filter that removes the poles at the origin.
_MOST_POWERS = 40
_CLEAR = 0.25  # tuned: the largest μ/|λ| that tells the other poles from those at the origin


class OriginDeflatedPencil(DelegatingPencil):
    """`contraction` is about μ/|λ| for the slowest other pole."""

    def __init__(self, pencil: Pencil, domain: Domain, shift: float) -> None:
        super().__init__(pencil)
        self.origin_shift, self._shift = shift, shift
        self._origin = float(domain.from_half_plane(0.0))
        self._factor = pencil.factor(-self._origin - shift)
        # Started from the range of A, the iteration holds only rounding of the origin.
        x = pencil.project_right(random_block(self.size, 1))
        loads = [pencil.apply_A(x) - self._origin * pencil.apply_E(x)]
        for _ in range(4):
            loads.append(self._step(loads[-1], False))
        changes = [frobenius(b - a) for a, b in pairwise(loads[1:])]
        self.contraction = min(changes[2] / (changes[1] or 1.0), 1.0)
        if changes[2] <= 1e-13 * frobenius(loads[0]):
            self.contraction = min(self.contraction, changes[1] / (changes[0] or 1.0), 0.1)
        self.clearance = shift / max(self.contraction, 1e-4)

    @property
    def is_clear(self) -> bool:
        return self.contraction < _CLEAR

    def _step(self, load: Array, transposed: bool) -> Array:
        solution = self._factor.solve(load, transposed=transposed)
        return np.asarray(-self._shift * self.inner.apply_E(solution, transposed))

    def split(self, load: Array, transposed: bool) -> tuple[Array, Array]:
        """x and x₀ with load = A x + E x₀ and A x₀ = 0, for a load of the finite part."""
        total, previous = np.zeros(load.shape), np.inf
        sizes = np.linalg.norm(load, axis=0) + 1e-300
        for count in range(1, _MOST_POWERS + 1):
            solution = self._factor.solve(load, transposed=transposed)
            rest = -self._shift * self.inner.apply_E(solution, transposed)
            change = float((np.linalg.norm(rest - load, axis=0) / sizes).max(initial=0))
            total, load = total + solution, rest
            if count > 1 and not 1e-13 < change < 0.6 * previous:
                break
            previous = change
        return total - count * solution, -self._shift * solution

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        X = self.inner.project_left(X, transposed)
        return self._of_states(X, True) if transposed else self._of_loads(X, False)

    def project_right(self, X: Array, transposed: bool = False) -> Array:
        X = self.inner.project_right(X, transposed)
        return self._of_loads(X, True) if transposed else self._of_states(X, False)

    def _of_loads(self, X: Array, transposed: bool) -> Array:
        return np.asarray(X - self.apply_E(self.split(X, transposed)[1], transposed))

    def _of_states(self, X: Array, transposed: bool) -> Array:
        return np.asarray(X - self.split(self.apply_E(X, transposed), transposed)[1])

    def factor(self, shift: complex) -> Factor:
        return _StaticFactor(self) if shift == -self._origin else self.inner.factor(shift)


class _StaticFactor(Factor):
    def __init__(self, pencil: OriginDeflatedPencil) -> None:
        self._pencil = pencil

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        return self._pencil.split(rhs, transposed)[0]
