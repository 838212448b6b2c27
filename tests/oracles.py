"""Systems with known answers, and plain dense computations that share no code with the package."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparsemor as sm


def full(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def response(system, point):
    if system.n == 0:
        return system.D
    if system.n > 300:
        matrix = sp.csc_array(point * system.E - system.A + 0j * system.E)
        solve = splu(matrix).solve
        states = solve(full(system.B) + 0j)
        for _ in range(2):  # SI units mislead the pivoting
            states += solve(full(system.B) - matrix @ states)
    else:
        states = np.linalg.solve(point * full(system.E) - full(system.A), full(system.B))
    return system.C @ states + system.D


def boundary(system, frequencies):
    return (
        1j * np.asarray(frequencies)
        if system.dt is None
        else np.exp(1j * system.dt * np.asarray(frequencies))
    )


def errors(system, model, frequencies=None):
    if frequencies is None:
        frequencies = (
            np.geomspace(1e-2, 1e3, 16)
            if system.dt is None
            else np.linspace(0.01, np.pi, 16) / system.dt
        )
    return np.array(
        [
            np.linalg.norm(response(system, z) - response(model, z), 2)
            for z in boundary(system, frequencies)
        ]
    )


def gramians(A, B, C, discrete=False):
    if discrete:
        return la.solve_discrete_lyapunov(A, B @ B.T), la.solve_discrete_lyapunov(A.T, C.T @ C)
    return la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)


def root(gramian):
    values, vectors = la.eigh(gramian)
    return vectors * np.sqrt(values.clip(0))


def hankel_values(A, B, C, discrete=False):
    P, Q = gramians(A, B, C, discrete)
    return la.svdvals(root(Q).T @ root(P))


def standard(model, order=None):
    """(A, B, C) with E = I, of the first states of a model."""
    first = slice(order)
    E = full(model.E)[first, first]
    return (
        la.solve(E, full(model.A)[first, first]),
        la.solve(E, full(model.B)[first]),
        full(model.C)[:, first],
    )


def is_stable(result):
    poles = la.eigvals(result.model.A, result.model.E) if result.model.n else np.zeros(0)
    poles = poles[np.isfinite(poles)]
    inside = np.abs(poles) < 1 if result.model.dt else poles.real < 0
    return len(poles) == result.order and inside.all()


def assert_leading(values, expected, rtol=1e-6):
    count = max(len(values), len(expected))
    values, expected = (np.pad(v, (0, count - len(v))) for v in (values, expected))
    assert np.abs(values - expected).max() <= rtol * expected[0]


def polynomial_of(model, order):
    """The coefficients that D and the states after the dynamic ones realise."""
    N, B, C = model.E[order:, order:], model.B[order:], model.C[:, order:]
    assert np.array_equal(model.A[order:, order:], np.eye(len(N)))
    coefficients = [-C @ np.linalg.matrix_power(N, k) @ B for k in range(6)]
    coefficients[0] = coefficients[0] + model.D
    return coefficients


@dataclass
class Known:
    """A descriptor system with its finite part in standard form, and its polynomial part."""

    system: sm.System
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    polynomial: list
    projectors: tuple

    @property
    def hsv(self):
        return hankel_values(self.A, self.B, self.C, self.system.dt is not None)


def stable_matrix(rng, size, discrete=False):
    A = rng.standard_normal((size, size)) / np.sqrt(size)
    if discrete:
        return 0.8 * A / np.abs(la.eigvals(A)).max()
    return A - A.T - np.diag(np.geomspace(0.5, 50, size))


def well_conditioned(rng, size):
    Q, R = (la.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    return Q * rng.uniform(0.5, 2, size) @ R


def weierstrass(rng, index, finite=12, m=2, p=2, discrete=False):
    """A Weierstrass form of any index, hidden by dense transformations."""
    J = stable_matrix(rng, finite, discrete)
    N = la.block_diag(np.zeros((0, 0)), *(np.eye(k, k=1) for k in (index, index, 1) if index))
    size = finite + len(N)
    B, C = rng.standard_normal((size, m)), rng.standard_normal((p, size))
    W, T = well_conditioned(rng, size), well_conditioned(rng, size)
    E, A = la.block_diag(np.eye(finite), N), la.block_diag(J, np.eye(len(N)))
    polynomial = [-C[:, finite:] @ np.linalg.matrix_power(N, k) @ B[finite:] for k in range(index)]
    system = sm.System(W @ A @ T, W @ B, C @ T, E=W @ E @ T, dt=1.0 if discrete else None)
    projectors = W[:, :finite] @ la.inv(W)[:finite], la.inv(T)[:, :finite] @ T[:finite]
    return Known(system, J, B[:finite], C[:, :finite], polynomial, projectors)


def structured(rng, index, size=14, constraints=3, m=2, p=2, discrete=False):
    """A regular, semi-explicit, Stokes-like or mechanical model with full B and C.

    Its parts are computed from the resolvent on a circle.
    """
    k, zero = constraints, np.zeros
    M = well_conditioned(rng, size)
    M = M @ M.T + 0.1 * rng.standard_normal((size, size)) / size
    G = la.qr(rng.standard_normal((size, k)), mode="economic")[0]
    H = (G + 0.05 * rng.standard_normal((size, k)) / np.sqrt(size)).T
    F = M @ stable_matrix(rng, size, True) / 4 if discrete else stable_matrix(rng, size)
    if index == 0:
        E, A = M, F
    elif index == 1:
        A22 = well_conditioned(rng, k)
        E, A = la.block_diag(M, zero((k, k))), np.block([[F + G @ la.solve(A22, H), G], [H, A22]])
    elif index == 2:
        E, A = la.block_diag(M, zero((k, k))), np.block([[F, G], [H, zero((k, k))]])
    else:
        K = np.diag(np.geomspace(1, 50, size)) / (2000 if discrete else 1)
        damping = (0.02 if discrete else 1) * (np.eye(size) + 0.3 * K)
        E = la.block_diag(np.eye(size), M, zero((k, k)))
        A = np.block(
            [
                [zero((size, size)), np.eye(size) / (3 if discrete else 1), zero((size, k))],
                [-K, -damping, G],
                [H, zero((k, size + k))],
            ]
        )
    n = len(A)
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    system = sm.System(sp.csr_array(A), B, C, E=sp.csr_array(E), dt=1.0 if discrete else None)
    left, right = spectral_projectors(system, n - index * k)
    V = la.svd(right)[0][:, : n - index * k]
    inverse = la.pinv(E @ V)
    blocks = [la.solve(A, B - left @ B)]
    for _ in range(1, index):
        step = la.solve(A, E @ blocks[-1])
        blocks.append(step - right @ step)
    polynomial = [-C @ (block - right @ block) for block in blocks[:index]]
    return Known(system, inverse @ A @ V, inverse @ left @ B, C @ V, polynomial, (left, right))


def spectral_projectors(system, finite):
    """P_l and P_r as integrals of the resolvent around the finite poles."""
    E, A = full(system.E), full(system.A)
    alpha, beta = la.eigvals(A, E, homogeneous_eigvals=True)
    radius = (
        1.5 * np.sort(np.abs(alpha) / (np.abs(beta) + 1e-300 * np.abs(alpha) + 1e-100))[finite - 1]
    )
    points = radius * np.exp(2j * np.pi * (np.arange(100) + 0.5) / 100)
    integral = np.mean([z * la.inv(z * E - A) for z in points], axis=0).real
    return E @ integral, integral @ E


def disguised(system, rng, decades=3):
    """The same transfer function, with equations and unknowns shuffled and scaled."""
    n = system.n
    L, R = (
        sp.csr_array(
            (
                rng.choice([-1, 1], n) * 10 ** rng.uniform(-decades, decades, n),
                (np.arange(n), rng.permutation(n)),
            )
        )
        for _ in range(2)
    )
    E, A = sp.csr_array(system.E), sp.csr_array(system.A)
    return sm.System(L @ A @ R, L @ system.B, system.C @ R, system.D, L @ E @ R, dt=system.dt)


def mixed(system, rng):
    """The same transfer function, with a neighbour added to each equation and each unknown."""
    n, A = system.n, sp.csr_array(system.A)
    links = sp.csr_array(A - sp.diags_array(A.diagonal()))
    links.eliminate_zeros()

    def transformation():
        neighbours = links.indices[links.indptr[:-1] + rng.integers(0, np.diff(links.indptr))]
        return sp.eye_array(n) + sp.csr_array(
            (rng.uniform(0.15, 0.3, n), (np.arange(n), neighbours)), shape=(n, n)
        )

    L, R = transformation(), transformation().T
    return sm.System(L @ A @ R, L @ system.B, system.C @ R, system.D, L @ system.E @ R)


def neumann_heat(points):
    """Heat with insulated walls: one pole at the origin."""
    line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(points, points)).tolil()
    line[0, 0] = line[-1, -1] = -1
    A = sp.kronsum(line, line) * points**2
    ramp = np.linspace(0, 1, points**2)
    return sm.System(A, np.exp(-20 * ramp), ramp**4 / points**2)


def refined_response(system, point):
    """G at this point from the given matrices, and what rounding their entries can do to it.

    SuperLU solves with the matrix equilibrated, and the residuals are taken in long double.
    """
    if system.n == 0:
        return system.D, 0.0
    if (parts := system.mechanical) is None:
        terms, B, C = [-system.A, system.E], full(system.B), full(system.C)
    else:
        terms, B, C = [parts.K, parts.D, parts.M], full(parts.B), full(parts.Cp + point * parts.Cv)
    terms = [sp.csr_array(term) for term in terms]
    sizes = sum(abs(point) ** k * abs(term) for k, term in enumerate(terms))
    L = R = sp.eye_array(len(B))
    for _ in range(12):  # Ruiz's equilibration
        scaled = L @ sizes @ R
        L, R = (
            X @ sp.diags_array(full(scaled.max(axis=k)).ravel() ** -0.5)
            for X, k in ((L, 1), (R, 0))
        )
    matrix = sum(complex(point) ** k * term for k, term in enumerate(terms))
    lu, s = splu(sp.csc_array(L @ matrix @ R)), np.clongdouble(point)
    x = np.zeros(B.shape, np.clongdouble)
    for _ in range(8):
        residual = B - sum(s**k * (term.astype(np.longdouble) @ x) for k, term in enumerate(terms))
        x += R @ lu.solve(L @ residual.astype(complex))
    y = np.abs(L @ lu.solve(R @ (C.T + 0j), "T"))
    size = np.abs(x).astype(float)
    rounding = np.finfo(float).eps * la.norm(y.T @ (sizes @ size + np.abs(B)) + np.abs(C) @ size, 2)
    return (C @ x).astype(complex) + system.D, rounding


def excess_error(system, model, frequencies):
    """The largest error of a model, beyond four times what rounding the system's entries can do."""
    excess = []
    for point in boundary(system, frequencies):
        value, rounding = refined_response(system, point)
        excess.append(la.norm(value - refined_response(model, point)[0], 2) - 4 * rounding)
    return max(excess)
