"""Equilibration must not harm models whose couplings run one way."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from tests import oracles

pytestmark = pytest.mark.parametrize("gramians", ["adi", "dense"])


@pytest.mark.parametrize("taps", [2, 5, 20, 40])
def test_delay_lines(taps, gramians):
    A = sp.block_diag([sp.eye_array(taps, k=1)] * 3)
    result = sm.reduce(
        sm.System(A, np.ones(3 * taps), np.ones(3 * taps) / 3, dt=1), gramians=gramians
    )
    impulse = np.arange(taps, 0, -1.0)
    hankel = np.array([np.append(impulse[k:], np.zeros(k)) for k in range(taps)])
    oracles.assert_leading(result.hsv, np.linalg.svd(hankel, compute_uv=False))
    assert result.error_bound <= 1e-4 * result.hsv[0]
    for z in np.exp(1j * np.linspace(0, np.pi, 60)):
        exact = impulse @ z ** -np.arange(1.0, taps + 1)
        assert abs(oracles.response(result.model, z).item() - exact) <= result.error_bound


@pytest.mark.parametrize("spread", [0, 3])
def test_a_cascade_of_tanks(spread, gramians):
    rates = np.geomspace(1, 1e3, 30)
    A = sp.diags_array([-rates, rates[1:]], offsets=[0, -1])
    units = 10.0 ** (spread * np.random.default_rng(0).uniform(-1, 1, 30))
    A = sp.diags_array(1 / units) @ A @ sp.diags_array(units)
    result = sm.reduce(
        sm.System(A, np.eye(30)[0] / units, np.eye(30)[-1] * units), gramians=gramians
    )
    assert result.error_bound <= 1e-4 * result.hsv[0]
    for s in 1j * np.geomspace(1e-2, 1e4, 60):
        exact = np.prod(rates / (s + rates))
        assert abs(oracles.response(result.model, s).item() - exact) <= result.error_bound
