"""Plants with known parts, and dense solutions that share no code with the package."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from tests.oracles import full, refined_response, well_conditioned


def random_plant(rng, index, discrete=False, finite=10, m=2, p=3):
    """A proper, mostly unstable model, and its finite part (A, B, C, D) with z = rows @ x."""
    J = rng.standard_normal((finite, finite)) / np.sqrt(finite)
    J = 1.05 * J if discrete else J - 0.4 * np.eye(finite)
    N = la.block_diag(np.zeros((0, 0)), *(np.eye(k, k=1) for k in (index, 1) if index))
    size = finite + len(N)
    B, C = rng.standard_normal((size, m)), rng.standard_normal((p, size))
    if index == 2:
        B[finite + 1] = 0  # no derivative of the input
    D, W, T = rng.standard_normal((p, m)), well_conditioned(rng, size), well_conditioned(rng, size)
    E, A = la.block_diag(np.eye(finite), N), la.block_diag(J, np.eye(len(N)))
    system = sm.System(W @ A @ T, W @ B, C @ T, D, W @ E @ T, dt=0.5 if discrete else None)
    parts = J, B[:finite], C[:, :finite], D - C[:, finite:] @ B[finite:]
    return system, parts, T[:finite]


def dense_regulator(A, B, C, D, Q, R, discrete=False):
    """K and X, from the stable deflating subspace of the extended pencil."""
    n, m = B.shape
    S, weight, zero = C.T @ Q @ D, R + D.T @ Q @ D, np.zeros
    if discrete:
        M = np.block(
            [[A, zero((n, n)), B], [-C.T @ Q @ C, np.eye(n), -S], [S.T, zero((m, n)), weight]]
        )
        N = np.block(
            [
                [np.eye(n), zero((n, n + m))],
                [zero((n, n)), A.T, zero((n, m))],
                [zero((m, n)), -B.T, zero((m, m))],
            ]
        )
    else:
        M = np.block([[A, zero((n, n)), B], [-C.T @ Q @ C, -A.T, -S], [S.T, B.T, weight]])
        N = la.block_diag(np.eye(2 * n), zero((m, m)))
    basis = la.ordqz(M, N, sort="iuc" if discrete else "lhp")[-1][:, :n]
    inverse = la.inv(basis[:n])
    return -basis[2 * n :] @ inverse, basis[n : 2 * n] @ inverse


def dual(system):
    return sm.System(system.A.T, system.C.T, system.B.T, system.D.T, system.E.T, dt=system.dt)


def kalman_defect(system, K, R, frequencies, D=0.0):
    """The relative error of (I + L)ᴴ(R + DᵀD)(I + L) = R + GᴴG, for Q = I and a scalar R."""
    both = sm.System(system.A, system.B, np.vstack([K, full(system.C)]), E=system.E)
    identity, worst = np.eye(system.m), 0.0
    D = D + np.zeros(system.D.shape)
    for frequency in frequencies:
        loop, G = np.split(refined_response(both, 1j * frequency)[0], [system.m])
        T, G = identity + loop, G + system.D
        wanted = R * identity + G.conj().T @ G
        found = T.conj().T @ (R * identity + D.T @ D) @ T
        worst = max(worst, la.norm(found - wanted, 2) / la.norm(wanted, 2))
    return worst


def with_modes(system, A, B, C):
    """The system beside a small one."""
    A = np.atleast_2d(A)
    return sm.System(
        sp.block_diag([system.A, A]),
        np.vstack([full(system.B), np.reshape(B, (len(A), system.m))]),
        np.hstack([full(system.C), np.reshape(C, (system.p, len(A)))]),
        E=sp.block_diag([system.E, np.eye(len(A))]),
        dt=system.dt,
    )


def worst_pole(A, E, discrete=False):
    """The largest real part of a finite pole, or its largest modulus less one."""
    poles = la.eigvals(full(A), full(E))
    poles = poles[np.abs(poles) < 1e6 * (1 + abs(A).max() / abs(E).max()) ** 0.5]
    return np.abs(poles).max() - 1 if discrete else poles.real.max()


def closed_loop(system, controller):
    """A and E under u = −controller(y)."""
    A, B, C, D, c = full(system.A), full(system.B), full(system.C), system.D, controller
    assert not c.D.any()
    loop = np.block([[A, -B @ c.C], [c.B @ C, c.A - c.B @ D @ c.C]])
    return loop, la.block_diag(full(system.E), c.E)


def backward_euler(system, step):
    return sm.System(system.E, step * system.B, system.C, E=system.E - step * system.A, dt=step)
