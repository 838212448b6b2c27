"""What a shift strategy is told, and what it answers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.equations.adi.ritz import Modes


@dataclass(frozen=True)
class ResidualSpectrum:
    """The state of an iteration. Weights and `target` are fractions of a Gramian's trace."""

    modes: list[Modes]
    target: float
    #: The shift whose factors are at hand.
    current: complex | None
    #: The work of a factorisation, in steps.
    factor_cost: float
    real_spectrum: bool
    rounds: int


class Strategy(Protocol):
    #: The shifts, if they return in turn, so that their factorisations are worth keeping.
    cycle: tuple[complex, ...] | None

    def next(self, spectrum: ResidualSpectrum) -> tuple[complex, int]:
        """A shift in the left half-plane, and how many steps to take with it."""


def damping(shifts: Array, poles: Array) -> Array:
    """What one step does to the amplitude of each pole (columns), for each shift (rows).

    A complex shift stands for itself and its conjugate.
    """
    p = np.asarray(shifts, dtype=complex)[:, None]
    single = np.abs((poles - p.conj()) / (poles + p))
    return np.asarray(
        np.where(p.imag == 0, single, single * np.abs((poles - p) / (poles + p.conj())))
    )
