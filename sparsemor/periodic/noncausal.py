"""The noncausal part of a periodic system, minimal and exact."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import EPS, Array, frobenius, random_block
from sparsemor.linalg.balancing import Balancing
from sparsemor.pencils.general.staircase import infinite_subspaces
from sparsemor.periodic.factors import noncausal_factors
from sparsemor.periodic.splitting import Splitting

# Tuned: a noncausal value below this fraction of what general terminals of the same size give is
# rounding.
_ROUNDING = 2e3 * EPS


@dataclass(frozen=True)
class Noncausal:
    """N[k] x[k+1] = x[k] + B[k] u[k], y[k] = C[k] x[k] + D[k] u[k], and its bases."""

    N: list[Array]
    B: list[Array]
    C: list[Array]
    D: list[Array]
    left: list[Array]
    right: list[Array]
    hsv: list[Array]


def noncausal_part(splitting: Splitting, balanced: bool = False) -> Noncausal:
    """If it never looks ahead it goes into D, unless a `balanced` realisation is wanted."""
    system, steps, K = splitting.system, range(splitting.period), splitting.period
    R, L = noncausal_factors(splitting)
    left, right, hsv = [], [], []
    for k in steps:
        balancing = Balancing.of(L[k].T @ (system.A[k] @ R[k]))
        rank = int(np.count_nonzero(balancing.values > _noise(splitting, k, balancing.values)))
        W, T = balancing.bases(L[k], R[k], rank)
        left.append(W)
        right.append(T)
        hsv.append(balancing.values[:rank])

    def coupling() -> list[Array]:
        return [left[k].T @ (system.E[k] @ right[(k + 1) % K]) for k in steps]

    N = coupling()
    if max(frobenius(M) for M in N) <= 1e-10:  # A is the identity here
        N = [np.zeros_like(M) for M in N]
        if not balanced:
            D = [system.D[k] - system.C[k] @ right[k] @ (left[k].T @ system.B[k]) for k in steps]
            left, right = [M[:, :0] for M in left], [M[:, :0] for M in right]
            return Noncausal(
                [np.zeros((0, 0))] * K,
                [B[:0] for B in system.B],
                [C[:, :0] for C in system.C],
                D,
                left,
                right,
                hsv,
            )
    elif (
        not balanced
    ):  # order the states by how far they look ahead, so that N is exactly nilpotent
        bases, widths, _ = infinite_subspaces(N, [np.eye(len(M)) for M in N])
        if all(Q.shape[0] == Q.shape[1] for Q in bases):
            left, right = (
                [M @ Q for M, Q in zip(side, bases, strict=True)] for side in (left, right)
            )
            level = [np.repeat(np.arange(len(widths)), [w[k] for w in widths]) for k in steps]
            N = [M * (level[k][:, None] < level[(k + 1) % K]) for k, M in enumerate(coupling())]
    B, C = [left[k].T @ system.B[k] for k in steps], [system.C[k] @ right[k] for k in steps]
    return Noncausal(N, B, C, system.D, left, right, hsv)


def _noise(splitting: Splitting, k: int, values: Array) -> float:
    level = _ROUNDING * values.max(initial=0)
    if splitting.small and values.size:  # on the sparse algorithm exact zeros stay exact
        system = splitting.system
        probe = random_block(len(system.B[k]), 1)
        gain = frobenius(splitting.backward(k, probe)) / frobenius(probe)
        level += _ROUNDING * gain * frobenius(system.B[k]) * frobenius(system.C[k])
    return float(level)
