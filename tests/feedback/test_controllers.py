"""H∞, loop-shaping and LQG controllers and their margins, against SciPy and python-control."""

import json

import numpy as np
import pytest
import scipy.linalg as la

import sparsemor as sm
from sparsemor.cli.entry import main
from tests.feedback.problems import by_scipy, closed_loop_norms, least_gamma, mixed_sensitivity
from tests.reduction.test_transients import plate

pytestmark = pytest.mark.filterwarnings("ignore:The controller has poor margins")
GRID, ONE = np.append(0, np.geomspace(1e-2, 1e4, 120)), np.eye(1)


def small_plant(seed):
    random = np.random.default_rng(seed)
    n = 2 + seed % 5
    A, B, C = (random.standard_normal(shape) for shape in ((n, n), (n, 1), (1, n)))
    return sm.System(A - np.eye(n) * (seed % 2), B, C)


def largest_real_part(plant, controller):
    loop = plant.feedback(controller)
    poles = la.eigvals(sm.interop.to_scipy(loop).A)
    return (np.log(np.abs(poles)) if plant.dt else poles.real).max()


@pytest.mark.parametrize("seed", range(6))
def test_gamma_is_within_a_percent_of_the_optimum(seed):
    plant = small_plant(seed)
    least, problem = least_gamma(plant.A, plant.B, plant.C), mixed_sensitivity(plant)
    for own in problem, problem.sample(0.05, "tustin"):
        design = sm.hinf(own)
        assert least * (1 - 2e-4) <= design.gamma <= 1.01 * least
        assert closed_loop_norms(own, design.controller, GRID).max() <= design.gamma
        assert largest_real_part(own[2, 2], design.controller) < 0


def test_a_filter_makes_a_large_improper_plant_proper():
    derivative = sm.System(np.eye(2), [0, -1], [1, 0], E=[[0, 1], [0, 0]])
    plant = (plate(10)[0][0, 0] + 1e-3 * derivative) * sm.System([[-50]], [50], [1])
    design = sm.hinf(problem := mixed_sensitivity(plant))
    assert design.report["surrogate_order"] < 30
    assert closed_loop_norms(problem, design.controller, GRID).max() <= design.gamma


@pytest.mark.parametrize("growth", [0, 35])
def test_the_certificate_covers_the_full_plant(growth, monkeypatch):
    plant = plate(14, growth=growth)[0][0, 0]
    problem = mixed_sensitivity(plant)
    design = sm.hinf(problem)
    assert design.controller.n < design.report["surrogate_order"] < 30
    assert design.gamma <= 1.01 * design.report["optimum"]
    monkeypatch.setattr("sparsemor.feedback.certified._FIRST", 3e-2)
    monkeypatch.setattr("sparsemor.feedback.certified._TRIES", 1)
    assert closed_loop_norms(problem, design.controller, GRID[::3]).max() <= design.gamma
    assert largest_real_part(plant, design.controller) < 0
    if growth:
        monkeypatch.setattr("sparsemor.feedback.certified._FIRST", 0.5)
        with pytest.raises(sm.ToleranceError, match="too far for this controller"):
            sm.hinf(problem)
    else:
        with pytest.warns(sm.SparsemorWarning, match="misses rtol"):
            rough = sm.hinf(problem, rtol=1e-4)
        peak = closed_loop_norms(problem, rough.controller, GRID[::3]).max()
        assert 1.0002 * rough.report["optimum"] < peak <= rough.gamma


def test_a_slow_weight_stays_out_of_the_reduction():
    parts = [sm.gallery.heat_2d(12).with_names("u", "y"), "e = r - y"]
    parts += [sm.System([[-1e3]], [1], [-90], 0.1).with_names("u", "z2")]
    gammas = []
    for pole in -1e-2, -1e-5:
        weight = sm.System([[pole]], [1], [10], 0.5).with_names("e", "z1")
        design = sm.hinf(problem := sm.connect([*parts, weight], ["r", "u"], ["z1", "z2", "e"]))
        peak = closed_loop_norms(problem, design.controller, np.geomspace(1e-5, 1e4, 28)).max()
        assert peak <= design.gamma <= 1.01 * design.report["optimum"]
        gammas.append(design.gamma)
    assert gammas[1] == pytest.approx(gammas[0], rel=0.01)


def test_badly_scaled_states_and_a_pole_at_minus_one():
    plant, units = small_plant(4), 10.0 ** np.array([[4], [-4], [0], [3], [-2], [1]])
    scaled = sm.System(plant.A * units / units.T, plant.B * units, plant.C / units.T)
    gammas = [sm.hinf(mixed_sensitivity(own)).gamma for own in (plant, scaled)]
    assert gammas[1] == pytest.approx(gammas[0], rel=0.01)
    ringing = sm.System([[-1]], [1], [1], dt=1)
    for design in sm.loop_shaping(ringing), sm.hinf(mixed_sensitivity(ringing)):
        assert largest_real_part(ringing, design.controller) < 0


