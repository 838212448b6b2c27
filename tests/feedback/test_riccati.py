"""`lqr` and `lqe` against dense solutions, Kalman's identity and the closed loop's poles."""

import json
import signal
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, eigs, splu

import sparsemor as sm
from sparsemor._util import stopping
from sparsemor.cli import main
from sparsemor.equations.riccati import radi
from sparsemor.feedback import algorithms
from tests import oracles
from tests.feedback.plants import (
    backward_euler,
    dense_regulator,
    dual,
    kalman_defect,
    random_plant,
    with_modes,
    worst_pole,
)
from tests.oracles import full

SEEDS = st.integers(0, 10**6)


def close(found, wanted, rtol):
    return la.norm(found - wanted) <= rtol * la.norm(wanted)


@pytest.mark.parametrize("algorithm", ["auto", "radi"])
@given(seed=SEEDS, index=st.integers(0, 2), discrete=st.booleans())
def test_gains_agree_with_a_dense_solution(algorithm, seed, index, discrete):
    rng = np.random.default_rng(seed)
    system, parts, rows = random_plant(rng, index, discrete)
    root, R = rng.standard_normal((3, 2)), np.diag(rng.uniform(0.1, 10, 2)) + 0.05
    K, X = dense_regulator(*parts, root @ root.T, R, discrete)
    options = {"algorithm": algorithm, "tol": 1e-10}
    regulator = sm.lqr(system, root @ root.T, R, **options)
    assert regulator.report["algorithm"] == ("dense" if algorithm == "auto" else "radi")
    assert close(regulator.K, K @ rows, 1e-8)
    cost = regulator.Z.T @ system.E
    assert close(cost.T @ cost, rows.T @ X @ rows, 1e-8)
    assert close(sm.lqe(dual(system), root @ root.T, R, **options).L, regulator.K.T, 1e-8)


@pytest.mark.parametrize("discrete", [False, True])
def test_signs_are_those_of_python_control(discrete, need):
    need("control")
    import control

    _, (A, B, C, _), _ = random_plant(np.random.default_rng(1), 0, discrete)
    system = sm.System(A, B, C, dt=1.0 if discrete else None)
    lqr, lqe = (control.dlqr, control.dlqe) if discrete else (control.lqr, control.lqe)
    assert close(sm.lqr(system, 2, [1, 3]).K, lqr(A, B, 2 * C.T @ C, np.diag([1.0, 3]))[0], 1e-9)
    L, covariance, _ = lqe(A, B, C, np.diag([1.0, 4]), 2 * np.eye(3))
    estimator = sm.lqe(system, [1, 4], 2)
    assert close(estimator.L, L, 1e-9) and close(estimator.Z @ estimator.Z.T, covariance, 1e-9)


def shuffled_stokes():
    return oracles.disguised(sm.gallery.stokes(20, terminals=2), np.random.default_rng(0))


LARGE = {
    "heat": (lambda: sm.gallery.heat_2d(40), "krylov", "proved"),
    "convection": (lambda: sm.gallery.convection_diffusion(40), "krylov", "proved"),
    "stokes": (lambda: sm.gallery.stokes(20), "krylov", "proved"),
    "heat by RADI": (lambda: sm.gallery.heat_2d(40), "radi", "proved"),
    "convection by RADI": (lambda: sm.gallery.convection_diffusion(40), "radi", "proved"),
    "shuffled stokes": (shuffled_stokes, "radi", "proved"),
    "index 3": (lambda: sm.gallery.mass_spring_chain(400), "radi", "probed"),
    "insulated": (lambda: oracles.neumann_heat(30), "radi", "probed"),
    "biot": (lambda: sm.gallery.poroelasticity(20), "radi", None),
}


@pytest.mark.parametrize("name", LARGE)
def test_kalmans_identity(name):
    build, algorithm, stability = LARGE[name]
    system = build()
    R = la.norm(oracles.refined_response(system, 1e-3j if name == "biot" else 1j)[0], 2) ** 2 / 120
    regulator = sm.lqr(system, R=R, algorithm=algorithm)
    assert regulator.report["algorithm"] == algorithm and regulator.residual <= 1e-8
    assert stability in (None, regulator.report["stability"])
    D = next(iter(sm.analysis.polynomial_coefficients(system)), 0.0)
    frequencies = np.geomspace(1e-3, 1e4, 8)
    assert kalman_defect(system, regulator.K, R, frequencies, D) < 1e-6
    assert kalman_defect(system, 1.001 * regulator.K, R, frequencies, D) > 1e-5


