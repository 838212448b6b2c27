"""The improper Gramians by their finite Smith iteration, and the polynomial part they carry."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, Matrix, dense, frobenius, random_block, spectral_norm
from sparsemor.pencils.base import Pencil

# Tuned: margins by which a coefficient must exceed the rounding of its own sum, and the projectors'
# error.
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

    def with_feedthrough(self, D: Array) -> tuple[Array, ...]:
        """The coefficients, with D in the first."""
        return (D + self.coefficients[0], *self.coefficients[1:]) if self.coefficients else (D,)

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
    levels = [_SUM_MARGIN * (abs(C) @ np.abs(block)) for block in blocks]
    if pencil.accuracy and blocks:
        levels = list(map(np.add, levels, _projector_noise(pencil, B, C, blocks)))
    coefficients, noise = [], []
    for k, (block, level) in enumerate(zip(blocks, levels, strict=True)):
        coefficient = -np.asarray(C @ block)
        significant = np.abs(coefficient) > level
        # A constant cannot grow, so it is kept whole as soon as any of it is real.
        coefficients.append(coefficient * (significant.any() if k == 0 else significant))
        noise.append(frobenius(level))
    while coefficients and not coefficients[-1].any():
        coefficients.pop()
    return Polynomial(coefficients, noise, [-block for block in blocks])


def _projector_noise(pencil: Pencil, B: Array, C: Matrix, blocks: list[Array]) -> list[Array]:
    """To first order, what inexact projectors and the rounding of E add to each coefficient."""
    output_sizes = np.sqrt((C**2).sum(axis=1))
    if isinstance(C, np.ndarray):
        duals, spread = smith_blocks(pencil.T, C.T), np.ones((1, 1))
    else:  # one general output stands in for many
        probe = random_block(pencil.size, 1)
        duals, spread = smith_blocks(pencil.T, probe / frobenius(probe)), output_sizes[:, None]
    duals += [np.zeros((pencil.size, 1))] * (len(blocks) - len(duals))
    x, y = ([np.linalg.norm(block, axis=0) for block in side] for side in (blocks, duals))
    probe = random_block(pencil.size, 1)
    size_E = frobenius(pencil.apply_E(probe)) / frobenius(probe)
    levels = []
    for k in range(len(blocks)):
        ends = np.outer(output_sizes, x[k]) + spread * np.outer(y[k], np.linalg.norm(B, axis=0))
        links = spread * sum(np.outer(y[i], x[k - 1 - i]) for i in range(k))
        levels.append(_PROJECTOR_MARGIN * (pencil.accuracy * ends + EPS * size_E * links))
    return levels
