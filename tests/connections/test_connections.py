"""Interconnection and sampling, against python-control and against the frequency responses."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm

GRID = np.array([0.0, 0.3, 1.7, 11.0])


@pytest.fixture(scope="module")
def control(need):
    need("control")
    return __import__("control")


def random_system(random, p, m, is_sparse=False, dt=None):
    n = random.integers(1, 5)
    A, B, C, D = (random.standard_normal(shape) for shape in ((n, n), (n, m), (p, n), (p, m)))
    A = A - 3 * np.eye(n)
    return sm.System(sp.csr_array(A) if is_sparse else A, B, C, D * random.integers(2), dt=dt)


def assert_same(ours, theirs):
    points = np.exp(1j * GRID * theirs.dt) if theirs.dt else 1j * GRID
    exact = np.moveaxis(theirs(points, squeeze=False), 2, 0)
    assert np.abs(sm.frequency_response(ours, GRID) - exact).max() <= 1e-8 * np.abs(exact).max()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_random_expressions_agree_with_python_control(control, seed):
    random = np.random.default_rng(seed)
    is_sparse, dt = random.integers(2), (None, 0.1)[random.integers(2)]
    ours = random_system(random, *random.integers(1, 4, 2), is_sparse, dt)
    theirs = sm.interop.to_control(ours)
    for _ in range(4):
        p, m, k, sign = ours.p, ours.m, int(random.integers(1, 4)), int(random.choice([-1, 1]))
        shape, step = [
            ((p, m), lambda G, H: G + H),
            ((p, m), lambda G, H: H - 2.5 * G),
            ((m, k), lambda G, H: G * H),
            ((k, p), lambda G, H: H * -G + 1),
            ((m, p), lambda G, H, sign=sign: G.feedback(H, sign)),
            ((p, m), lambda G, H: (G - H)[-1:, :]),
        ][random.integers(6)]
        other = random_system(random, *shape, is_sparse, dt)
        ours, theirs = step(ours, other), step(theirs, sm.interop.to_control(other))
    assert_same(ours, theirs)
    assert sp.issparse(ours.A) == bool(is_sparse)


def test_connecting_by_name_agrees_with_python_control(control):
    random = np.random.default_rng(3)
    plant = random_system(random, 2, 2).with_names(["u", "d"], ["y", "z"])
    controller = sm.System([[-1]], [1], [2], 0.5, input_names="e", output_names="u")
    loop = sm.connect([plant, controller, "e = r - y"], inputs=["r", "d"], outputs=["z", "u"])
    parts = [*map(sm.interop.to_control, (plant, controller))]
    junction = control.summing_junction(["r", "-y"], "e")
    P, K = (control.ss(part.A, part.B, part.C, part.D) for part in parts)
    theirs = control.interconnect([*parts, junction], inputs=["r", "d"], outputs=["z", "u"])
    assert_same(loop, theirs)
    assert_same(loop["u", "r"], K.feedback(P[0, 0]))
    assert loop[["u"], :].names == {"input_names": ("r", "d"), "output_names": ("u",)}


def test_algebraic_loops_and_improper_parts():
    derivative = sm.System(np.eye(2), [0, -1], [1, 0], 1, [[0, 1], [0, 0]])  # 1 + s
    s, lag = 1j * GRID, sm.System([[-2]], [1], [1], 3)
    loop = (derivative * lag).feedback(0.5)
    forward = (1 + s) * (3 + 1 / (s + 2))
    assert np.allclose(sm.frequency_response(loop, GRID).ravel(), forward / (1 + forward / 2))
    improper = sm.System([[-2]], [1], [1], 1).feedback(1, sign=1)  # python-control refuses it
    assert np.allclose(sm.frequency_response(improper, GRID).ravel(), -(s + 3))


def halves(size=30):
    heat = sm.gallery.heat_2d(size)
    ports = np.random.default_rng(0).random((heat.n, 2))
    return [sm.System(k * heat.A, ports[:, k - 1], ports[:, k - 1], E=heat.E) for k in (1, 2)]


@pytest.mark.parametrize("fill", [0, 10**7])
def test_a_lossless_loop_of_dissipative_parts_keeps_a_proved_bound(fill, monkeypatch):
    monkeypatch.setattr("sparsemor.connections.network._FILL", fill)
    first, second = halves()
    loop = first.feedback(second)
    assert loop.n == 2 * first.n + 2 * (not fill)
    result = sm.reduce(loop, rtol=1e-6)
    G, H = (sm.frequency_response(part, 30 * GRID) for part in (first, second))
    error = np.abs(sm.frequency_response(result, 30 * GRID) - G / (1 + G * H)).max()
    assert error <= result.error_bound and result.bound_kind == "proved"


def test_a_result_stands_for_its_model(tmp_path):
    system = sm.gallery.heat_2d(8)
    sm.save(tmp_path / "rom.npz", result := sm.reduce(system))
    stored = sm.load_result(tmp_path / "rom.npz")
    assert 0 < sm.analysis.hinf_norm(system - stored) <= result.error_bound
    for name in set(sm.analysis.__all__) & {"h2_norm", "hinf_norm", "hankel_norm"}:
        assert getattr(sm.analysis, name)(result) == getattr(sm.analysis, name)(result.model)
    assert np.array_equal(sm.lqr(system=stored).K, sm.lqr(result.model).K)
    assert sm.reduce(result, order=2).order == 2
    assert sm.step_response(stored, [0, 1]).outputs[-1].any()


def test_channels_and_gains_keep_a_structure():
    bar = sm.gallery.cantilever(1)
    part, exact = np.array([[2.0, 1]]) * bar[:2, 1] - 1, sm.frequency_response(bar, GRID)
    assert part.mechanical is not None and part.coordinates is bar.coordinates
    assert np.allclose(
        sm.frequency_response(part, GRID).ravel() + 1, exact[:, :2, 1] @ [2, 1], atol=1e-15
    )


@pytest.mark.parametrize("method", [None, "zoh", "tustin", "euler", "backward_diff"])
def test_sampling_agrees_with_python_control(control, method):
    system = random_system(np.random.default_rng(1), 3, 2, is_sparse=True)
    assert_same(
        system.sample(0.1, method), sm.interop.to_control(system).sample(0.1, method or "zoh")
    )


def test_holding_the_input_keeps_the_states():
    system, times = sm.System([[-2, 1], [1, -2]], [1, 0], [1, 0], E=np.diag([4, 9])), np.arange(3)
    runs = [
        sm.simulate(x, times, [1, 1, 1], initial_state=[20, 5]) for x in (system, system.sample(1))
    ]
    assert runs[1].outputs == pytest.approx(runs[0].outputs)


@pytest.mark.parametrize("system", [sm.gallery.stokes(30), sm.gallery.heat_2d(50)])
def test_a_large_system_is_sampled_sparsely_and_can_be_reduced(system):
    with pytest.warns(sm.SparsemorWarning, match="method 'tustin' was used"):
        sampled = system.sample(0.01)
    result, exact = sm.reduce(sampled), sm.frequency_response(system, 200 * np.tan(GRID / 200))
    assert sampled.A.nnz < 2 * system.A.nnz and not len(result.unstable_poles)
    errors = np.linalg.norm(sm.frequency_response(result, GRID) - exact, 2, axis=(1, 2))
    assert errors.max() <= result.error_bound


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda G: G + np.ones((2, 2)), "Cannot add"),
        (lambda G: np.ones((2, 2)) * G, "Cannot put in series"),
        (lambda G: G * G.sample(1), "sampling time"),
        (lambda G: G + "a", "Expected a System"),
        (lambda G: G[0], "outputs and then its inputs"),
        (lambda G: G[0, "u"], "not one of"),
        (lambda G: G.feedback(1, 0), "sign"),
        (lambda G: sm.connect([G], "u", "y"), "needs names"),
        (lambda G: sm.connect([G.with_names("u", "y")], "r", "y"), "input named 'r'"),
        (lambda G: sm.connect(["e = r - 2*y"], "r", "e"), "not a sum"),
        (lambda G: sm.connect(["e = r + 1"], "r", "e"), "not a sum"),
        (lambda G: sm.connect(["e = r * y"], "r", "e"), "not a sum"),
    ],
)
def test_bad_connections_are_named(action, cause):
    with pytest.raises(sm.InputError, match=cause):
        action(sm.System([[-1]], [1], [1]))
