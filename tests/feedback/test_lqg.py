"""LQG balanced truncation: its values, its bound on the gap, and its controller."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor.cli import main
from tests import oracles
from tests.feedback.plants import (
    closed_loop,
    dense_regulator,
    random_plant,
    with_modes,
    worst_pole,
)

pytestmark = pytest.mark.filterwarnings("ignore:The controller has poor margins")


def graph_distance(system, model, frequencies):
    """The largest sine of the angle between the graphs of both responses."""
    sines = []
    for point in oracles.boundary(system, frequencies):
        graphs = [np.vstack([oracles.response(s, point), np.eye(s.m)]) for s in (system, model)]
        first, second = (la.qr(graph, mode="economic")[0] for graph in graphs)
        sines.append(la.norm(first - second @ (second.conj().T @ first), 2))
    return max(sines)


@given(seed=st.integers(0, 10**6), index=st.integers(0, 2), discrete=st.booleans())
def test_values_bound_and_controller(seed, index, discrete):
    system, (A, B, C, D), _ = random_plant(np.random.default_rng(seed), index, discrete, 14)
    result = sm.reduce(system, method="lqg", tol=0.05)
    X = dense_regulator(A, B, C, D, np.eye(3), np.eye(2), discrete)[1]
    Y = dense_regulator(A.T, C.T, B.T, D.T, np.eye(2), np.eye(3), discrete)[1]
    values = la.svdvals(oracles.root(X).T @ oracles.root(Y))
    found = result.characteristic_values
    bounded = [np.pad(v / np.hypot(1, v), (0, 14 - len(v))) for v in (values, found)]
    assert np.abs(np.subtract(*bounded)).max() <= result.report["bound_terms"]["surrogate"] + 1e-7
    frequencies = np.linspace(0, 2 * np.pi, 60) if discrete else np.geomspace(1e-2, 1e2, 60)
    assert graph_distance(system, result.model, frequencies) <= result.error_bound <= 0.05
    assert sum(result.report["bound_terms"].values()) == pytest.approx(result.error_bound)
    finite = sm.System(A, B, C, D, dt=system.dt)
    assert worst_pole(*closed_loop(finite, result.controller), discrete) < 0


def unstable_heat(points=28):
    heat = sm.gallery.heat_2d(points)
    return sm.System(heat.A + 30 * heat.E, heat.B, 50 * heat.C, input_names=["u"])


def test_a_sparse_unstable_model():
    system = unstable_heat()
    result = sm.reduce(system, method="lqg", rtol=1e-4)
    assert result.report["gramians"] == "adi" and result.order < 10
    assert worst_pole(*closed_loop(system, result.controller)) < 0 < worst_pole(system.A, system.E)
    assert "not G − G_r" in repr(result) and result.report["bound_norm"] == "gap"
    assert result.controller.output_names == ("u",)
    projected = result.left.T @ (system.A @ result.right)
    assert la.norm(projected - result.model.A) < 1e-8 * la.norm(projected)
    verification = sm.verify(system, result)
    assert verification.outcome == "holds" and "chordal" in repr(verification)
    assert verification.error == pytest.approx(
        graph_distance(system, result.model, [verification.frequency]), rel=1e-4
    )
    wrong = replace(result, model=result.truncate(2).model)
    assert sm.verify(system, wrong).outcome == "broken"
    with pytest.raises(sm.NumericalError, match="order 0 is not found to stabilise"):
        result.truncate(0)


def test_weights_act_as_those_of_lqr():
    system = unstable_heat(8)
    result = sm.reduce(system, method="lqg", rtol=1e-9, input_weights=[3], output_weights=[0.5])
    K, L = sm.lqr(system, 0.25, 1 / 9).K, sm.lqe(system, 9, 4).L
    A = oracles.full(system.A) - system.B @ K - L @ system.C
    wanted = oracles.response(sm.System(A, L, K), 5j)
    assert oracles.response(result.controller, 5j) == pytest.approx(wanted, rel=1e-6)
    assert sm.verify(system, result).within_bound


@pytest.mark.parametrize("points", [8, 28])
@pytest.mark.parametrize(
    ("pole", "B", "C", "message"),
    [(2, 0, 1, "no input"), (2, 1, 0, "no output"), (2, 0, 0, "no input"), (0, 1, 0, "no output")],
)
def test_a_hidden_unstable_pole_is_refused(points, pole, B, C, message):
    with pytest.raises(sm.UnstableError, match=f"{message} .* pole at {pole}"):
        sm.reduce(with_modes(sm.gallery.heat_2d(points), pole, B, C), method="lqg")


def test_what_does_not_combine():
    with pytest.raises(sm.InputError, match="band"):
        sm.reduce(unstable_heat(8), method="lqg", band=(0, 1))
    with pytest.raises(sm.InputError, match="improper"):
        sm.reduce(sm.gallery.rlc_network(6), method="lqg")


@pytest.mark.parametrize("name", ["rom.mat", "rom.npz", "rom.h5", "rom.mtx"])
def test_the_command_line_stores_the_controller(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sm.save("model.mat", unstable_heat(8))
    command = f"reduce model.mat -o {name} --method lqg --controller c.npz --plot rom.png -q"
    assert main(command.split()) == 0 and "gap bound" in capsys.readouterr().out
    stored, result = sm.load_result(name), sm.reduce(unstable_heat(8), method="lqg")
    assert stored.bound_norm == "gap" and stored.error_bound == pytest.approx(result.error_bound)
    assert np.isnan(stored.channel_bounds).all()
    for controller in (stored.controller, sm.load("c.npz")):
        assert oracles.errors(controller, result.controller).max() < 1e-8
    assert main(f"verify model.mat {name}".split()) == 0 and "chordal" in capsys.readouterr().out


def test_the_unstable_flow_gets_a_small_controller(models):
    system = sm.load(models / "flow" / "navier_stokes_re500.mat")
    result = sm.reduce(system, method="lqg")
    assert result.controller.n <= 80 and result.report["small_gain"] < 0.5
    assert graph_distance(system, result.model, [0, 1, 4.5587, 20]) <= result.error_bound


def test_stored_files_of_format_5_open():
    """Both are for x' = 3x + u, y = 4x, whose gains are K = 8 and L = 2."""
    folder = Path(__file__).parents[1] / "stored"
    regulator, result = (sm.load_result(folder / f"{n}_v5.npz") for n in ("regulator", "lqg"))
    assert regulator.K.item() == pytest.approx(8) == regulator.Z.item() ** 2
    assert result.bound_norm == "gap" and result.order == 1
    assert oracles.response(result.controller, 0.0).item() == pytest.approx(16 / 13, rel=1e-5)
