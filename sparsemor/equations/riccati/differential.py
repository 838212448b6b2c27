"""A small differential or difference Riccati equation, by doubling.

In the time τ that is left, the small equation maps Y(0) to Y(τ) = Q + Φ Y(0) (I + G Y(0))⁻¹Φᵀ. Two
such maps compose to a third, so a step that is short enough for the exponential of the Hamiltonian
matrix is doubled up to τ. See Anderson, "Second-order convergent algorithms for the steady-state
Riccati equation". Doubling loses digits once Φ has a large eigenvalue, so from then on the map is
applied step by step.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.errors import ConvergenceError

# Tuned on unstable heat flow: a step is not doubled once a mode grows by this factor within it,
# unless more than so many steps are left.
_GROWTH, _MOST_STEPS = 1e3, 1024
# Tuned: the rounding error is sampled from the time t at which Re λ·t has the first value, for the
# rightmost pole λ. Successive sample times have the second value as their ratio.
_FIRST_GROWTH, _TIME_RATIO = 3.0, 1.4

Map = tuple[Array, Array, Array]


def largest_norm(stack: Array) -> float:
    """The largest Frobenius norm among a stack of matrices."""
    return float(la.norm(stack, axis=(1, 2)).max())


def _then(first: Map, second: Map) -> Map:
    (Phi1, G1, Q1), (Phi2, G2, Q2) = first, second
    carried, weight = np.hsplit(
        np.linalg.solve(np.eye(len(Q1)) + Q1 @ G2, np.hstack([Phi1, Q1])), 2
    )
    G, Q = G1 + Phi1.T @ G2 @ carried, Q2 + Phi2 @ weight @ Phi2.T
    return Phi2 @ carried, (G + G.T) / 2, (Q + Q.T) / 2


def solution_after(small: SmallRiccati, start: Array, time: float) -> Array:
    """Y, after this time or in discrete time after the steps that it holds."""
    cross, size = small.B @ small.F, len(small.A)
    A, G = small.A - cross @ small.H.T, small.H @ small.H.T
    Q = small.B @ small.B.T - cross @ cross.T
    if small.domain.dt is not None:
        step, count = (A, G, Q), int(np.ceil(time / small.domain.dt - 1e-9))
    else:
        unit = np.sqrt((frobenius(Q) or 1.0) / (frobenius(G) or 1.0))
        hamiltonian = time * np.block([[-A.T, unit * G], [Q / unit, A]])
        count = 2 ** max(int(np.frexp(np.abs(hamiltonian).sum(axis=0).max(initial=0))[1]), 0)
        M = la.expm(hamiltonian / count)
        inverse = np.linalg.inv(M[:size, :size])
        step = inverse.T, inverse @ M[:size, size:] / unit, unit * M[size:, :size] @ inverse
    whole = np.zeros((size, size)), np.zeros((size, size)), start
    with suppress(la.LinAlgError):
        while count:
            repeats = count if count <= _MOST_STEPS and _grows(step[0]) else count % 2
            for _ in range(repeats):
                whole = _then(whole, step)
            if count := (count - repeats) // 2:
                step = _then(step, step)
        if np.isfinite(whole[2]).all():
            return whole[2]
    raise ConvergenceError("The cost grows beyond double precision within the horizon.")


def _grows(Phi: Array) -> bool:
    """Whether the spectral radius exceeds the limit. The norm is a cheap first test."""
    return bool(frobenius(Phi) > _GROWTH and np.abs(np.linalg.eigvals(Phi)).max() > _GROWTH)


def amplified_rounding(small: SmallRiccati, root: Array, horizon: float) -> float:
    """An estimate of the relative rounding error that unstable poles cause in the gain Y H.

    The equation, with Y(0) = root·rootᵀ, is solved again after a random orthogonal transformation.
    Both runs can converge to the same wrong solution, so earlier times are compared too.
    """
    growth = small.domain.rates(np.linalg.eigvals(small.A)).real.max(initial=0) * horizon
    if growth <= _FIRST_GROWTH:
        return 0.0
    times = horizon / _TIME_RATIO ** np.arange(np.log(growth / _FIRST_GROWTH) / np.log(_TIME_RATIO))
    U = la.qr(random_block(len(root), len(root)))[0]
    rotated = replace(small, A=U @ small.A @ U.T, B=U @ small.B, H=U @ small.H)
    first, second = (
        np.array([solution_after(own, Z @ Z.T, time) @ own.H for time in times])
        for own, Z in ((small, root), (rotated, U @ root))
    )
    return largest_norm(U @ first - second) / (largest_norm(first) or 1.0)
