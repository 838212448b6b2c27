"""Foster and Cauer networks, and parameters that vary in time."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import sparsemor as sm
from sparsemor.cli.entry import main

TIMES = np.linspace(0, 2, 21)


def ladder(R, C):
    steps = sp.eye_array(len(R)) - sp.eye_array(len(R), k=1)
    port = np.eye(len(R))[0]
    return sm.System(-steps.T @ sp.diags_array(1 / R) @ steps, port, port, E=sp.diags_array(C))


@pytest.mark.parametrize("last", [2.0, np.inf])
def test_a_ladder_is_recovered(last):
    R, C = np.array([0.01, 0.3, 0.1, 1, last]), np.geomspace(1e-4, 1e3, 5)
    found, grid = sm.analysis.cauer(system := ladder(R, C)), np.geomspace(1e-4, 1e6, 9)
    assert found.resistances == pytest.approx(R) and found.capacitances == pytest.approx(C)
    exact = sm.frequency_response(system + 0.5, grid).ravel()
    for form in sm.analysis.foster, sm.analysis.cauer:
        assert form(system + 0.5).impedance(grid) == pytest.approx(exact)


@pytest.mark.parametrize("form", ["foster", "cauer"])
def test_the_netlist_in_ngspice(form, need, tmp_path):
    system = ladder(np.full(200, 0.01), np.geomspace(1e-3, 1, 200))
    sm.save(model := str(tmp_path / "sink.npz"), system)
    options = ["-o", str(tmp_path / "rom.npz"), f"--{form}", str(tmp_path / "zth.cir")]
    assert main(["reduce", model, *options]) == 0
    result, text = sm.load_result(tmp_path / "rom.npz"), (tmp_path / "zth.cir").read_text()
    assert {line[0] for line in text.splitlines()} == set("*.RC")
    sm.save(tmp_path / "zth.csv", network := getattr(sm.analysis, form)(result))
    table = np.loadtxt(tmp_path / "zth.csv", delimiter=",", skiprows=1)
    assert (table > 0).all() and np.array_equal(table[:, 2], network.time_constants)
    need(shutil.which("ngspice"), "ngspice")
    deck = "t\n.include zth.cir\nX1 j 0 rom\nI1 0 j ac 1\n"
    deck += ".control\nac dec 2 1m 1k\nwrdata z.txt v(j)\nquit\n.endc\n.end\n"
    subprocess.run(["ngspice", "-b"], input=deck, text=True, cwd=tmp_path, capture_output=True)
    hertz, real, imaginary = np.loadtxt(tmp_path / "z.txt").T
    exact = sm.frequency_response(system, 2 * np.pi * hertz).ravel()
    assert np.abs(real + 1j * imaginary - exact).max() <= result.error_bound


def test_what_no_network_can_hold():
    transfer = sm.System(np.diag([-1.0, -2]), [1, 1], [1, -1])
    with pytest.warns(sm.SparsemorWarning, match="negative elements"):
        assert sm.analysis.foster(transfer).resistances == pytest.approx([-0.5, 1])
    with pytest.raises(sm.InputError, match="No Cauer ladder"):
        sm.analysis.cauer(transfer)
    with pytest.raises(sm.InputError, match="complex or an unstable pole"):
        sm.analysis.foster(sm.System([[-1, 2], [-2, -1]], [1, 0], [1, 0]))


def cooled(size):
    system, fins = ladder(np.full(size, 1 / size), np.full(size, 1 / size)), np.arange(size) > 9
    film = -sp.diags_array(fins / size)
    return sm.ParametricSystem(system, {"h": sm.Parameter(1, 50, A=film)}), film


def fan(t):
    return 1 + 49 * np.minimum(t, 1)


def integrated(family, film):
    system = family.system

    def jacobian(t, x):
        return system.n * (system.A + fan(t) * film)

    def rates(t, x):
        return jacobian(t, x) @ x + system.n * system.B[:, 0]

    options = {"jac": jacobian, "rtol": 1e-9, "atol": 1e-11}
    return solve_ivp(rates, (0, 2), np.zeros(system.n), "Radau", TIMES, **options).y[0]


@pytest.mark.parametrize("size", [30, 300])
def test_a_fan_that_speeds_up(size):
    family, film = cooled(size)
    exact, result = integrated(family, film), sm.reduce(family, rtol=1e-5)
    for model, tolerance in (family, 1e-6), (result, 1e-4):
        run = sm.simulate(model, TIMES, lambda t: 1, parameters={"h": fan})
        assert np.abs(run.outputs[:, 0] - exact).max() < tolerance * exact.max()
    fixed = sm.simulate(result, TIMES, np.ones(21), parameters={"h": 7}).outputs
    assert fixed == pytest.approx(sm.step_response(result.at(h=7), TIMES).outputs, abs=1e-6)
    with pytest.raises(sm.InputError, match="outside its range"):
        sm.simulate(result, TIMES, np.ones(21), parameters={"h": 100 * TIMES})


def test_an_algebraic_unknown_and_discrete_time():
    terms = {"g": sm.Parameter(1, 3, A=[[0, 0], [0, -1]])}
    system = sm.System([[-1, 0], [1, 0]], [0, 1], [0, 1], E=[[1, 0], [0, 0]])
    options = {"parameters": {"g": 1 + TIMES}, "initial_state": [1, 0]}
    run = sm.simulate(sm.ParametricSystem(system, terms), TIMES, np.ones(21), **options)
    assert run.outputs[:, 0] == pytest.approx((1 + np.exp(-TIMES)) / (1 + TIMES))
    family = sm.ParametricSystem(
        sm.System([[0]], [0], [1], dt=1), {"g": sm.Parameter(1, 3, A=[[1]])}
    )
    run = sm.simulate(family, range(3), np.zeros(3), parameters={"g": [2, 3, 1]}, initial_state=[1])
    assert run.outputs.ravel().tolist() == [1, 2, 6]


def test_the_parameters_of_an_fmu_are_tunable(need, tmp_path):
    need("fmpy")
    from fmpy import simulate_fmu, validation

    family, film = cooled(30)
    sm.save(path := str(tmp_path / "sink.fmu"), sm.reduce(family, rtol=1e-5))
    assert not validation.validate_fmu(path)
    times = np.linspace(0, 2, 2001)
    signals = np.rec.fromarrays([times, np.ones(2001), fan(times + 5e-4)], names="time,u1,h")
    run = simulate_fmu(
        path, stop_time=2, input=signals, output_interval=1e-3, fmi_type="CoSimulation"
    )
    exact = integrated(family, film)
    assert np.abs(np.interp(TIMES, run["time"], run["y1"]) - exact).max() < 1e-3 * exact.max()
