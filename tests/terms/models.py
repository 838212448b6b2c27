"""Seeded models with delays, fractional powers and tables, and their responses by NumPy alone."""

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import CubicSpline

import sparsemor as sm


def line(size):
    return size**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))


def response(matrices, terms, frequencies):
    """`terms` are pairs of a Python function and its matrices."""
    values = []
    for s in 1j * np.asarray(frequencies):
        X = dict(matrices)
        for function, own in terms:
            X |= {name: X[name] + function(s) * matrix for name, matrix in own.items()}
        T = X["K"] + s * X["D"] + s * s * X["M"] if "K" in X else s * X["E"] - X["A"]
        values.append(X["C"] @ np.linalg.solve(T, X["B"]))
    return np.array(values)


def distance(exact, model, frequencies):
    own = model.C @ np.linalg.solve(1j * frequencies[:, None, None] * model.E - model.A, model.B)
    return np.linalg.norm(exact - own - model.D, 2, axis=(1, 2)).max()


def seeded(seed):
    """A system, its band, and a function that gives its response."""
    rng = np.random.default_rng(seed)
    n, (m, p) = int(rng.integers(8, 50)), rng.integers(1, 3, 2)
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    part, mass = np.diag(1.0 * (rng.random(n) < 0.4)), np.diag(rng.uniform(0.5, 2, n))
    delay, power = round(rng.uniform(0.02, 0.4), 3), round(rng.uniform(0.3, 0.9), 2)
    late = f"exp(-{delay}*s)", lambda s: np.exp(-delay * s)
    slow = f"s**{power}", lambda s: s**power
    if seed % 2:
        flow = rng.uniform(0, 5) * n * (np.eye(n, k=1) - np.eye(n, k=-1)) * (seed % 3 == 0)
        X = {"E": mass, "A": flow - line(n), "B": B, "C": C}
        band = rng.choice([0, 0.1]), 10 ** rng.uniform(1, 2.2)
        choices = [
            (late, {"A": -rng.uniform(1, 40) * part}),
            (slow, {"A": -rng.uniform(0.1, 5) * part}),
            (late, {"B": rng.standard_normal((n, m))}),
            (late, {"A": rng.uniform(-1, 1) * B[:, :1] @ C[:1]}),
            (slow, {"C": 0.1 * rng.standard_normal((p, n))}),
        ]
    else:
        K, steps = line(n), n * (np.eye(n) - np.eye(n, k=1))
        D = rng.choice([0, 0.05]) * mass + rng.choice([0, 1e-3]) * K
        X, band = {"M": mass, "D": D, "K": K, "B": B, "C": C}, (0.5, rng.uniform(8, 30))
        layer = steps.T @ (part + np.diag(np.eye(n)[0])) @ steps
        text = f"(1 + 8*(0.05*s)**{power})/(1 + (0.05*s)**{power})"
        zener = text, lambda s: (1 + 8 * (0.05 * s) ** power) / (1 + (0.05 * s) ** power)
        w = np.geomspace(0.3, 40, rng.integers(12, 60))
        measured = zener[1](1j * w) * (1 + rng.choice([0, 1e-3]) * rng.standard_normal(len(w)))
        spline = CubicSpline(np.log(w), measured)
        table = (w, measured), lambda s: spline(np.log(s.imag))
        material = (table if seed % 4 else zener), {"K": rng.uniform(0.02, 0.3) * layer}
        choices = [material, (slow, {"K": 0.3 * part}), (late, {"D": 0.02 * part})]
    chosen = [choices[k] for k in {0 if "K" in X else 1, *rng.choice(len(choices), 2)}]
    chosen = chosen[1:] if seed % 6 == 1 and len(chosen) > 1 else chosen
    own = {name: sp.csr_array(matrix) for name, matrix in X.items()}
    base = sm.System.second_order(**own) if "K" in X else sm.System(**own)
    system = base.with_terms(*(sm.Term(given, **matrices) for (given, _), matrices in chosen))
    terms = [(function, matrices) for (_, function), matrices in chosen]
    return system, band, lambda frequencies: response(X, terms, frequencies)


def error_over_bound(seed, rtol):
    system, (low, high), exact = seeded(seed)
    result = sm.reduce(system, band=(low, high), rtol=rtol)
    peaks = np.linalg.eigvals(result.model.A).imag
    parts = (
        np.linspace(low, high, 600),
        np.geomspace(low or 1e-14, high, 150),
        peaks.clip(low, high),
    )
    frequencies = np.unique(np.concatenate(parts))
    return result, distance(exact(frequencies), result.model, frequencies) / result.error_bound
