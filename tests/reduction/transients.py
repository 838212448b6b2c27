"""Seeded models for a start from a state and for a horizon, with the matrix exponential."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm


def seeded(seed, growth=0.0):
    """Diffusion with convection. Every second has a mass matrix, and every third a singular one."""
    random = np.random.default_rng(seed)
    n, (m, p) = int(random.integers(30, 90)), random.integers(1, 3, 2)
    steps = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
    A = -(steps.T * random.uniform(0.5, 2, n + 1) @ steps).toarray() * n**2 / 10
    A += random.uniform(0, n / 4) * (np.eye(n, k=-1) - np.eye(n, k=1))
    mass = random.uniform(0.5, 2, n) if seed % 2 else np.ones(n)
    mass[random.integers(n, size=3 * (seed % 3 == 0))] = 0
    B, C = random.random((n, m)) * (mass > 0)[:, None], random.standard_normal((p, n)) * (mass > 0)
    X0 = random.standard_normal((n, 2)).cumsum(axis=0) * 10.0 ** random.uniform(-4, 4, 2)
    return sm.System(
        A + growth * np.diag(mass), B * 10.0 ** random.uniform(-3, 3), C, E=np.diag(mass)
    ), X0


def exact(system, times, u=None, x0=None):
    """For a diagonal E, and an input that is held from each time to the next."""
    mass, A = system.E.diagonal(), sp.csr_array(system.A).toarray()
    B, C = (sp.csr_array(X).toarray() for X in (system.B, system.C))
    own = mass > 0
    A = A[own][:, own] - A[own][:, ~own] @ np.linalg.solve(A[~own][:, ~own], A[~own][:, own])
    rates = np.hstack([A, B[own]]) / mass[own, None]
    step = la.expm(np.pad(rates, [(0, system.m), (0, 0)]) * (times[1] - times[0]))[: len(A)]
    x, outputs = np.zeros(len(A)) if x0 is None else x0[own], []
    for now in np.zeros((len(times), system.m)) if u is None else u:
        outputs.append(C[:, own] @ x + system.D @ now)
        x = step @ np.append(x, now)
    return np.array(outputs)


def free_response_ratio(seed):
    """The largest RMS error over its bound, and the largest error over the largest output."""
    system, X0 = seeded(seed)
    result, times = sm.reduce(system, initial_states=X0), np.linspace(0, 2, 801)
    z = np.array([1.0, -2.0]) / la.norm(X0, axis=0)
    y = exact(system, times, x0=X0 @ z)
    run = sm.simulate(result, times, np.zeros((801, system.m)), initial_state=X0 @ z)
    errors = la.norm(run.outputs - y, axis=1)[1:]
    rms = np.sqrt(np.cumsum(errors**2) / np.arange(1, 801))
    return rms.max() / (result.initial_state_bounds @ np.abs(z)), errors.max() / np.abs(y).max()


def horizon_ratio(seed):
    """The largest L2 error over its bound, and over the L2 norm of the output."""
    horizon, (system, _) = 0.3, seeded(seed, growth=(0, 5, 30, 100)[seed % 4])
    result, times = sm.reduce(system, horizon=horizon), np.linspace(0, horizon, 601)
    ratios, model = [], result.model
    model = sm.System(*(np.linalg.solve(model.E, X) for X in (model.A, model.B)), model.C, model.D)
    for frequency in 0, 10, 100:
        u = np.cos(frequency * times)[:, None] * np.ones(system.m)
        y = exact(system, times, u)
        error = la.norm(exact(model, times, u) - y)
        ratios.append((error / (result.error_bound * la.norm(u)), error / la.norm(y)))
    return np.max(ratios, axis=0)
