"""Hard small problems and the further weights, against SciPy."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor.cli.entry import main
from tests.feedback.problems import by_scipy, outcome
from tests.reduction.test_transients import plate

ONE = np.eye(1)


def close(found, exact, tolerance=1e-7):
    return la.norm(found - exact) <= tolerance * la.norm(exact)


@pytest.mark.parametrize("seed", range(24))
def test_seeded_problems(seed):
    assert outcome(seed) in ("agrees", "refused by both", "solved by us alone")


def test_minimum_variance_and_dead_time():
    system = sm.System([[1.5, 1], [-0.7, 0]], [1, 0.5], [1, 0], dt=1)
    assert pytest.approx(np.array([[1.5, 1]])) == sm.lqr(system, R=0).K
    assert sm.lqe(system, R=0).residual < 1e-14
    with pytest.raises(sm.InputError, match="only in discrete time"):
        sm.lqr(sm.System(system.A, system.B, system.C), R=0)
    found = sm.lqr(sm.System(np.eye(40, k=1), np.eye(40)[-1], np.eye(40)[0], dt=1))
    assert np.abs(found.K).max() < 1e-12 and np.allclose(found.Z @ found.Z.T, np.eye(40))


def test_the_residual_is_that_of_the_given_coordinates():
    step = la.expm(1e-3 * np.diag([1, 9.81, 1, 2000], 1))
    A, B, C = step[:4, :4], step[:4, 4:], np.eye(4)[[0, 2]]
    found = sm.lqe(sm.System(A, B, C, dt=1e-3), Q=1e-6, R=1e-4)
    X, noise = found.Z @ found.Z.T, 1e-6 * B @ B.T
    innovation = 1e-4 * np.eye(2) + C @ X @ C.T
    residual = A @ X @ A.T - X - found.L @ innovation @ found.L.T + noise
    assert la.norm(residual, 2) / la.norm(noise, 2) < 1e-8 > found.residual
    assert close(found.M, X @ C.T @ la.inv(innovation)) and close(A @ found.M, found.L)
    with pytest.warns(sm.SparsemorWarning, match="Rounding keeps"):
        assert sm.lqr(plate(17, growth=35)[0], R=1e9).residual > 1e-8


def test_integral_action_on_a_conserved_quantity():
    steps = np.eye(3, 4) - np.eye(3, 4, k=1)
    A = -steps.T * [23.8, 13, 22.3] @ steps / np.array([[64.0], [84], [11], [66]])
    B, C = np.eye(4, 1) / 64, np.eye(1, 4, 3)
    both = np.block([[A, 0 * B], [C, 0 * ONE]]), np.pad(B, [(0, 1), (0, 0)])
    exact = by_scipy(*both, la.block_diag(C, 2), ONE, None)
    assert close(sm.lqr(sm.System(A, B, C), integral_weight=4).K, exact)


def test_a_closed_tank_with_an_integrating_valve():
    steps, random = sp.eye_array(299, 300) - sp.eye_array(299, 300, k=1), np.random.default_rng(3)
    K, mass = steps.T * random.uniform(1, 4, 299) @ steps, np.append(random.uniform(1, 9, 300), 300)
    A = sp.block_array([[-300 * K, np.eye(300, 1, -7)], [None, sp.csr_array((1, 1))]])
    found = sm.lqr(
        system := sm.System(A, np.eye(301)[-1], np.eye(301)[-5], E=sp.diags_array(mass / 300))
    )
    poles = la.eigvals((A - system.B @ found.K) * 300 / mass[:, None])
    assert found.report["algorithm"] == "radi" and poles.real.max() < 0


def test_lqg_with_a_slow_pole_behind_an_integrator():
    system = sm.System([[-2, 0, 0], [1, 0, 0], [0, 0.5, -1e-6]], np.eye(3, 1), np.eye(3)[1:])
    assert sm.reduce(system, method="lqg").hsv == pytest.approx([2.2873, 0.5981, 0.0756], abs=6e-5)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_weights_on_the_states(dt, is_compressed, monkeypatch):
    monkeypatch.setattr("sparsemor.feedback.weights._EXACT", 10 if is_compressed else 600)
    system, n = plate(11, growth=35)[0], 121
    system = system.sample(dt) if dt else system
    A, B, C = (sp.csr_array(X).toarray() for X in (system.A, system.B, system.C))
    W = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n))
    N, solve = np.sin(np.arange(n))[:, None] / 20, (la.solve_continuous_are, la.solve_discrete_are)

    def gain(A, B, Q, N):
        X, R = solve[bool(dt)](A, B, Q, np.eye(B.shape[1]), s=N), np.eye(B.shape[1])
        return la.solve(R + B.T @ X @ B, B.T @ X @ A + N.T) if dt else B.T @ X + N.T

    found = sm.lqr(system, state_weight=W, cross_weight=N)
    assert close(found.K, gain(A, B, C.T @ C + W, N), 1e-6) and (found.Z is None) == is_compressed
    assert close(sm.lqr(system, Q=sp.eye_array(n)).K, gain(A, B, np.eye(n), 0 * N), 1e-6)
    noise = sm.lqe(system, state_noise=W)
    assert close(noise.L.T, gain(A.T, C.T, B @ B.T + W, 0 * C.T), 1e-6)
    assert close(
        sm.lqr(system, cross_weight=[0.3, 0.2]).K, gain(A, B, C.T @ C, C.T @ [[0.3], [0.2]])
    )
    with pytest.raises(sm.InputError, match="cost is negative"):
        sm.lqr(system, cross_weight=N)


def test_the_command_line(tmp_path):
    sm.save(model := str(tmp_path / "plate.npz"), system := plate(6)[0].sample(0.01))
    gain, options = str(tmp_path / "gain.npz"), ["--state-weight", "2", "--integral-weight", "1,0"]
    assert main(["lqr", model, "-o", gain, *options]) == 0
    assert close(sm.load_result(gain).K, sm.lqr(system, state_weight=2, integral_weight=[1, 0]).K)
    assert main(["lqe", model, "-o", gain, "--state-noise", "2"]) == 0
    assert close(sm.load_result(gain).M, sm.lqe(system, state_noise=2).M)
