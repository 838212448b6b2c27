"""Heat with hidden resonances and parasitic elements, whose trouble spots are known."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from tests import oracles


def heat(k):
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k)) * (k + 1) ** 2
    x = (np.arange(k * k) % k + 1) / (k + 1)
    return sp.kronsum(line, line), 1.0 * ((x > 0.1) & (x < 0.3)), ((x > 0.7) & (x < 0.9)) / k**2


def hidden_resonance(omega=1e7, zeta=1e-5, share=0.03, k=30, dissipative=True):
    """Unless `dissipative`, only one of the resonance's two states is damped."""
    A, B, C = heat(k)
    losses = [zeta, zeta] if dissipative else [2 * zeta, 0]
    A = sp.block_diag([A, omega * (np.array([[0, 1], [-1, 0]]) - np.diag(losses))])
    B, C = (np.append(X, [share * la.norm(X), 0]) for X in (B, C))
    return sm.System(A, B, C)


def draw(seed, dissipative, ratios=(1e-7, 1e-2), decades=9):
    """A system, and the frequencies at which modes with such damping ratios hide in it."""
    rng = np.random.default_rng(seed)
    A, B, C = heat(int(rng.integers(14, 24)))
    size, blocks, masses, frequencies = len(B), [A], [np.ones(len(B))], []
    for k in range(rng.integers(1, 4)):
        omega, zeta = 10 ** rng.uniform(0, decades), 10 ** rng.uniform(*np.log10(ratios))
        if k and rng.random() < 0.5:  # a stray capacitance behind a resistor
            blocks, masses = [*blocks, [[-1e3]]], [*masses, [1e3 / omega]]
        else:
            losses = [zeta, zeta] if dissipative else [2 * zeta, 0]
            blocks.append(omega * (np.array([[0, 1], [-1, 0]]) - np.diag(losses)))
            masses.append([1, 1])
        frequencies += [omega * (1 + offset * zeta) for offset in (-1, 0, 1)]
    A, mass = sp.lil_array(sp.block_diag(blocks)), np.concatenate(masses)
    for state in range(size, len(mass)):  # a lossless link to the grid
        node, link = rng.integers(size), 10 ** rng.uniform(-6, -2)
        A[state, node], A[node, state] = link, -link
    shares = 10 ** rng.uniform(-5, -1, (2, len(mass) - size))
    B, C = (np.append(X, share * la.norm(X)) for X, share in zip((B, C), shares, strict=True))
    system = sm.System(A, B, C, E=sp.diags_array(mass))
    return oracles.disguised(system, rng) if seed % 2 else system, system, frequencies


def judge(seed, dissipative=True):
    given, system, frequencies = draw(seed, dissipative)
    try:
        result = sm.reduce(given, gramians="adi")
    except sm.SparsemorError as error:
        return "refused", str(error)
    error = oracles.errors(system, result.model, [0, 30, 1e3, *frequencies]).max()
    seen = f"error {error:.1e}, bound {result.error_bound:.1e}"
    return f"{'right' if error <= result.error_bound else 'broken'}, {result.bound_kind}", seen


def judge_without_dissipation(seed):
    return judge(seed, dissipative=False)
