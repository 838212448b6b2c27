"""Time responses from the given matrices."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor.analysis.transient import integration
from tests import oracles
from tests.bounds.simplified import line, unit
from tests.bounds.test_simplifications import flux_through_a_penalty


@pytest.fixture
def sparse(monkeypatch):
    monkeypatch.setattr(integration, "DENSE_STATES", 0)
    monkeypatch.setattr(integration, "_DENSE_FALLBACK", 0)


def ringing_rod(n, alpha=0.02):
    """The system, and its step response as a sum over the modes."""
    K = line(n, last=1.0) * 1e6 * n * n / 2.47
    M, tip = sp.eye_array(n), unit(n, -1)
    squares, shapes = la.eigh(K.toarray())
    decay = (alpha + 1e-8 * squares) / 2
    own = np.sqrt(squares - decay**2 + 0j)

    def exact(times):
        t = np.asarray(times)[:, None]
        waves = sum(
            (1 - s * decay / (1j * own)) * np.exp((-decay - s * 1j * own) * t) for s in (1, -1)
        )
        return (1 - waves.real / 2) @ (shapes[-1] ** 2 / squares)

    return sm.System.second_order(M, alpha * M + 1e-8 * K, K, tip, tip.T), exact


def test_a_rod_that_rings_between_the_times(monkeypatch):
    monkeypatch.setattr(integration, "DENSE_STATES", 100)
    (system, exact), times = ringing_rod(150), np.linspace(0, 10, 11)
    found = sm.step_response(system, times).outputs[:, 0]
    assert np.abs(found - exact(times)).max() < 1e-5 * exact(times).max()


def test_ringing_that_no_step_resolves_is_warned_of(sparse):
    with pytest.warns(sm.SparsemorWarning, match=r"A mode at 99\d rad/s rings"):
        sm.step_response(ringing_rod(150)[0], np.linspace(0, 10, 11))


def test_ringing_that_has_died_away_needs_no_warning(sparse):
    (system, exact), times = ringing_rod(150, alpha=60), np.linspace(0, 10, 11)
    found = sm.step_response(system, times).outputs[:, 0]
    assert np.abs(found - exact(times)).max() < 1e-5 * exact(times).max()


@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_no_output_precedes_its_input(path, request):
    """One farad across a source, beside one ohm and one farad in series."""
    if path == "sparse":
        request.getfixturevalue("sparse")
    A = np.array([[-1.0, 1, -1], [1, -1, 0], [1, 0, 0]])
    system = sm.System(A, [0, 0, -1], [0, 0, 1], E=np.diag([1.0, 1, 0]))
    found = sm.simulate(system, [0, 1, 1.001, 2, 3], [0, 0, 1, 1, 1]).outputs[:, 0]
    charging = 1000 * -np.expm1(-0.001) * np.exp(-np.array([0, 0.999, 1.999]))
    assert not found[:2].any()
    assert found[2:] == pytest.approx(-charging - [1000, 0, 0], rel=1e-5)


@pytest.mark.parametrize("path", ["dense", "sparse"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("index", [0, 1, 2, 3])
def test_an_initial_state_starts_from_its_consistent_part(index, discrete, path, request):
    if path == "sparse":
        request.getfixturevalue("sparse")
    rng = np.random.default_rng(index)
    known = oracles.structured(rng, index, discrete=discrete)
    system, times = known.system, np.arange(8.0) * (1 if discrete else 0.1)
    start = rng.standard_normal(system.n)
    before = start.copy()
    run = sm.simulate(system, times, np.zeros((8, 2)), initial_state=start, states=True)
    V = la.svd(known.projectors[1])[0][:, : len(known.A)]
    step = known.A if discrete else la.expm(0.1 * known.A)
    expected = [
        V @ np.linalg.matrix_power(step, k) @ V.T @ known.projectors[1] @ start for k in range(8)
    ]
    assert np.abs(run.states - expected).max() < 1e-5 * np.abs(expected).max()
    assert np.array_equal(start, before)


def test_an_initial_state_of_the_wrong_size_is_named():
    with pytest.raises(sm.InputError, match=r"initial_state has shape \(3,\).* 16 states"):
        sm.simulate(gallery.heat_2d(4), [0, 1], [0, 0], initial_state=[1, 2, 3])


@pytest.mark.parametrize("k", [8, 40])
def test_the_heat_that_leaves_through_a_penalty(k):
    run = sm.step_response(flux_through_a_penalty(1e30, k), np.linspace(0, 10, 21))
    assert run.outputs[0, 1] == 0 and run.outputs[-1, 1] == pytest.approx(1, rel=1e-5)


def test_a_reduced_model_that_rings_and_has_a_polynomial_part():
    A = la.block_diag([[-1e-2, 1e5], [-1e5, -1e-2]], np.eye(3))
    system = sm.System(
        A, [1e5, 0, 0, 0, 1], [0, 1, 1, 0, 1], E=la.block_diag(np.eye(2), np.eye(3, k=1))
    )
    times = np.linspace(0, 5, 6)
    expected = (1e5 * np.expm1((-1e-2 - 1e5j) * times) / (-1e-2 - 1e5j)).imag - 1
    assert sm.step_response(system, times).outputs[:, 0] == pytest.approx(expected, abs=1e-8)
