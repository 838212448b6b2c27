"""The improper Gramians by their finite Smith iteration, and the polynomial part they carry."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import EPS, Array, Matrix, dense, frobenius, random_block, spectral_norm
from sparsemor.pencils.base import Pencil

# Margins by which a coefficient must exceed the rounding of its own sum, and the projectors' error.
_SUM_MARGIN, _PROJECTOR_MARGIN = 200 * EPS, 10.0


def smith_blocks(pencil: Pencil, B: Array) -> list[Array]:
    """(A⁻¹E)^k A⁻¹(I − P_l) B for k below the index: the improper Gramian's factor, in blocks."""
    blocks: list[Array] = []
    load = B
    while len(blocks) < pencil.index and load.any():
        blocks.append(pencil.solve_infinite(load))
        load = pencil.apply_E(blocks[-1])
    return blocks


def smith_factor(pencil: Pencil, B: Array) -> Array:
    """The factor of the improper controllability Gramian."""
    return np.hstack([B[:, :0], *smith_blocks(pencil, B)])


@dataclass(frozen=True)
class Polynomial:
    """Σ coefficients[k] s^k, without D. Coefficients that are only rounding are exactly zero.

    `noise[k]` is the rounding level of a coefficient, and `states[k]` the state's response to the
    k-th derivative of the input (None if the inputs are too many).
    """

    coefficients: list[Array]
    noise: list[float]
    states: list[Array] | None

    @property
    def degree(self) -> int:
        """−1 for the zero polynomial."""
        return len(self.coefficients) - 1

    def __call__(self, point: complex) -> Array | float:
        return sum((point**k * M for k, M in enumerate(self.coefficients)), 0.0)

    def uncertainty(self, point: complex) -> float:
        return sum(abs(point) ** k * noise for k, noise in enumerate(self.noise))

    def hankel_values(self) -> Array:
        """The nonzero improper Hankel singular values."""
        count = len(self.coefficients)
        if not count:
            return np.zeros(0)
        padded = self.coefficients + [np.zeros_like(self.coefficients[0])] * count
        values = la.svdvals(np.block([padded[row : row + count] for row in range(count)]))
        rank = sum(  # small values are real if the coefficients' scales differ, so count by rank
            np.count_nonzero(la.svdvals(M) > noise + EPS * max(M.shape) * spectral_norm(M))
            for M, noise in zip(self.coefficients[-1:], self.noise[count - 1 :], strict=False)
        )
        above = np.count_nonzero(values > max(self.noise[:count]) + 100 * EPS * values[0])
        return np.asarray(values[: max(above, count * rank)])


def polynomial_part(pencil: Pencil, B: Matrix, C: Matrix) -> Polynomial:
    """The coefficients −C (A⁻¹E)^k A⁻¹(I − P_l) B, computed from the side with fewer terminals."""
    if not isinstance(B, np.ndarray) and B.shape[1] > C.shape[0]:
        dual = polynomial_part(pencil.T, C.T, B.T)
        return Polynomial([M.T for M in dual.coefficients], dual.noise, None)
    B = dense(B)
    blocks = smith_blocks(pencil, B)
    probe = random_block(pencil.size, 1)
    generic = smith_blocks(pencil, probe / frobenius(probe)) if pencil.accuracy and blocks else []
    terminals = np.outer(np.sqrt((C**2).sum(axis=1)), np.linalg.norm(B, axis=0)) if generic else 0
    coefficients, noise = [], []
    for k, block in enumerate(blocks):
        level = _SUM_MARGIN * (abs(C) @ np.abs(block))
        if k < len(generic):
            level += _PROJECTOR_MARGIN * pencil.accuracy * frobenius(generic[k]) * terminals
        coefficient = -np.asarray(C @ block)
        significant = np.abs(coefficient) > level
        # A constant cannot grow, so it is kept whole as soon as any of it is real.
        coefficients.append(coefficient * (significant.any() if k == 0 else significant))
        noise.append(frobenius(level))
    while coefficients and not coefficients[-1].any():
        coefficients.pop()
    return Polynomial(coefficients, noise, [-block for block in blocks])
