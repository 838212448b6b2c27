"""The steady state, passivity, H2-optimal models, and bases that give the model."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.analysis import is_passive
from tests import oracles
from tests.structures import beam, damped

pytestmark = pytest.mark.filterwarnings(
    "ignore:Using method", "ignore:The model is (un|marginally )stable"
)


def assert_steady(system, result):
    origin = float(system.dt is not None)
    exact = oracles.response(system, origin)
    assert la.norm(oracles.response(result.model, origin) - exact) <= 1e-8 * la.norm(exact)
    frequencies = np.geomspace(1e-2, 3 if system.dt else 1e5, 15)
    assert oracles.errors(system, result.model, frequencies).max() <= result.error_bound


@given(st.integers(0, 10**6), st.integers(0, 2), st.booleans(), st.sampled_from(["adi", "dense"]))
def test_the_steady_state_with_the_same_bound(seed, index, discrete, gramians):
    system = oracles.structured(np.random.default_rng(seed), index, discrete=discrete).system
    plain = sm.reduce(system, order=3, gramians=gramians)
    for result in (
        sm.reduce(system, order=3, gramians=gramians, match_dc=True),
        plain.truncate(3, match_dc=True),
    ):
        assert_steady(system, result)
        assert result.error_bound <= 1.02 * plain.error_bound


@pytest.mark.parametrize("method", ["bt", "cross", "hankel", "many-terminal", "passive"])
def test_the_steady_state_of_every_method(method):
    heat = gallery.convection_diffusion(30)
    system = sm.System(heat.A, heat.B, heat.B.T)
    result = sm.reduce(system, rtol=1e-2, match_dc=True, method=method)
    assert_steady(system, result)
    assert_steady(system, result.truncate(rtol=0.1))


def test_the_steady_state_beside_an_unstable_pole_and_in_the_states():
    heat = gallery.heat_2d(30)
    system = sm.System(heat.A + 25 * heat.E, heat.B, heat.C)
    result = sm.reduce(system, order=3, match_dc=True)
    assert_steady(system, result)
    states = result.lift(-la.solve(result.model.A, result.model.B)[:, 0], [1.0])
    assert system.C @ states == pytest.approx(oracles.response(system, 0.0)[0].real, rel=1e-5)


def test_a_violation_of_any_width_is_found():
    A = la.block_diag([[-1.0]], [[-1e-6, 1e3], [-1e3, -1e-6]])
    system = sm.System(A, [1, 1e-5, 0], [1, -1e-5, 0])
    found = is_passive(system)
    assert not found and found.bands[0] == pytest.approx([1e3, 1e3], rel=1e-7)
    assert oracles.response(system, 1j * found.frequencies[0]).real < 0
    with pytest.raises(sm.InputError, match=r"not passive.*ω = 1000"):
        sm.reduce(system, method="passive")


@pytest.mark.parametrize(
    ("numerator", "denominator", "dt", "passive"),
    [
        ([1], [1, 0], 0, True),
        ([-1], [1, 0], 0, False),
        ([1], [1, 0, 0], 0, False),
        ([1, 0], [1, 0, 4], 0, True),
        ([1], [1, -1], 0, False),
        ([1, 2, 2], [1, 1], 0, True),
        ([-1, 2, 2], [1, 1], 0, False),
        ([1, 0, 1], [1], 0, False),
        ([1, 0], [1, -0.5], 1, True),
        ([1], [1, -0.5], 1, False),
    ],
)
def test_textbook_cases(numerator, denominator, dt, passive):
    system = sm.rational.from_fractions([[numerator]], [[denominator]], dt)
    assert bool(is_passive(system)) == passive


@given(st.integers(0, 10**6), st.booleans())
def test_passive_models_of_port_hamiltonian_systems(seed, match_dc):
    rng = np.random.default_rng(seed)
    J, R, B = rng.normal(size=(16, 16)), rng.normal(size=(16, 3)), rng.normal(size=(16, 2))
    system = sm.System(
        J - J.T - R @ R.T - 0.01 * np.eye(16), B, B.T, E=np.diag(np.geomspace(1e-2, 1, 16))
    )
    result = sm.reduce(system, method="passive", rtol=0.3, match_dc=match_dc)
    frequencies = np.geomspace(1e-2, 1e5, 300)
    G = sm.frequency_response(result.model, frequencies)
    assert np.linalg.eigvalsh(G + G.conj().swapaxes(1, 2)).min() > -1e-10 and is_passive(
        result.model
    )
    assert oracles.errors(system, result.model, frequencies[::5]).max() <= result.error_bound


def test_an_improper_circuit_and_a_structure_stay_passive():
    M, K, B, _ = beam(40)
    for system in (gallery.rlc_network(30), damped(M, K, B, None, velocity_output=B.T, beta=1e-5)):
        result = sm.reduce(system, method="passive", rtol=1e-2)
        assert is_passive(system) and is_passive(result.model)
        assert sm.verify(system, result, np.geomspace(1, 1e13, 14)).outcome == "holds"


def h2_distance(system, model):
    (A, B, C, _), (Ar, Br, Cr, _) = map(sm.analysis.decomposition.standard_form, (system, model))
    A, B, C = la.block_diag(A, Ar), np.vstack([B, Br]), np.hstack([C, -Cr])
    P = (
        la.solve_discrete_lyapunov(A, B @ B.T)
        if system.dt
        else la.solve_continuous_lyapunov(A, -B @ B.T)
    )
    return np.sqrt(np.trace(C @ P @ C.T))


@pytest.mark.parametrize("discrete", [False, True])
def test_irka_interpolates_and_beats_truncation(discrete):
    system = oracles.structured(np.random.default_rng(3), 0, m=1, p=1, discrete=discrete).system
    result, plain = sm.reduce(system, order=3, method="irka"), sm.reduce(system, order=3)
    for found in (result, plain):
        assert found.h2_error == pytest.approx(h2_distance(system, found.model), rel=1e-4)
    assert result.h2_error < plain.h2_error and sm.verify(system, result).outcome == "holds"
    for pole in la.eigvals(result.model.A, result.model.E):
        point = 1 / pole if discrete else -pole
        gap = oracles.response(system, point) - oracles.response(result.model, point)
        assert abs(gap) < 1e-3 * result.error_bound


def assert_projects(system, result, rtol=1e-9):
    L, R = result.left, result.right
    small = sm.System(
        L.T @ (system.A @ R), (system.B.T @ L).T, system.C @ R, system.D, L.T @ (system.E @ R)
    )
    for s in (0, 1j, 1e3j):
        expected = oracles.response(result.model, s)
        assert la.norm(oracles.response(small, s) - expected) <= rtol * la.norm(expected)


@pytest.mark.parametrize("method", ["bt", "cross"])
@pytest.mark.parametrize("cells", [8, 30])
def test_the_bases_give_the_polynomial_part(method, cells):
    flow = gallery.stokes(cells)
    B = np.random.default_rng(0).normal(size=(flow.n, 2))
    result = sm.reduce(system := sm.System(flow.A, B, B.T, E=flow.E), method=method, rtol=1e-2)
    assert result.report["polynomial_degree"] == 1
    assert_projects(system, result)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_basis_of_the_side_with_many_terminals(discrete):
    heat = gallery.convection_diffusion(28)
    A = heat.E + 1e-4 * heat.A if discrete else heat.A
    system = sm.System(A, sp.eye_array(heat.n), heat.C, dt=float(discrete))
    assert sm.reduce(system, order=5).right is None
    assert_projects(system, sm.reduce(system, order=5, bases=True), 1e-6)


def test_lift_keeps_the_algebraic_states_of_many_inputs():
    rng = np.random.default_rng(0)
    A = sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(90, 90))
    system = sm.System(
        A, sp.eye_array(90), rng.normal(size=90), E=sp.diags_array(1.0 * (np.arange(90) < 5))
    )
    result, u = sm.reduce(system, rtol=1e-9), rng.normal(size=90)
    states = result.lift(-la.solve(result.model.A, result.model.B @ u), u)
    assert np.allclose(states, -la.solve(A.toarray(), u))


def test_partial_holds_the_factors(monkeypatch):
    monkeypatch.setattr("sparsemor.equations.adi.solver.MAX_STEPS", 2)
    with pytest.raises(sm.ConvergenceError) as caught:
        sm.reduce(gallery.heat_2d(10), gramians="adi")
    assert [Z.shape[0] for Z in caught.value.partial] == [100, 100]
