"""Poles at and near zero: where they are put, and from which frequency the bound then holds."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor.linalg import near_zero
from sparsemor.solvers.manager import SolverManager
from tests import oracles
from tests.bounds import near_zero as models
from tests.bounds.simplified import diagonal, plate, unit

pytestmark = pytest.mark.filterwarnings(
    "ignore:The model is (marginally |un)stable", "ignore:The model has a pole so slow"
)
HZ = 2 * np.pi


def assert_holds(system, result, rate, *more):
    frequencies = np.append(models.frequencies_of(result, rate), more)
    assert models.largest_error(system, result, frequencies) <= result.error_bound


def steps(result):
    return " ".join(entry["step"] for entry in result.report["simplifications"])


def net(leak=0.0, digits=17, side=12):
    K = models.grid(np.random.default_rng(1), side) + diagonal(leak * unit(side**2, 0)[:, 0])
    B = unit(side**2, 5, 100)
    return sm.System(-models.printed(K, digits), B, B.T)


def beam(compression=0.0, digits=17, elements=40, ports=(0, -2), alpha=2.0):
    M, K, geometric = models.free_beam(elements)
    K, B = models.printed(K - compression * geometric, digits), unit(M.shape[0], *ports)
    return sm.System.second_order(M, alpha * M + 2e-6 * K, K, B, B.T)


def truss(digits):
    M, K = models.free_truss(np.random.default_rng(0), 20)
    K, B = models.printed(K, digits), unit(M.shape[0], 1, -1)
    return sm.System.second_order(M, 0.1 * M + 1e-4 * K, K, B, B.T)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::sparsemor.SparsemorWarning")
def test_no_proved_bound_breaks_on_a_random_model(seed):
    assert "broken, proved" not in models.judge(2 * seed)[0]


def test_printed_digits_are_told_from_round_values():
    K = models.grid(np.random.default_rng(0), 9)
    assert near_zero.precision(models.printed(K, 9)) == pytest.approx(5e-9)
    assert near_zero.precision(K) == near_zero.ASSEMBLED
    round_values = 1e3 * plate(9) + diagonal(1e-5 * unit(81, 0)[:, 0])
    assert near_zero.precision(round_values) == near_zero.ASSEMBLED


@pytest.mark.parametrize("gramians", ["dense", "adi", "krylov", "tangential"])
def test_a_pole_that_the_data_have_exactly_at_zero_limits_no_band(gramians):
    result = sm.reduce(sm.System(-plate(12), unit(144, 5), unit(144, 5).T), gramians=gramians)
    assert (result.band, result.bound_kind, steps(result)) == (None, "proved", "")
    assert result.unstable_poles.tolist() == [0]


@pytest.mark.parametrize("gramians", ["dense", "adi", "krylov", "tangential"])
def test_a_pole_within_rounding_is_set_to_zero_and_the_bound_starts_above_it(gramians):
    system = net(leak=1e-14 if gramians == "tangential" else 3e-13)
    with pytest.warns(sm.SparsemorWarning, match="The bound starts at"):
        result = sm.reduce(system, gramians=gramians)
    assert (result.report["gramians"], result.bound_kind) == (gramians, "proved")
    assert result.unstable_poles.tolist() == [0] and "set to zero" in steps(result)
    start, effect = result.band[0], result.report["bound_terms"]["simplifications"]
    assert 0 < start < 1e-4 and result.report["band"] == [start, None]
    assert_holds(system, result, 0.1)
    assert models.largest_error(system, result, [start / 10]) > max(result.error_bound, 50 * effect)
    assert sm.verify(system, result).outcome == "holds"


def test_printed_digits_explain_an_unstable_pole():
    system = net(leak=-1e-9, digits=10)
    result = sm.reduce(system)
    assert result.unstable_poles.tolist() == [0]
    assert_holds(system, result, 0.1)


@pytest.mark.parametrize("gramians", ["dense", "adi"])
@pytest.mark.parametrize("leak", [3e-11, 1e-8])
def test_a_slow_stable_pole_stays_where_it_is(gramians, leak):
    """The last digits of the data change the static gain by 1% or by 3e-5."""
    system = net(leak)
    result = sm.reduce(system, gramians=gramians, rtol=1e-3)
    assert result.bound_kind == "proved" and not result.unstable_poles.size
    assert la.eigvals(result.model.A, result.model.E).real.max() == pytest.approx(-leak / 144, 1e-3)
    assert result.hsv[0] == pytest.approx(1 / leak, rel=1e-3)
    assert (result.band is None) == (leak == 1e-8) and result.error_bound <= 1e-3 * result.hsv[0]
    assert_holds(system, result, 0.1)
    start = 1j * (result.band or [0])[0]
    assert result.error_bound >= oracles.refined_response(system, start)[1]


def test_a_tree_with_a_slow_pole_stays_stable():
    rng, n = np.random.default_rng(1), 700
    A, B = -models.tree(rng, n, (-2, 3)) - diagonal(3e-9 * unit(n, 0)[:, 0]), unit(n, 5, 600)
    system = sm.System(A, B, B.T, E=diagonal(10 ** rng.uniform(-17, -12, n)))
    with pytest.warns(sm.SparsemorWarning, match="so slow"):
        result = sm.reduce(system, rtol=1e-3)
    assert oracles.is_stable(result) and not result.unstable_poles.size
    assert_holds(system, result, 1e9)


def test_a_mesh_with_a_bleed_resistor():
    n, B = 900, unit(900, 31, 870)
    A = -1e3 * plate(30) - diagonal(1e-6 * unit(n, 0)[:, 0])
    system = sm.System(A, B, B.T, E=1e-10 * sp.eye_array(n))
    result = sm.reduce(system, rtol=1e-3)
    assert result.bound_kind == "proved" and result.report["factorisations"] < 12
    assert_holds(system, result, 1e11)


def test_verify_cannot_tell_where_a_slow_pole_was_set_to_zero():
    result = sm.reduce(net())
    claim = SimpleNamespace(model=result.model, error_bound=result.error_bound)
    found = sm.verify(net(leak=1e-12), claim)
    assert found.outcome != "holds" and (found.outcome == "broken" or "not judged" in repr(found))


def test_a_band_that_rounding_decides_throughout_is_refused():
    with pytest.raises(sm.NumericalError, match="throughout the band"):
        sm.reduce(net(leak=3e-13), gramians="dense", band=(0, 1e-9))


def test_a_conserved_quantity_behind_an_integrator():
    capacities, A = np.array([64.0, 84, 11, 66]), np.zeros((5, 5))
    A[:4, :4] = -models.links(4, [0, 1, 2], [1, 2, 3], [23.8, 13, 22.3]).toarray()
    A[:4], A[4, 3] = A[:4] / capacities[:, None], 1
    system = sm.System(A, unit(5, 0) / capacities[0], unit(5, 3, 4).T)
    result = sm.reduce(system)
    assert result.unstable_poles.tolist() == [0, 0]
    assert_holds(system, result, 0.2)
    X = la.solve_continuous_are(A, system.B, system.C.T @ system.C, 1)
    np.testing.assert_allclose(sm.lqr(system).K, system.B.T @ X, rtol=1e-8)


@pytest.mark.parametrize("digits", [17, 13, 10])
@pytest.mark.parametrize("options", [{}, {"method": "craig-bampton", "keep": [0, 1, 2, 3]}])
def test_the_residual_stiffness_of_a_free_body(digits, options):
    system = truss(digits)
    result = sm.reduce(system, band=(0, 1000), rtol=1e-3, **options)
    assert result.report["gramians"] == options.get("method", "lanczos")
    assert result.bound_kind == "proved" and "3 rigid-body modes" in steps(result)
    assert result.unstable_poles.tolist() == [0] * 3 and 0 < result.band[0] < 10
    assert_holds(system, result, 30.0)
    assert models.largest_error(system, result, [result.band[0] / 10]) > result.error_bound


def test_a_pole_at_zero_that_a_projection_places():
    system = net()
    result = sm.reduce(system, gramians="interpolation", band=(0, 3))
    assert 0 < result.band[0] < 1e-3 and "near zero" in steps(result)
    assert_holds(system, result, 0.03)


@pytest.mark.parametrize("compression", [10.0, 1e-2])
def test_a_negative_stiffness_stays_in_a_superelement(compression):
    system = beam(compression)
    keep, parts = [0, 1, 80, 81], system.mechanical
    result = sm.reduce(system, method="craig-bampton", keep=keep, band=(0, 1000 * HZ), rtol=1e-3)
    value = la.eigvalsh(parts.K.toarray(), parts.M.toarray())[0]
    assert result.unstable_poles.real.max() == pytest.approx(np.roots([1, 2, value]).max(), 2e-2)
    assert_holds(system, result, 450.0)


def suspended(alpha, beta, spring=1.0, elements=60):
    """Its two slowest modes, and the sharpest peaks, are those of its springs."""
    M, K, _ = models.free_beam(elements)
    B = unit(M.shape[0], 0, -2)
    K = K + diagonal(spring * B.sum(axis=1))
    return sm.System.second_order(M, alpha * M + beta * K, K, B, B.T)


def assert_holds_at_slow_peaks(system, result):
    poles = la.eigvals(result.model.A, result.model.E)
    poles = sorted(poles[poles.imag > 0], key=abs)[:2]
    for s in (1j * (pole.imag + k * pole.real) for pole in poles for k in (-1, 0, 1)):
        error = precise_response(system, s) - precise_response(result.model, s)
        assert s.imag < (result.band or [0])[0] or la.norm(error, 2) <= result.error_bound


def precise_response(system, s):
    return sm.analysis.response.TransferFunction(system, SolverManager()).examine(s, None, 0).value


@pytest.mark.parametrize("work", [0, 1e7])
def test_the_products_with_the_stiffness_at_a_slow_sharp_peak(work, monkeypatch):
    """A large model gets no exact products, and has their error in its bound."""
    monkeypatch.setattr("sparsemor.second_order.lanczos_basis._EXACT_WORK", work)
    result = sm.reduce(system := suspended(0, 1e-5, 10.0, 30), gramians="lanczos", order=12)
    assert result.bound_kind == "proved" and result.band is None
    assert_holds_at_slow_peaks(system, result)


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1e-6), (0, 1e-3)])
def test_a_superelement_on_soft_springs(alpha, beta):
    system, options = suspended(alpha, beta, 10.0), {"keep": [0, 1, 120, 121], "band": (0, 2000)}
    result = sm.reduce(system, method="craig-bampton", tol=1e-6 if alpha else 1e-3, **options)
    assert result.band[0] == 0 or not alpha
    assert_holds_at_slow_peaks(system, result)


def test_a_slow_pole_does_not_swamp_the_bound_for_a_given_order():
    result = sm.reduce(system := net(leak=1e-9), order=10)
    assert result.error_bound < 1e-2 and result.band[0] > 0
    assert_holds(system, result, 0.03)


def test_a_free_beam_that_is_kept_at_one_end():
    system = beam(ports=[0], elements=150)
    result = sm.reduce(system, method="craig-bampton", keep=[0, 1], band=(6, 1000 * HZ), rtol=1e-3)
    assert result.bound_kind == "proved"
    assert_holds(system, result, 450.0)


@pytest.mark.parametrize("dashpot", [0.0, 1e-3])
def test_guyan_reduction_misses_the_first_resonance_by_no_more_than_its_bound(dashpot):
    parts = beam(ports=[0], elements=150).mechanical
    D = parts.D + diagonal(dashpot * unit(302, 100)[:, 0])
    system = sm.System.second_order(parts.M, D, parts.K, parts.B, parts.Cp)
    result = sm.reduce(system, method="craig-bampton", keep=[0, 1], order=0)
    assert result.bound_kind == ("estimated" if dashpot else "proved")
    assert 1e-4 < models.largest_error(system, result, [456.69]) <= result.error_bound


def test_pins_with_no_capacitor():
    rng, n = np.random.default_rng(0), 720
    A = -models.tree(rng, n, (-2, 1)) - diagonal(1e-2 * unit(n, 0)[:, 0])
    E, B = diagonal(1e-15 * (rng.random(n) > 0.1)), unit(n, *rng.choice(n, 70, replace=False))
    result = sm.reduce(system := sm.System(A, B, B.T, E=E), rtol=1e-3)
    assert result.report["gramians"] == "tangential"
    assert oracles.errors(system, result.model, [0, 1e10, 1e13]).max() <= result.error_bound


@pytest.mark.parametrize(("seed", "run"), [(405, 3), (491, 3), (503, 3), (133, 6)])
@pytest.mark.filterwarnings("ignore::sparsemor.SparsemorWarning")
def test_slow_poles_that_have_a_neighbour_close_by(seed, run):
    system, rate, runs = models.body(np.random.default_rng([seed, 36]))
    result = sm.reduce(system, rtol=1e-3, **runs[run])
    error = models.largest_error(system, result, models.frequencies_of(result, rate))
    assert error <= result.error_bound or result.bound_kind == "estimated"


def test_a_static_response_that_is_not_positive_is_refused():
    system = models.network(np.random.default_rng([140, 36]))[0]
    with pytest.raises(sm.SparsemorError):
        sm.reduce(system, rtol=1e-3, gramians="tangential")