@pytest.mark.parametrize("algorithm", ["krylov", "radi"])
@pytest.mark.parametrize("gain_only", [False, True])
def test_the_residual_is_the_true_one(algorithm, gain_only):
    heat = sm.gallery.convection_diffusion(16)
    system = sm.System(heat.A, heat.B, heat.C, [[0.02]], sp.diags_array(np.linspace(1, 300, 256)))
    options = {"R": 1e-4, "tol": 1e-5, "algorithm": algorithm}
    regulator = sm.lqr(system, **options)
    assert regulator.report["algorithm"] == algorithm
    K, X, E, A = regulator.K, regulator.Z @ regulator.Z.T, full(system.E), full(system.A)
    constant = full(system.C).T @ full(system.C)
    residual = A.T @ X @ E + E.T @ X @ A + constant - (1e-4 + 0.02**2) * K.T @ K
    again = sm.lqr(system, **options, gain_only=gain_only)
    assert again.residual == pytest.approx(la.norm(residual, 2) / la.norm(constant, 2), rel=0.2)
    assert (again.Z is None) == gain_only and close(again.K, K, 1e-12)


@pytest.mark.parametrize("gain_only", [False, True])
def test_a_corrupted_step_is_caught(gain_only, monkeypatch):
    def corrupted(*arguments, step=radi.radi_step):
        T, W, L = step(*arguments)
        return 1.01 * T, W, L

    monkeypatch.setattr(radi, "radi_step", corrupted)
    with pytest.raises(sm.NumericalError, match="cannot be trusted"):
        sm.lqr(sm.gallery.heat_2d(20), algorithm="radi", gain_only=gain_only)


def test_a_failed_small_gain_test_is_not_called_a_proof(monkeypatch):
    monkeypatch.setattr(algorithms, "_SMALL_GAIN", 0.0)
    with pytest.warns(sm.SparsemorWarning, match="not shown to be stable"):
        regulator = sm.lqr(sm.gallery.heat_2d(20), algorithm="krylov")
    assert regulator.report["stability"] == "probed"


def heat(discrete):
    system = sm.gallery.heat_2d(18)
    return backward_euler(system, 0.01) if discrete else system


