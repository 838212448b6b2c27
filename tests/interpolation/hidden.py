"""Random models with narrow resonances hidden in a band. Their modes give the exact response."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparsemor as sm
from tests import oracles

KINDS = ("second order", "first order", "discrete", "complex")


@dataclass
class Hidden:
    system: sm.System
    band: tuple
    #: The exact response at an array of frequencies.
    response: object
    #: Frequencies that include the top and the flanks of every peak in the band.
    grid: np.ndarray


def mixing(rng, n):
    """A sparse matrix that is far from singular, and hides the modes."""
    result = sp.diags_array(10 ** rng.uniform(-1, 1, n))
    for _ in range(3):
        turns = [
            [[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in rng.uniform(0, 7, n // 2)
        ]
        result = sp.block_diag(turns, format="csr")[rng.permutation(n)] @ result
    return result


def model(seed, kind=None):
    rng = np.random.default_rng(seed)
    kind, n, (m, p) = kind or KINDS[seed % 4], 300, rng.integers(1, 3, 2)
    top = 10 ** rng.uniform(-1, 5)
    band = (rng.choice([0, rng.uniform(0.05, 0.7)]) * top, top)
    own = (
        top
        * (np.arange(1, n + 1) / rng.uniform(2, 15)) ** rng.uniform(0.7, 1.5)
        * rng.uniform(0.97, 1.03, n)
    )
    ratios = 10 ** rng.uniform(-2.5, -0.7) * rng.uniform(0.5, 2, n)
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))

    def modal(frequencies):
        s = 1j * np.asarray(frequencies)[:, None]
        loss = 1j * own if kind == "complex" else s
        return np.einsum("pn,fn,nm->fpm", C, 1 / (own**2 + 2 * ratios * own * loss + s**2), B)

    peak = np.abs(modal(np.linspace(*band, 300))).max()
    for k in rng.choice(np.arange(50, n), rng.integers(1, 4), replace=False):
        own[k], ratios[k] = rng.uniform(max(band[0], 0.02 * top), top), 10 ** rng.uniform(-5, -3)
        product, split = (
            peak * 10 ** rng.uniform(-5, 0) * 2 * ratios[k] * own[k] ** 2,
            rng.uniform(0.2, 0.8),
        )
        B[k], C[:, k] = B[k] * product**split, C[:, k] * product ** (1 - split)
    inside = (own > band[0]) & (own < top)
    peaks = (own[inside] * (1 + np.outer([-2, -1, -0.4, 0, 0.4, 1, 2], ratios[inside]))).ravel()
    grid = np.unique(np.append(np.linspace(*band, 200), peaks).clip(*band))
    K, D = sp.diags_array(own**2), sp.diags_array(2 * ratios * own)
    if kind in ("second order", "complex"):
        L = mixing(rng, n)
        R = L.T if rng.random() < 0.5 else mixing(rng, n).T
        K, D = (K + 1j * D * own, 0 * D) if kind == "complex" else (K, D)
        return Hidden(
            sm.System.second_order(L @ R, L @ D @ R, L @ K @ R, L @ B, C @ R), band, modal, grid
        )
    W, identity = sp.diags_array(own), sp.eye_array(2 * n)
    E, A, L, R = (
        identity,
        sp.block_array([[None, W], [-W, -D]]),
        mixing(rng, 2 * n),
        mixing(rng, 2 * n).T,
    )
    inputs, outputs = L @ np.vstack([0 * B, B]), np.hstack([C / own, 0 * C]) @ R
    if kind == "first order":
        return Hidden(sm.System(L @ A @ R, inputs, outputs, E=L @ R), band, modal, grid)
    # The trapezoid rule has the response G(s)/(z + 1) at s = (z − 1)/(h (z + 1)).
    h = rng.uniform(0.05, 1) / top
    system = sm.System(L @ (E + h * A) @ R, h * inputs, outputs, E=L @ (E - h * A) @ R, dt=2 * h)

    def sampled(frequencies):
        return (
            modal(np.tan(h * frequencies) / h) / (np.exp(2j * h * frequencies) + 1)[:, None, None]
        )

    return Hidden(
        system, tuple(np.arctan(h * np.array(band)) / h), sampled, np.arctan(h * grid) / h
    )


def largest_error(hidden, result):
    """The modes find the worst frequency. Mixing them has rounded the matrices, so the error there
    comes from those matrices, by a solve that is refined in extended precision."""
    reduced = sm.frequency_response(result.model, hidden.grid)
    worst = np.linalg.norm(hidden.response(hidden.grid) - reduced, 2, axis=(1, 2)).argmax()
    system, point = hidden.system, oracles.boundary(hidden.system, hidden.grid[[worst]])[0]
    solve = splu(sp.csc_array(point * system.E - system.A)).solve
    E, A = (X.astype(np.clongdouble) for X in (system.E, system.A))
    states = np.zeros(system.B.shape, np.clongdouble)
    for _ in range(4):
        states += solve((system.B - point * (E @ states) + A @ states).astype(complex))
    return np.linalg.norm((system.C @ states).astype(complex) - reduced[worst], 2)


def judge(seed):
    hidden = model(seed)
    try:
        result = sm.reduce(hidden.system, band=hidden.band, gramians="interpolation")
    except sm.SparsemorError as error:
        return "refused", str(error)
    if (excess := largest_error(hidden, result) / result.error_bound) <= 1:
        return f"right, {result.bound_kind}", ""
    outcome = sm.verify(hidden.system, result).outcome
    return f"broken, {result.bound_kind}, verify says {outcome}", f"{excess:.3g} times the bound"
