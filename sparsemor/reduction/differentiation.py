"""The derivative of some outputs of a small model."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError
from sparsemor.system import SecondOrder


@dataclass(frozen=True)
class Differentiation:
    """An output with a nonzero factor becomes that times its derivative, plus the feedthrough."""

    factors: Array
    feedthrough: Array

    @property
    def rows(self) -> Array:
        return np.asarray(self.factors[:, None] != 0)

    def outputs(self, E: Array, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
        """The new C and D."""
        if (D * self.rows).any():
            raise InputError(
                "An acceleration output of this model cannot have an exact steady state, or read "
                "a motion that the input prescribes."
            )
        rates = self.factors[:, None] * C @ np.linalg.solve(E, np.hstack([A, B]))
        return np.where(self.rows, rates[:, : len(A)], C), D + rates[:, len(A) :] + self.feedthrough

    def second_order(self, parts: SecondOrder) -> SecondOrder:
        """Its feedthrough is that of the first-order model already."""
        rates = np.linalg.solve(parts.M.T, parts.Cv.T * self.factors).T
        Cp = np.where(self.rows, -rates @ parts.K, parts.Cp)
        return replace(parts, Cp=Cp, Cv=np.where(self.rows, -rates @ parts.D, parts.Cv))
