"""Seeded small control problems, and oracles for them that use SciPy alone."""

import warnings

import numpy as np
import scipy.linalg as la

import sparsemor as sm

KINDS = "plain", "integrators", "conserved", "delay", "singular R", "scaled"


def regulator_problem(seed):
    """A, B, C, R and dt."""
    random, kind = np.random.default_rng(seed), KINDS[seed % 6]
    n, (m, p) = int(random.integers(2, 12)), random.integers(1, 4, 2)
    A, B, C = (random.standard_normal(shape) for shape in ((n, n), (n, m), (p, n)))
    R = np.diag(10.0 ** random.uniform(-3, 3, m))
    dt = 10.0 ** random.uniform(-3, 0) if kind in KINDS[3:5] or random.integers(2) else None
    if kind == "integrators":
        A = np.triu(A, 1) - np.diag(random.integers(2, size=n) * 10.0 ** random.uniform(-6, 1, n))
    if kind == "conserved":
        links = np.abs(A + A.T)[1:, 1:] * 10
        A[1:, 1:] = (links - np.diag(links.sum(axis=1))) / random.uniform(1, 90, (n - 1, 1))
        A[0], A[1:, 0], B[0] = np.eye(n)[-1], 0, 0
    if dt:
        both = la.expm(dt * np.pad(np.hstack([A, B]), [(0, m), (0, 0)]))
        A, B = both[:n, :n], both[:n, n:]
    if kind == "delay":
        steps = int(random.integers(1, 45))
        A = np.block([[A, B[:, :1] @ np.eye(1, steps)], [np.zeros((steps, n)), np.eye(steps, k=1)]])
        B, C = np.pad(B, [(0, steps), (0, 0)]), np.pad(C, [(0, 0), (0, steps)])
        B[:, 0] = np.eye(n + steps)[-1]
    if kind == "singular R":
        R[0, 0] = 0
    if kind == "scaled":
        units = 10.0 ** random.uniform(-5, 5, n)
        A, B, C = A * units / units[:, None], B / units[:, None], C * units
    return A, B, C, R, dt


def margin(A, dt):
    poles = la.eigvals(A)
    return (1 - np.abs(poles) if dt else -poles.real).min()


def by_scipy(A, B, C, R, dt):
    """The gain, if SciPy's has a stable loop and a small residual."""
    try:
        with warnings.catch_warnings(action="ignore"):
            X = (la.solve_discrete_are if dt else la.solve_continuous_are)(A, B, C.T @ C, R)
            weight = R + B.T @ X @ B if dt else R
            K = la.solve(weight, B.T @ X @ A if dt else B.T @ X)
    except (la.LinAlgError, ValueError):
        return None
    terms = [*([A.T @ X @ A, -X] if dt else [A.T @ X, X @ A]), -K.T @ weight @ K, C.T @ C]
    is_solved = la.norm(sum(terms)) <= 1e-8 * sum(map(la.norm, terms))
    return K if is_solved and margin(A - B @ K, dt) > 1e-10 else None


def outcome(seed):
    A, B, C, R, dt = problem = regulator_problem(seed)
    exact = by_scipy(*problem)
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", sm.SparsemorWarning)
            if seed % 12 < 6:
                K = sm.lqr(sm.System(A, B, C, dt=dt), R=R).K
            else:
                K = sm.lqe(sm.System(A.T, C.T, B.T, dt=dt), R=R).L.T
    except sm.SparsemorError:
        return "refused by both" if exact is None else "refused"
    if not margin(A - B @ K, dt) > 0:
        return "unstable"
    if exact is None:
        return "solved by us alone"
    return "agrees" if la.norm(K - exact) <= 1e-4 * la.norm(exact) + 1e-12 else "differs"


def mixed_sensitivity(plant, control=0.1, noise=0.1):
    """From a load, a noise and the control to the output, the weighted control and the sensor."""
    direct = np.array([[0, 0, 0], [0, 0, control], [0, noise, 0]])
    return np.array([[1.0], [0], [1]]) * plant * np.array([[1.0, 0, 1]]) + direct


def least_gamma(A, B, C, control=0.1, noise=0.1):
    """For that problem, by bisection on the two Riccati equations and their coupling."""

    def solution(A, B, C, weight, gamma):
        both, R = np.hstack([B, B]), np.diag([-(gamma**2), weight**2])
        X = la.solve_continuous_are(A, both, C.T @ C, R)
        G = both @ la.inv(R) @ both.T
        residual = la.norm(A.T @ X + X @ A - X @ G @ X + C.T @ C) / la.norm(C.T @ C)
        if residual > 1e-5 or margin(A - G @ X, None) < 1e-7 or la.eigvalsh(X)[0] < -1e-8:
            raise la.LinAlgError
        return X

    low, high = 1e-4, 1e4
    while high > 1.0001 * low:
        gamma = np.sqrt(low * high)
        try:
            product = solution(A, B, C, control, gamma) @ solution(A.T, C.T, B.T, noise, gamma)
            is_feasible = np.abs(la.eigvals(product)).max() < gamma**2
        except la.LinAlgError:
            is_feasible = False
        low, high = (low, gamma) if is_feasible else (gamma, high)
    return high


def closed_loop_norms(plant, controller, frequencies):
    P, K = (sm.frequency_response(system, frequencies) for system in (plant, controller))
    loop = P[:, :-1, :-1] - P[:, :-1, -1:] * K / (1 + P[:, -1:, -1:] * K) * P[:, -1:, :-1]
    return np.linalg.norm(loop, 2, axis=(1, 2))


def gains_by_integration(A, B, C, R, horizon, times, final=0.0):
    """For E = I, by exact dense steps of the Hamiltonian flow, at multiples of horizon/20."""
    n, G = len(A), B @ B.T / R
    step = horizon / np.ceil(horizon * la.norm(A, 2) / 2 / 20) / 20
    M, X = la.expm(step * np.block([[-A, G], [C.T @ C, A.T]])), final * C.T @ C
    gains = {0: B.T @ X / R}
    for k in range(1, round(horizon / step) + 1):
        U, V = np.vsplit(M[:, :n] + M[:, n:] @ X, 2)
        X = la.solve(U.T, V.T).T
        X = (X + X.T) / 2
        gains[k] = B.T @ X / R
    return np.array([gains[round((horizon - t) / step)] for t in times])
