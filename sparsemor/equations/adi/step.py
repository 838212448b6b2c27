"""The low-rank ADI recurrence for A X Eᵀ + E X Aᵀ + W Wᵀ = 0, and the algebra of its columns."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor


def adi_step(
    pencil: Pencil, factor: Factor, W: Array, p: complex, tolerance: float = 0.0
) -> tuple[list[Array], list[Array], Array]:
    """Step 3 of Algorithm 2 in Lin, "Cross-Gramian-Based Model Reduction for Descriptor Systems".

    With `factor` of A + pE, and W = P_l B at first:

        V = (A + pE)⁻¹ W,     Z ← [Z, √(−2 Re p) V],     W ← W − 2 Re(p) E V.

    Lin's shift is τ = 1/p. He carries the last block from step to step; the residual factor W
    gives the same Z Zᵀ, and the residual W Wᵀ for free. Returns V, E V and the new W. A complex p
    stands for the two steps with p and its conjugate, and gives two real blocks.
    """
    V = pencil.purge(factor.solve(W, tolerance=tolerance))
    blocks = [V.real]
    if p.imag:
        blocks = [V.real + p.real / p.imag * V.imag, abs(p / p.imag) * V.imag]
    images = [pencil.apply_E(block) for block in blocks]
    return blocks, images, W + step_matrices(p)[0] ** 2 * images[0]


def step_matrices(shift: complex) -> tuple[float, Array]:
    """γ and S such that a step's new columns satisfy A Z = E Z S + γ W e₁ᵀ, with W before it."""
    if shift.imag == 0:
        return np.sqrt(-2 * shift.real), np.array([[-shift.real]])
    turn = np.copysign(abs(shift), shift.imag)
    return 2 * np.sqrt(-shift.real), np.array([[-2 * shift.real, -turn], [turn, 0]])


def realisation(shifts: list[complex], inputs: int, discrete: bool) -> tuple[Array, Array]:
    """The Ã and B̃ with x = Z x̃ once the residual is gone. Their Gramian is the identity."""
    steps = [step_matrices(shift) for shift in shifts]
    L = np.concatenate([np.zeros(0), *(gain * np.eye(1, len(S))[0] for gain, S in steps)])
    blocks = la.block_diag(np.zeros((0, 0)), *(S for _, S in steps))
    A, B = -(blocks + np.triu(np.outer(L, L), 1)).T, -L[:, None]
    if discrete:  # undo the Cayley transform of the pencil
        identity = np.eye(len(A))
        A, B = (
            identity + 2 * np.linalg.solve(identity - A, A),
            np.sqrt(2) * np.linalg.solve(identity - A, B),
        )
    return np.kron(A, np.eye(inputs)), np.kron(B, np.eye(inputs))
