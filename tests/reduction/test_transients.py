"""Initial states and horizons, against the matrix exponential."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

import sparsemor as sm
from sparsemor.cli.entry import main
from tests.reduction.transients import exact, free_response_ratio, horizon_ratio, seeded

TIMES = np.linspace(0, 0.2, 41)


def tridiagonal(n, *entries):
    return sp.diags_array(np.array(entries, float), offsets=[-1, 0, 1], shape=(n, n))


def plate(size=30, speed=10.0, growth=0.0):
    """Convection and diffusion on the unit square, and a hot spot beside the sensors."""
    t, identity = np.arange(1, size + 1) / (size + 1), sp.eye_array(size)
    line = tridiagonal(size, 1, -2, 1) * (size + 1) ** 2
    line -= speed * sp.diags_array(t) @ tridiagonal(size, -1, 0, 1) * (size + 1) / 2
    A = sp.kron(identity, line) + sp.kron(line, identity) + growth * sp.eye_array(size**2)
    x, y = np.tile(t, size), np.repeat(t, size)
    strips = 1.0 * np.array([(x > a) & (x <= b) for a, b in ((0.1, 0.3), (0.7, 0.8), (0.8, 0.9))])
    return sm.System(A, strips[0], strips[1:]), np.exp(-((x - 0.75) ** 2 + (y - 0.8) ** 2) / 0.01)


def free(result, x0, times=TIMES, **options):
    rest = np.zeros((len(times), result.model.m))
    return sm.simulate(result, times, rest, initial_state=x0, **options)


@pytest.mark.parametrize("seed", range(6))
def test_seeded_responses_are_within_their_bounds(seed):
    for ratio, relative in free_response_ratio(seed), horizon_ratio(seed):
        assert ratio <= 1 and relative < 1e-2


def test_a_start_from_a_field(tmp_path):
    system, x0 = plate()
    fields = expm_multiply(system.A, x0, 0, 0.2, 41)
    y, result = fields @ system.C.T, sm.reduce(system, initial_states=x0, output_weights=[1, 2])
    run = free(result, 3 * x0, states=True)
    assert np.abs(run.outputs / 3 - y).max() < 2e-4 * y.max() and result.order < 20
    assert np.abs(result.lift(run.states, run.inputs) @ system.C.T - run.outputs).max() < 1e-9
    assert result.model.m == 1 and sm.verify(system, result).outcome == "holds"
    rough = result.truncate(rtol=1e-2)
    assert rough.order < result.order
    assert np.abs(free(rough, x0).outputs - y).max() < 2e-2 * y.max()
    sm.save(tmp_path / "rom.npz", result)
    stored = sm.load_result(tmp_path / "rom.npz")
    start = stored.reduced_initial_states
    again = sm.simulate(stored.model, TIMES, 0 * TIMES, initial_state=3 * start)
    assert np.allclose(again.outputs, run.outputs)
    with pytest.raises(sm.InputError, match="cannot map a state"):
        free(stored, x0)
    weighed = sm.reduce(system, initial_states=x0, output_weights=[1e-3, 1e-3])
    error = la.norm(free(weighed, x0).outputs - y) / np.sqrt(41)
    assert error <= weighed.initial_state_bounds[0] < 1e-3 * y.max()
    with pytest.warns(sm.SparsemorWarning, match="no combination of the initial_states"):
        result.project(x0 + 1)
    with pytest.warns(sm.SparsemorWarning, match="not made for that initial state"):
        guess = free(sm.reduce(system, rtol=1e-6), x0).outputs
    assert np.abs(guess - y)[1:].max() < 0.01 * y.max()


@pytest.mark.parametrize("velocity", [0, 1])
def test_a_structure_rings_down(velocity):
    K = 100 * tridiagonal(60, -1, 2, -1)
    system = sm.System.second_order(sp.eye_array(60), 0.05 * K, K, np.eye(60)[9], np.eye(60)[30])
    x0, times = np.append(np.sin(np.arange(60) / 20), np.full(60, velocity)), 100 * TIMES
    result = sm.reduce(system, initial_states=x0, method=None if velocity else "second-order")
    errors = free(result, x0, times).outputs - exact(system, times, x0=x0)
    assert la.norm(errors) / np.sqrt(41) <= result.initial_state_bounds[0] < 1e-2
    assert velocity or result.second_order.B.shape[1] == 1


@pytest.mark.filterwarnings("ignore:The model is marginally")
@pytest.mark.parametrize("dt", [None, 0.005])
def test_a_conserved_quantity_that_no_input_reaches_is_kept(dt):
    steps = sp.eye_array(39, 40) - sp.eye_array(39, 40, k=1)
    system = sm.System(-100 * steps.T @ steps, steps.toarray()[3], np.eye(40)[0])
    x0 = np.linspace(1, 2, 40)
    y, result = (
        exact(system, TIMES, x0=x0),
        sm.reduce(system.sample(dt) if dt else system, initial_states=x0),
    )
    assert np.abs(free(result, x0).outputs - y).max() < 1e-3
    assert result.lift(result.project(x0)) @ system.C.T == pytest.approx(y[0], rel=1e-3)


def test_many_unstable_poles_on_a_horizon(tmp_path):
    """The Kuramoto–Sivashinsky equation at rest has 47 of them."""
    n, times = 900, np.linspace(0, 10, 51)
    L, x = tridiagonal(n, 1, -2, 1) * ((n + 1) / 150) ** 2, np.arange(1, n + 1) * 150 / (n + 1)
    system = sm.System(-L - L @ L, np.exp(-((x - 60) ** 2)), np.exp(-((x - 65) ** 2)))
    result = sm.reduce(system, horizon=10)
    values, X = la.eigh(system.A.toarray())
    y = (np.expm1(np.outer(times, values)) / values) @ ((system.C @ X)[0] * (X.T @ system.B)[:, 0])
    error = la.norm(sm.step_response(result, times).outputs[:, 0] - y)
    assert error <= result.error_bound * np.sqrt(51) < 1e-2 * la.norm(y) and result.order < 20
    sm.save(tmp_path / "rom.mat", result.truncate(rtol=1e-2))
    stored = sm.load_result(tmp_path / "rom.mat")
    assert stored.horizon == 10 and sm.verify(system, stored).outcome == "holds"
    with pytest.warns(sm.SparsemorWarning, match="more than the horizon"):
        sm.step_response(stored, [0, 11])


def test_a_horizon_that_ends_before_the_heat_arrives():
    rod = sm.System(500**2 * tridiagonal(500, 1, -2, 1), np.eye(500)[50], np.eye(500)[400])
    with pytest.warns(sm.SparsemorWarning, match="hardly responds"):
        assert sm.reduce(rod, horizon=0.003).error_bound < 1e-9


def test_a_pole_beside_the_shift_does_not_loosen_the_tolerance():
    system = seeded(2)[0]
    slowest = la.eigvals(system.A).real.max()
    system = sm.System(system.A + (1 - 1e-7 - slowest) * np.eye(system.n), system.B, system.C)
    y = exact(system, 5 * TIMES, np.ones((41, system.m)))
    run = sm.simulate(sm.reduce(system, horizon=1.0), 5 * TIMES, np.ones((41, system.m)))
    assert np.abs(run.outputs - y).max() < 1e-3 * np.abs(y).max()


@pytest.mark.parametrize("dt", [None, 0.005])
def test_a_start_on_a_horizon(dt):
    system, x0 = plate(12, growth=80)
    result = sm.reduce(system.sample(dt) if dt else system, horizon=0.2, initial_states=x0)
    y = exact(system, TIMES, x0=x0)
    error = la.norm(free(result, x0).outputs - y) / np.sqrt(41)
    assert error <= result.initial_state_bounds[0] < 1e-2 * y.max()


def test_the_command_line(tmp_path, capsys):
    system, x0 = plate(8)
    sm.save(model := str(tmp_path / "plate.npz"), system)
    np.save(start := str(tmp_path / "x0.npy"), x0)
    options = [
        "--initial-states",
        start,
        "--horizon",
        "0.2",
        "-o",
        rom := str(tmp_path / "rom.mtx"),
    ]
    assert main(["reduce", model, *options]) == 0 == main(["verify", model, rom])
    assert "RMS error at most" in capsys.readouterr().out
    assert sm.load_result(rom).reduced_initial_states.shape[1] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"horizon": -1}, "horizon"),
        ({"horizon": 1, "band": (0, 1)}, "band does not apply"),
        ({"horizon": 1, "method": "passive"}, "does not apply"),
        ({"initial_states": [1, 2]}, "initial_states has"),
        ({"initial_states": [0]}, "column of zeros"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.reduce(sm.System([[-1]], [1], [1]), **options)
