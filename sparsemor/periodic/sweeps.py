"""The causal Gramians of each step, by sweeps over the period that can stop after any step."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsemor._util.arrays import EPS, Array, frobenius, qr_triangle, singular_triples
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.periodic.monodromy import Cycle, solve_stein
from sparsemor.periodic.splitting import Splitting

_GRAM_CUTOFF = 1e-7  # tuned: from here up, the Gram matrix tells which directions to drop


@dataclass
class Sweeps:
    """One side's factors after each step of its cycle, as a sum of three sweeps.

    The first carries the terminals of one period, and ends in S. The second carries S, which has
    fewer columns at each step, and ends in ΦS. The third carries all earlier periods at once: the
    solution of the Stein equation for ΦS.
    """

    carried: Array
    factors: list[Array] = field(default_factory=list)
    #: The norm of each factor.
    norms: list[float] = field(default_factory=list)
    position: int = 0

    def advance(self, cycle: Cycle, cutoff: float, tolerance: float) -> None:
        sweep, place = divmod(self.position, cycle.splitting.period)
        carried = self.carried
        if (sweep, place) == (2, 0):
            # The tolerance is a fraction of the whole Gramian, of which this is a part.
            part = frobenius(carried) / (self.norms[-1] or 1.0)
            V, _, L = solve_stein(cycle, carried, tolerance / min(part + 1e-3, 1.0) ** 2)
            carried = _compressed(V @ L, cutoff, self.norms[-1])[0]
        carried = cycle.step(cycle.steps[place], carried, driven=not sweep)
        self.carried, norm = _compressed(carried, cutoff, self.norms[place] if sweep else 0.0)
        if sweep:
            both = np.vstack([self.factors[place].T, self.carried.T]).T
            self.factors[place], self.norms[place] = _compressed(both, cutoff)
        else:
            self.factors, self.norms = [*self.factors, self.carried], [*self.norms, norm]
        self.position += 1

    def state(self, name: str, period: int) -> dict[str, Any]:
        """A factor changes once in each sweep, so that is how often it is written."""
        factors = [
            Lasting(f"{name}:{k}:{(self.position - 1 - k) // period}", Z)
            for k, Z in enumerate(self.factors)
        ]
        return vars(self) | {"factors": factors}


class CausalFactors:
    """Both sides, to a relative `accuracy`. `radius` is that of the largest multiplier."""

    def __init__(self, splitting: Splitting, accuracy: float, radius: float) -> None:
        self.accuracy, self.radius, self._name = accuracy, radius, secrets.token_hex(6)
        self._period, self._cycles = splitting.period, (Cycle(splitting), Cycle(splitting, True))
        self._sides = [Sweeps(np.zeros((cycle.size, 0))) for cycle in self._cycles]
        # A dropped singular value enters the Gramian squared, at every step until it has decayed.
        memory = splitting.period / (1 - radius**2)
        self._cutoff = EPS if splitting.small else max(np.sqrt(accuracy / memory) / 30, EPS)

    @property
    def steps(self) -> int:
        return sum(side.position for side in self._sides)

    @property
    def is_done(self) -> bool:
        return self.steps == 6 * self._period

    def advance(self) -> None:
        side = self.steps // (3 * self._period)
        tolerance = self.accuracy * (1 - self.radius**2) / 10
        self._sides[side].advance(self._cycles[side], self._cutoff, tolerance)

    def take(self) -> tuple[list[Array], list[Array]]:
        """The reachability and the observability factors, which are then the caller's alone."""
        while not self.is_done:
            self.advance()
        right, left = (side.factors for side in self._sides)
        self._sides = []
        return right[-1:] + right[:-1], left[::-1]

    def state(self) -> dict[str, Any]:
        sides = [
            side.state(f"{self._name}:{k}", self._period) for k, side in enumerate(self._sides)
        ]
        return {
            "accuracy": self.accuracy,
            "radius": self.radius,
            "name": self._name,
            "sides": sides,
        }

    @classmethod
    def restored(cls, splitting: Splitting, state: dict[str, Any]) -> "CausalFactors":
        factors = cls(splitting, state["accuracy"], state["radius"])
        factors._name, factors._sides = state["name"], [Sweeps(**side) for side in state["sides"]]
        return factors


def _compressed(Z: Array, cutoff: float, norm: float = 0.0) -> tuple[Array, float]:
    """Z less what is below the cutoff times its norm, or a larger one given; and its norm."""
    if not Z.size:
        return Z[:, :0], 0.0
    squares = Z.T @ Z if cutoff >= _GRAM_CUTOFF else None
    if squares is not None and 1e-250 < squares.trace() < 1e250:
        _, values, Vt = singular_triples(squares)
        values = np.sqrt(values)
    else:
        _, values, Vt = singular_triples(qr_triangle(Z))
    return (Vt[values > cutoff * max(values[0], norm)] @ Z.T).T, float(values[0])
