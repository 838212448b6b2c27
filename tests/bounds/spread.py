"""Dissipative models of every structure, with random coefficients and terminals."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from tests import oracles

KINDS = ("heat", "consistent mass", "convection", "massless nodes", "stokes")


def diffusion(k, rng, decades):
    """Conductances that vary over so many decades."""
    step = sp.eye_array(k + 1, k) - sp.eye_array(k + 1, k, k=-1)
    gradient = sp.vstack([sp.kron(step, sp.eye_array(k)), sp.kron(sp.eye_array(k), step)])
    conductance = sp.diags_array(10 ** rng.uniform(0, decades, gradient.shape[0]))
    return -(k**2) * (gradient.T @ conductance @ gradient)


def build(kind, rng, collocated=False):
    k, decades = int(rng.integers(18, 25)), rng.uniform(0, 3)
    A, mass = diffusion(k, rng, decades), 10 ** rng.uniform(-decades, 0, k * k)
    if kind == "massless nodes":
        mass *= rng.random(k * k) < 0.7
    E = sp.diags_array(mass)
    if kind == "consistent mass":
        line = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(k, k)) / 6
        E = E.sqrt() @ sp.kron(line, line) @ E.sqrt()
    if kind == "convection":
        wind = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(k, k))
        A = A + rng.uniform(1, 100) * k * sp.kron(sp.eye_array(k), wind)
    if kind == "stokes":
        flow = gallery.stokes(k - 6)
        A, E = flow.A, flow.E
    stored, density = E.diagonal() > 0, 10 ** rng.uniform(-1.5, 0)
    stored |= kind == "massless nodes" and not collocated  # which gives a feedthrough
    B, C = (
        rng.random((rng.integers(1, 4), len(stored))) * (rng.random(len(stored)) < density) * stored
        for _ in range(2)
    )
    return sm.System(A, B.T, B if collocated else C, E=E)


def judge(seed):
    rng = np.random.default_rng(seed)
    system = build(KINDS[seed % len(KINDS)], rng, collocated=seed % 3 == 0)
    given = oracles.disguised(system, rng) if seed % 2 else system
    result = sm.reduce(given, gramians="krylov", rtol=10 ** rng.uniform(-7, -2))
    error = oracles.errors(system, result.model, [0, *np.geomspace(10, 1e9, 17)]).max()
    verdict = "right" if error <= result.error_bound else "broken"
    seen = f"error {error:.1e}, bound {result.error_bound:.1e}"
    return f"{verdict}, {result.bound_kind}, {result.report['gramians']}", seen