def test_loop_shaping():
    plant, weight = plate(10, growth=35)[0][0, 0], sm.System([[0]], [1], [20], 5)
    design, shaped = sm.loop_shaping(plant, before=weight), sm.interop.to_scipy(plant * weight)
    X = la.solve_continuous_are(shaped.A, shaped.B, shaped.C.T @ shaped.C, ONE)
    Y = la.solve_continuous_are(shaped.A.T, shaped.C.T, shaped.B @ shaped.B.T, ONE)
    least = np.sqrt(1 + la.eigvals(X @ Y).real.max())
    assert least <= design.gamma <= 1.1 * least and largest_real_part(plant, design.controller) < 0
    G, K, W = (
        sm.frequency_response(x, GRID[1:]).ravel() for x in (plant, design.controller, weight)
    )
    assert (
        np.hypot(1, abs(G * W)) * np.hypot(1, abs(K / W)) / abs(1 + G * K)
    ).max() <= design.gamma


@pytest.mark.parametrize("dt", [None, 0.01])
def test_lqg_is_the_regulator_after_the_filter(dt):
    plant = plate(10, growth=35)[0]
    plant = plant.sample(dt) if dt else plant
    A, B, C = (getattr(sm.interop.to_scipy(plant), name) for name in "ABC")
    K = by_scipy(A, B, np.diag([2.0, 1]) @ C, 0.1 * ONE, dt)
    L = by_scipy(A.T, C.T, 3 * B.T, 0.5 * np.eye(2), dt).T
    exact = sm.frequency_response(sm.System(A - B @ K - L @ C, L, K, dt=dt), GRID[:80])
    design = sm.lqg(plant, [4, 1], 0.1, input_noise=9, output_noise=0.5, rtol=1e-9)
    found = sm.frequency_response(design.controller, GRID[:80])
    assert np.abs(found - exact).max() < 1e-3 * np.abs(exact).max() and design.gamma is None
    assert sm.lqg(plant).controller.n < 5


@pytest.mark.parametrize("seed", range(4))
def test_margins_agree_with_python_control(seed, need):
    need("control")
    import control

    plant = small_plant(seed)
    design = sm.lqg(plant, R=0.1, rtol=1e-12)
    loop, found = sm.interop.to_control(design.controller * plant), design.margins
    gains, phases = control.stability_margins(loop, returnall=True)[:2]
    assert found.phase == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-5)
    assert found.gain == pytest.approx(np.maximum(gains, 1 / gains).min(initial=np.inf), rel=1e-5)
    S = 1 / (1 + loop(1j * np.append(0, np.geomspace(1e-3, 1e3, 20000))))
    assert found.disk == pytest.approx(1 / np.abs(S - 0.5).max(), rel=1e-3)


def test_the_gain_margin_of_a_full_loop_is_where_it_turns_unstable():
    plant = plate(10, growth=50)[0][0, 0]
    with pytest.warns(sm.SparsemorWarning, match="poor margins"):
        result = sm.reduce(plant, method="lqg")
    for limit, inwards in zip(result.margins.gain_range, (1.01, 0.99), strict=True):
        inside, outside = (limit * factor * result.controller for factor in (inwards, 1 / inwards))
        assert largest_real_part(plant, inside) < 0 < largest_real_part(plant, outside)
    regulator = sm.lqr(plant).margins
    assert regulator.phase >= 60 and regulator.gain_range[0] <= 0.501


def test_the_command_line(tmp_path, capsys):
    sm.save(model := str(tmp_path / "plant.npz"), mixed_sensitivity(small_plant(1)))
    files = ["-o", str(tmp_path / "K.npz"), "--report", str(tmp_path / "run.json")]
    assert main(["hinf", model, *files, "--controls", "1", "--plot", str(tmp_path / "L.png")]) == 0
    report = json.loads((tmp_path / "run.json").read_text())
    assert sm.load(tmp_path / "K.npz").n == report["order"] and "margins" in capsys.readouterr().out
    assert main(["lqg", model, *files, "--R", "2", "--output-noise", "1,2,3"]) == 0
    assert main(["loop-shaping", model, *files, "--before", "2"]) == 0


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda G: G, "must be fewer"),
        (lambda G: mixed_sensitivity(G, control=0), "no direct weight"),
        (lambda G: mixed_sensitivity(G, noise=0), "has no noise"),
    ],
)
def test_a_problem_that_is_not_regular_is_named(problem, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.hinf(problem(small_plant(1)))
