"""The gain on a finite horizon, against dense steps."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from tests.feedback.problems import gains_by_integration
from tests.feedback.test_weights import close
from tests.reduction.test_transients import plate


@pytest.mark.parametrize(("growth", "final"), [(0, None), (35, 0.5)])
def test_a_finite_horizon(growth, final, tmp_path):
    system, times = plate(12, growth=growth)[0], np.array([0, 0.05, 0.09, 0.1])
    mass = sp.diags_array(np.linspace(1, 2, 144))
    given = sm.System(mass @ system.A, mass @ system.B, system.C, E=mass)
    sm.save(tmp_path / "gain.mat", sm.lqr(given, R=0.01, horizon=0.1, final_weight=final))
    found = sm.load_result(tmp_path / "gain.mat")
    exact = gains_by_integration(
        system.A.toarray(), system.B, system.C, 0.01, 0.1, times, final or 0
    )
    assert close(found.K(times), exact, 1e-6)
    with pytest.raises(sm.InputError, match="defined from time 0"):
        found.K(0.2)


def test_a_horizon_whose_first_shift_is_a_pole():
    system = sm.System([[0, 1], [4, 0]], [0, 1], [1, 0]).sample(0.1)
    A, B, C, X = system.A, system.B, system.C, np.zeros((2, 2))
    for _ in range(10):
        K = B.T @ X @ A / (1 + B.T @ X @ B)
        X = A.T @ X @ (A - B @ K) + C.T @ C
    assert close(sm.lqr(system, horizon=1).K(0), K)


def test_a_horizon_whose_first_three_shifts_are_poles():
    A, B = np.diag([2, 2 * 0.73, 2 * 0.73**2, -3]), np.ones((4, 1))
    found = sm.lqr(sm.System(A, B, B.T), horizon=1, final_weight=1)
    assert close(found.K([0]), gains_by_integration(A, B, B.T, 1, 1, [0], 1))


def test_a_long_horizon_of_a_flow_gives_the_stationary_gain():
    flow = sm.gallery.stokes(12)
    flow = sm.System(flow.A, flow.B, flow.C, 0.1, flow.E)
    assert close(sm.lqr(flow, R=1e-4, horizon=5).K(0), sm.lqr(flow, R=1e-4).K, 1e-6)


def test_a_finite_horizon_in_discrete_time_needs_no_stabilising_solution():
    A, B, C = (
        la.block_diag(np.eye(3, k=1) + 0.9 * np.eye(3), 1.1),
        np.eye(4, 1, -2),
        np.ones((1, 4)),
    )
    found, X = sm.lqr(sm.System(A, B, C, dt=0.5), horizon=4, final_weight=2), 2 * C.T @ C
    for step in range(7, -1, -1):
        K = B.T @ X @ A / (1 + B.T @ X @ B)
        X = A.T @ X @ (A - B @ K) + C.T @ C
        assert close(found.K(step / 2), K)


def transport(n, diffusion):
    k = diffusion * n**2
    A = sp.diags_array([n + k, -n - 2.0 * k, k], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    return A, n * np.eye(n, 1), np.eye(n)[-1:]


@pytest.mark.parametrize(("n", "diffusion", "decades"), [(40, 0, 0), (80, 1e-3, 0), (60, 0, 3)])
def test_a_transport_whose_balancing_spans_many_decades(n, diffusion, decades):
    A, B, C = transport(n, diffusion)
    E = np.diag(10 ** np.random.default_rng(0).uniform(-decades, decades, n))
    found = sm.lqr(sm.System(E @ A, E @ B, C, E=E), R=0.01, horizon=1.5)
    assert close(found.K([0.0]), gains_by_integration(A, B, C, 0.01, 1.5, [0.0]), 1e-6)


@pytest.mark.parametrize("n", [60, 80])
def test_a_transport_in_wild_units_is_not_silently_wrong(n):
    A, B, C = transport(n, 0)
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, n)
    system = sm.System(A * units / units[:, None], B / units[:, None], C * units)
    with pytest.raises(sm.NumericalError, match="Rounding changes the gain"):
        sm.lqr(system, R=0.01, horizon=1.5)


def test_the_gain_is_judged_in_the_coordinates_of_the_user():
    A, B, C = transport(50, 1e-4)
    B, C, units = np.roll(B, 12), np.roll(C, -13), 10 ** np.random.default_rng(0).uniform(-3, 3, 50)
    system = sm.System(A * units / units[:, None], B / units[:, None], C * units)
    with pytest.warns(sm.SparsemorWarning, match="Rounding changes the gain"):
        found = sm.lqr(system, R=0.01, horizon=1.5)
    assert close(found.K([0.0]), units * gains_by_integration(A, B, C, 0.01, 1.5, [0.0]), 1e-3)


def test_a_gain_that_is_next_to_zero_is_not_refused():
    A = 1600 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    assert la.norm(sm.lqr(sm.System(A, np.eye(40)[3], np.eye(40)[36]), horizon=1e-3).K(0)) < 1e-12


@pytest.mark.parametrize("horizon", [8, 200])
def test_a_final_cost_alone_mirrors_an_unstable_pole(horizon):
    pendulum = sm.System([[0, 1], [10, 0]], [0, 1], [1, 0])
    found = sm.lqr(pendulum, Q=0, horizon=horizon, final_weight=1)
    assert close(found.K(0), [[20, 2 * np.sqrt(10)]])


def test_rounding_that_an_unstable_pole_amplifies_is_noticed():
    A, B, C = np.diag([1.0, -1, -2]), np.array([[0.0], [1], [1]]), np.ones((1, 3))
    unreached = sm.System(A, B, C)
    assert close(sm.lqr(unreached, horizon=5).K([0]), gains_by_integration(A, B, C, 1, 5, [0]))
    with pytest.warns(sm.SparsemorWarning, match="Rounding changes the gain"):
        sm.lqr(unreached, horizon=14)
    with pytest.raises(sm.NumericalError, match="Rounding changes the gain"):
        sm.lqr(unreached, horizon=20)
    # In any basis, rounding ends here at the stabilising gain (−6, 12), and the true one is (0, 4).
    with pytest.raises(sm.NumericalError, match="Rounding changes the gain"):
        sm.lqr(sm.System(np.diag([1, 2]), [1, 1], [1, 1]), Q=0, horizon=40, final_weight=1)