@pytest.mark.parametrize("algorithm", ["dense", "radi"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seen", [1.0, 0.0])
def test_unstable_poles_need_no_hint(algorithm, discrete, seen):
    block = [[1.05, 0.4], [-0.4, 1.05]] if discrete else [[0.5, 300], [-300, 0.5]]
    system = with_modes(heat(discrete), la.block_diag(block, 2), [1, 0, 1], [seen, 0, seen])
    regulator = sm.lqr(system, R=0.1, algorithm=algorithm, tol=1e-10)
    A, B = (la.solve(full(system.E), full(X)) for X in (system.A, system.B))
    K = dense_regulator(A, B, full(system.C), system.D, np.eye(1), 0.1 * np.eye(1), discrete)[0]
    assert close(regulator.K, K, 1e-6)
    assert worst_pole(system.A - system.B @ regulator.K, system.E, discrete) < 0
    assert algorithm == "dense" or regulator.report["mirrored"] == (0 if seen else 3)


def test_no_weight_gives_the_least_stabilising_feedback():
    system = with_modes(heat(False), 2.0, 1, 1)
    for algorithm in ("dense", "radi"):
        K = sm.lqr(system, Q=0, algorithm=algorithm).K
        assert close(K, 4 * np.eye(1, system.n, system.n - 1), 1e-9)


@pytest.mark.parametrize("algorithm", ["dense", "radi"])
@pytest.mark.parametrize(
    ("A", "B", "C", "message"),
    [
        (3.0, 0, 1, "no input reaches its pole at 3"),
        (3.0, 0, 0, "no input reaches its pole at 3"),
        ([[1, 7], [-7, 1]], [0, 0], [1, 0], "no input reaches its pole at 1 ± 7i"),
        (2 * np.eye(2), [1, 1], [1, 2], "no input reaches its pole at 2"),
        (0.0, 0, 1, "no input reaches its pole at 0"),
        (0.0, 1, 0, "pole at 0 lies on the stability boundary"),
        ([[0, 5], [-5, 0]], [1, 0], [0, 0], "pole at 0 ± 5i lies on the stability boundary"),
    ],
)
def test_a_pole_at_fault_is_named(algorithm, A, B, C, message):
    system = with_modes(heat(False), A, B, C)
    with pytest.raises(sm.UnstableError, match=message):
        sm.lqr(system, algorithm=algorithm)
    with pytest.raises(sm.UnstableError, match=r"no output sees|no noise excites"):
        sm.lqe(dual(system), algorithm=algorithm)


def test_an_improper_model_is_refused_unless_its_cost_is_finite():
    E, A = la.block_diag(1, np.eye(2, k=1)), la.block_diag(3, np.eye(2))
    system = sm.System(A, [1, 0, 1], [[4, 0, 0], [0, 1, 0]], E=E)
    with pytest.raises(sm.InputError, match="improper"):
        sm.lqr(system)
    assert close(sm.lqr(system, Q=[1, 0]).K, np.array([[8, 0, 0]]), 1e-12)


def test_the_gauge_of_eddy_currents_stays():
    with pytest.warns(sm.SparsemorWarning) as caught:
        regulator = sm.lqr(sm.gallery.eddy_currents(8), algorithm="radi")
    assert any("poles at zero" in str(warning.message) for warning in caught)
    assert regulator.residual < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": np.eye(99)}, "Q has shape"),
        ({"Q": -1}, "semidefinite"),
        ({"R": 0}, "R is singular"),
        ({"R": np.nan}, "R"),
        ({"R": "one"}, "R"),
        ({"tol": 0}, "tol"),
        ({"tol": 2}, "below 1"),
        ({"algorithm": "newton"}, "algorithm"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.lqr(sm.gallery.heat_2d(10), **options)


def test_the_gain_alone_takes_memory_that_does_not_grow():
    system, peaks, steps = sm.gallery.convection_diffusion(100), [], []
    for tol in (1e-3, 1e-12):
        tracemalloc.start()
        held = []

        def note(progress, held=held):
            held.append(tracemalloc.get_traced_memory()[0])

        regulator = sm.lqr(system, R=1e-6, tol=tol, gain_only=True, progress=note)
        tracemalloc.stop()
        peaks.append(max(held))
        steps.append(regulator.report["steps"])
    assert steps[1] > steps[0] + 20 and peaks[1] < peaks[0] + 8 * system.n * 8


@pytest.mark.parametrize("options", [{"algorithm": "krylov"}, {}, {"gain_only": True}], ids=str)
def test_a_stopped_job_resumes(options, tmp_path):
    system = sm.gallery.convection_diffusion(30)
    options = {"R": 1e-4, "checkpoint": tmp_path} | options

    def stop(progress):
        if progress.steps > 8:
            stopping.request(signal.SIGTERM)

    with pytest.raises(sm.Interrupted), sm.stop_on_signals():
        sm.lqr(system, **options, progress=stop)
    resumed, whole = sm.lqr(system, **options), sm.lqr(system, **options | {"checkpoint": None})
    assert resumed.report["resumed_steps"] > 8 and close(resumed.K, whole.K, 1e-6)
    assert resumed.residual <= 1e-8
    with pytest.raises(sm.InputError, match="other options"):
        sm.lqr(system, **options | {"R": 1.0})


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5"])
def test_gains_are_stored(suffix, tmp_path):
    system, path = sm.gallery.stokes(6, terminals=2), tmp_path / f"gain{suffix}"
    regulator, estimator = sm.lqr(system), sm.lqe(system, gain_only=True)
    for item, name in ((regulator, "K"), (estimator, "L"), (sm.lqr(system, Q=0), "K")):
        sm.save(path, item)
        stored = sm.load_result(path)
        assert type(stored) is type(item) and stored.residual == item.residual and repr(stored)
        assert np.array_equal(getattr(stored, name), getattr(item, name))
        assert np.array_equal(stored.Z, item.Z)
    with pytest.raises(sm.InputError, match="holds a feedback gain"):
        sm.load(path)
    with pytest.raises(sm.InputError, match="cannot hold a feedback gain"):
        sm.save(tmp_path / "gain.cir", regulator)
    sm.save(path, replace(regulator, Z=regulator.Z[1:]))
    with pytest.raises(sm.InputError, match="damaged"):
        sm.load_result(path)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    system = sm.gallery.stokes(14, terminals=2)
    sm.save("model.mat", system)
    np.save("R.npy", R := np.array([[2e-4, 1e-4], [1e-4, 3e-4]]))
    assert (
        main(
            [
                "lqr",
                "model.mat",
                "-o",
                "K.mat",
                "--Q",
                "1,2",
                "--R",
                "R.npy",
                "--report",
                "run.json",
                "-q",
            ]
        )
        == 0
    )
    assert "closed loop:  stable" in capsys.readouterr().out
    assert close(sm.load_result("K.mat").K, sm.lqr(system, [1, 2], R).K, 1e-9)
    assert json.loads((tmp_path / "run.json").read_text())["residual"] < 1e-8
    assert main(["lqe", "model.mat", "-o", "L.npz", "--gain-only", "-q"]) == 0
    assert sm.load_result("L.npz").L.shape == (system.n, 2)
    assert main(["lqr", "model.mat", "-o", "model.mat"]) == 2
    assert main(["lqr", "model.mat", "-o", "K.mat", "--R", "1,2,3"]) == 2


def test_the_unstable_flow_is_stabilised(models):
    system = sm.load(models / "flow" / "navier_stokes_re500.mat")
    K, B = sm.lqr(system).K, full(system.B)
    assert kalman_defect(system, K, 1.0, [0, 1, 4.5587, 20]) < 1e-6
    for gain, is_stable in ((K, True), (0 * K, False)):
        solve = splu(sp.csc_array(system.A - (0.2 + 4.4j) * system.E)).solve
        solved = solve(B + 0j)

        def inverse(x, solve=solve, solved=solved, gain=gain):
            y = solve(system.E @ x)
            return y + solved @ la.solve(np.eye(system.m) - gain @ solved, gain @ y)

        values = eigs(LinearOperator(system.A.shape, inverse, dtype=complex), 6, v0=B[:, 0] + 1j)[0]
        assert ((0.2 + 1 / values).real.max() < 0) == is_stable


def test_a_probe_that_does_not_finish_is_followed_by_the_eigenvalues(monkeypatch):
    """One of 130 lightly damped modes is unstable, and the output misses it."""
    monkeypatch.setattr("sparsemor.equations.riccati.probing._MOST_SHIFTS", 5)
    frequencies, ratios, seen = np.linspace(1, 30, 130), np.full(130, 0.02), np.ones(130)
    ratios[100], seen[100] = -1e-3, 0
    M, D, K = (sp.diags_array(x) for x in (np.ones(130), 2 * ratios * frequencies, frequencies**2))
    system = sm.System.second_order(M, D, K, np.ones(130), seen)
    result = sm.lqr(system)
    assert (result.report["algorithm"], result.report["stability"]) == ("radi", "eigenvalues")
    assert la.eigvals(full(system.A) - system.B @ result.K, full(system.E)).real.max() < 0


def test_very_many_inputs_take_the_sign_function(monkeypatch):
    rng = np.random.default_rng(0)
    A, B = oracles.stable_matrix(rng, 260), rng.standard_normal((260, 30))
    C = rng.standard_normal((20, 260))
    expected = B.T @ la.solve_continuous_are(A, B, C.T @ C, np.eye(30))
    monkeypatch.setattr(la, "solve_continuous_are", None)
    found = sm.lqr(sm.System(A, B, C))
    assert found.report["algorithm"] == "dense"
    np.testing.assert_allclose(found.K, expected, atol=1e-8 * abs(expected).max())
