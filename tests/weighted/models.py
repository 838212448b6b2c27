"""Seeded structures and filters whose responses span many decades, and a dense oracle."""

import numpy as np
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import sparsemor as sm


def mounted_chain(size, random, terminals=1, ratio=None, mount=None):
    """A chain on a soft spring, and a band that holds its first eight flexible modes."""
    springs = random.uniform(0.5, 2, size) * size**2
    springs[0] = size * (mount or 10 ** random.uniform(-3.5, -2))
    K = sp.diags_array(
        [springs + np.append(springs[1:], 0), -springs[1:], -springs[1:]], offsets=[0, 1, -1]
    )
    M = sp.diags_array(random.uniform(0.5, 2, size))
    B, C = (np.eye(size)[random.choice(size, terminals, replace=False)] for _ in range(2))
    D = None if ratio else 1e-3 * M + 10 ** random.uniform(-3.5, -2.5) * K
    return sm.System.second_order(M, D, K, B.T, C, damping_ratio=ratio), (0.0, 25.0)


def ladder(sections, random):
    """An RLC low-pass filter with a capacitor across each coil, which gives it notches."""
    n = 2 * sections + 1
    steps = np.eye(sections + 1, sections) - np.eye(sections + 1, sections, -1)
    across = steps * random.uniform(0.0, 0.1, sections) @ steps.T
    E = la.block_diag(
        np.diag(random.uniform(0.8, 2, sections + 1)) + across,
        np.diag(random.uniform(0.8, 2, sections)),
    )
    losses = np.full(n, 0.01)
    losses[[0, sections]] = 1
    A = np.block([[np.zeros((sections + 1,) * 2), -steps], [steps.T, np.zeros((sections,) * 2)]])
    return sm.System(A - np.diag(losses), np.eye(n, 1), np.eye(n)[[sections]], E=E), (0.0, 3.0)


def padded_filter(random):
    """A classical low-pass filter, behind a diffusion that can be reduced."""
    order = int(random.integers(4, 7))
    design = scipy.signal.butter if random.random() < 0.5 else scipy.signal.bessel
    A, B, C, _ = scipy.signal.zpk2ss(*design(order, 1.0, analog=True, output="zpk"))
    line = 3e3 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    whole = np.block([[A, B @ np.eye(40)[[9]]], [np.zeros((40, order)), line]])
    system = sm.System(whole, 3e3 * np.eye(order + 40)[:, [order]], np.pad(C, [(0, 0), (0, 40)]))
    return system, (0.0, 10 ** (random.uniform(4.5, 6) / order))


def seeded(seed):
    random = np.random.default_rng(seed)
    if seed % 4 == 0:
        return ladder(int(random.integers(4, 7)), random)
    if seed % 4 == 1:
        return padded_filter(random)
    ratio = 0.01 if seed % 8 == 2 else None
    return mounted_chain(int(random.integers(60, 160)), random, 1 + seed % 3 // 2, ratio)


def response(system, frequencies):
    """By a dense solve at each frequency."""
    E, A, B, C, D = (sp.csr_array(getattr(system, name)).toarray() for name in "EABCD")
    points = 1j * frequencies if system.dt is None else np.exp(1j * system.dt * frequencies)
    if (parts := system.mechanical) is not None and parts.Ca is None:
        M, damping, K, B, C = (X.toarray() for X in (parts.M, parts.D, parts.K, parts.B, parts.Cp))
        return np.array([C @ np.linalg.solve(s * s * M + s * damping + K, B) for s in points])
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


def norms(values):
    return np.linalg.norm(values, 2, axis=(1, 2))


def relative_errors(system, result, count):
    """Over an even and a logarithmic grid; and the span of the response in dB."""
    low, high = result.band
    grids = np.linspace(low, high, count // 2), np.geomspace(low or 1e-4 * high, high, count // 2)
    exact = response(system, frequencies := np.concatenate(grids))
    errors = norms(exact - response(result.model, frequencies)) / norms(exact)
    return errors, 20 * np.log10(norms(exact).max() / norms(exact).min())
