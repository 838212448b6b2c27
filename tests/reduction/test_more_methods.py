"""Bounded-real and stochastic truncation, and the E of a reduced model."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from tests.reduction.test_transients import plate

GRID = np.append(0, np.geomspace(1e-2, 1e4, 300))


def resonant(seed, D):
    random = np.random.default_rng(seed)
    A = la.block_diag(*([[-0.2 * w, w], [-w, -0.2 * w]] for w in np.geomspace(1, 100, 8)))
    return sm.System(A, random.standard_normal((16, 2)), random.standard_normal((2, 16)), D)


def riccati(A, G, Q):
    """AᵀX + X A + X G X + Q = 0, from the stable subspace of its Hamiltonian matrix."""
    U = la.schur(np.block([[A, G], [-Q, -A.T]]), sort="lhp")[1][:, : len(A)]
    return U[len(A) :] @ la.inv(U[: len(A)])


@pytest.mark.parametrize("dt", [None, 0.02])
def test_bounded_real_truncation_stays_a_contraction(dt):
    system = resonant(1, None)
    system = system * (0.999 / sm.analysis.hinf_norm(system))
    A, B, C = system.A, system.B, system.C
    P, Q = riccati(A.T, C.T @ C, B @ B.T), riccati(A, B @ B.T, C.T @ C)
    values = np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1])
    system = system.sample(dt, "tustin") if dt else system
    for order in 2, 5, 9:
        result = sm.reduce(system, method="bounded-real", order=order)
        assert result.report["characteristic_values"] == pytest.approx(values, rel=1e-5)
        assert sm.analysis.hinf_norm(result) < 1
        assert sm.analysis.hinf_norm(system - result) <= result.error_bound
    with pytest.raises(sm.InputError, match="norm below 1"):
        sm.reduce(2 * system, method="bounded-real")


def test_stochastic_truncation_meets_greens_relative_bound():
    system = resonant(2, 8 * np.eye(2))
    A, B, C, D = system.A, system.B, system.C, system.D
    P = la.solve_continuous_lyapunov(A, -B @ B.T)
    gain, R = P @ C.T + B @ D.T, la.inv(D @ D.T)
    Q = riccati(A - gain @ R @ C, gain @ R @ gain.T, C.T @ R @ C)
    values, G = np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1]), sm.frequency_response(system, GRID)
    result = sm.reduce(system, method="stochastic", order=10)
    assert result.report["characteristic_values"] == pytest.approx(values, rel=1e-5)
    errors = G - sm.frequency_response(result, GRID)
    relative = la.norm(np.linalg.solve(G, errors), 2, axis=(1, 2)).max()
    assert relative <= np.prod((1 + values[10:]) / (1 - values[10:])) - 1
    assert la.norm(errors, 2, axis=(1, 2)).max() <= result.error_bound


def test_stochastic_truncation_of_a_large_strictly_proper_model():
    result = sm.reduce(system := plate(27)[0], method="stochastic", rtol=1e-3)
    assert result.report["method"] == "stochastic" and sm.verify(system, result).outcome == "holds"


@pytest.mark.filterwarnings("ignore:The model is unstable")
@pytest.mark.parametrize(
    ("growth", "options"),
    [
        (0, {}),
        (35, {}),
        (0, {"match_dc": True}),
        (0, {"band": (0, 100), "algorithm": "interpolation"}),
        (0, {"algorithm": "greedy"}),
        (0, {"method": "irka", "order": 4}),
        (0, {"method": "many-terminal"}),
    ],
)
def test_an_identity_stays_an_identity(growth, options):
    system = plate(27, growth=growth)[0]
    result = sm.reduce(system, **options)
    for own in result, result.truncate(4):
        assert np.array_equal(own.model.E, np.eye(own.model.n))
    if not options:
        assert result.report["projection"] == "bfsr"
        assert np.allclose(result.left.T @ result.right, result.model.E, atol=1e-8)
        assert np.allclose(result.left.T @ (system.A @ result.right), result.model.A, atol=1e-5)


def test_an_identity_stays_in_a_family():
    system = plate(10)[0]
    family = sm.ParametricSystem(system, {"h": sm.Parameter(0, 9, A=-sp.eye_array(100))})
    result = sm.reduce(family).at(h=2)
    assert np.array_equal(result.model.E, np.eye(result.order))


def test_terminals_with_a_feedthrough_alone_do_not_upset_the_scaling_of_channels():
    system = np.array([[1.0], [0], [1]]) * plate(14)[0][0, 0] * np.array([[1.0, 0, 1]]) + np.eye(3)
    result = sm.reduce(system, scale_channels=True)
    assert result.channel_bounds.max() < 1e-3
