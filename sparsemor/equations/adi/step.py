"""The ADI recurrences for Lyapunov and Riccati equations, and the algebra of their columns."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.runtime.products import product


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


def radi_step(
    V: Array, EV: Array, S: Array, first: Array, H: Array, W: Array, L: Array
) -> tuple[Array, Array, Array]:
    """Algorithm 1 in Benner, Bujanović, Kürschner and Saak, "RADI: a low-rank ADI-type algorithm
    for large scale algebraic Riccati equations", for A X Eᵀ + E X Aᵀ − E X H Hᵀ X Eᵀ + B Bᵀ = 0.

    L is the gain so far, and W Wᵀ the residual. V solves (A − L Hᵀ) V = E V S + W·first. For a real
    shift p that is V = (A − L Hᵀ + pE)⁻¹W, with S = −p I and first = I. Then

        SᵀY + Y S = firstᵀfirst + VᵀH HᵀV,       X ← X + V Y⁻¹Vᵀ,
        W ← W + E V Y⁻¹firstᵀ,                   L ← L + E V Y⁻¹VᵀH.

    A conjugate pair of shifts has a real V of twice the width. With first = 0, V spans unstable
    modes, and the step solves the Bernoulli equation that mirrors their poles. Returns T with
    Y⁻¹ = T Tᵀ, and the new W and L.
    """
    seen = product(V.T, H)
    T = inverse_root(la.solve_continuous_lyapunov(S.T, first.T @ first + seen @ seen.T))
    return T, W + product(EV, T @ (first @ T).T), L + product(EV, T @ (T.T @ seen))


def discrete_radi_step(
    V: Array, EV: Array, S: Array, first: Array, H: Array, W: Array, L: Array, R: Array
) -> tuple[Array, Array, Array]:
    """`radi_step` for A X Aᵀ − E X Eᵀ − L R Lᵀ + B Bᵀ = 0, with R = I + HᵀX H and L = A X H R⁻¹.

    The eigenvalues of S lie outside the unit circle, and the residual keeps its rank if

        SᵀY S − Y = firstᵀfirst + VᵀH R⁻¹HᵀV.
    """
    seen, inverse = product(V.T, H), la.inv(S)
    load = inverse.T @ (first.T @ first + seen @ np.linalg.solve(R, seen.T)) @ inverse
    T = inverse_root(la.solve_discrete_lyapunov(inverse.T, load, method="bilinear"))
    weights, reach = T.T @ seen, first @ inverse @ T
    step = T @ np.linalg.solve(R + weights.T @ weights, weights.T).T
    L = L + product(EV, S @ step) + product(W, first @ step)
    rescaling = inverse_root(np.eye(len(reach)) - reach @ reach.T)
    return T, product(W + product(EV, T @ reach.T), rescaling), L


def inverse_root(Y: Array) -> Array:
    """T with T Tᵀ = Y⁻¹, for a positive definite Y."""
    return np.asarray(la.solve_triangular(la.cholesky((Y + Y.T) / 2), np.eye(len(Y))))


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
