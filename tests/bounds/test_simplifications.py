"""A bound is on the given matrices, also where the signal is in a part that looks negligible."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from tests import engineering, oracles
from tests.bounds import simplified
from tests.bounds.simplified import beam, diagonal, plate, rod, unit


def assert_right(system, result, frequencies):
    assert result.band is None
    assert oracles.excess_error(system, result.model, frequencies) <= result.error_bound
    assert result.error_bound <= 1e-4 * result.hsv[0]
    assert sm.verify(system, result).outcome == "holds"


def steps(result):
    return [step["step"] for step in result.report["simplifications"]]


def flux_through_a_penalty(penalty, k):
    edge = penalty * (np.arange(k * k) < k)
    C = np.vstack([np.full(k * k, 1 / k**2), edge])
    B = unit(k * k, k * k // 2 + k // 2)
    return sm.System(-(plate(k) + diagonal(edge)), B, C, E=sp.eye_array(k * k) / k**2)


@pytest.mark.parametrize("penalty", [1e14, 1e30])
@pytest.mark.parametrize(("k", "gramians"), [(8, "dense"), (30, "adi"), (60, "krylov")])
def test_an_output_reads_the_flux_through_a_penalty(penalty, k, gramians):
    system = flux_through_a_penalty(penalty, k)
    result = sm.reduce(system, gramians=gramians)
    assert (result.report["gramians"], result.bound_kind) == (gramians, "proved")
    assert steps(result) == [f"{k} states with a penalty taken as a boundary condition"]
    assert_right(system, result, [0, 1, 100, penalty * k * k])
    assert sm.frequency_response(system, [0])[0, 1, 0] == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("gramians", ["dense", "adi", "krylov"])
def test_the_effect_of_a_penalty_is_in_the_bound(gramians, monkeypatch):
    """A soft one, whose effect is most of the error of a model that truncates next to nothing."""
    monkeypatch.setattr("sparsemor.pencils.preprocess.penalties._FASTER", 1e4)
    monkeypatch.setattr("sparsemor.pencils.preprocess.penalties._UNCOUPLED", 1e-5)
    monkeypatch.setattr("sparsemor.pencils.preprocess.penalties.THROUGH", 1e-2)
    monkeypatch.setattr("sparsemor.reduction.simplifications._LEAST_FRACTION", 1.0)
    k, soft = 12, flux_through_a_penalty(1e6, 12)
    system = sm.System(soft.A, soft.B, soft.C[0], E=soft.E)
    result = sm.reduce(system, gramians=gramians, order=7 if gramians == "krylov" else 9)
    assert result.report["gramians"] == gramians
    (step,) = result.report["simplifications"]
    error = oracles.excess_error(system, result.model, [0, 1, 10, 1e6 * k * k])
    assert result.error_bound - step["effect"] < error <= result.error_bound < 20 * error


def test_a_penalty_whose_own_frequency_shows_ends_the_band():
    system = engineering.plate(6, "penalty")
    result = sm.reduce(system)
    low, high = result.band
    assert (
        low == 0 and high > 1e20 and result.report["band"] == [0, high] and "band" in repr(result)
    )
    assert oracles.excess_error(system, result.model, [0, 1, 1e3, high]) <= result.error_bound
    assert oracles.excess_error(system, result.model, [1e35]) > result.error_bound
    assert result.truncate(3).band == result.band and sm.verify(system, result).outcome == "holds"
    everywhere = SimpleNamespace(model=result.model, error_bound=result.error_bound)
    assert sm.verify(system, everywhere).outcome == "broken"


def test_a_penalty_that_would_cost_the_tolerance_stays():
    system = engineering.plate(6, "penalty", 1e14)
    result = sm.reduce(system)
    assert not steps(result)
    assert_right(system, result, np.geomspace(1e-2, 1e16, 19))


def test_a_signal_that_crosses_a_penalty_is_not_taken_for_zero():
    A = -(plate(6) + diagonal(1e30 * (np.arange(36) // 6 == 3)))
    with pytest.raises(sm.NumericalError, match="without a penalty"):
        sm.reduce(sm.System(A, unit(36, 0), 1e30 * unit(36, -1).T))


@pytest.mark.parametrize("strength", [1e6, 1e7])
def test_a_dashpot_that_locks_a_rod(strength):
    M, K = rod(400)
    D = 0.02 * M + 1e-3 * K + diagonal(strength * unit(400, 399)[:, 0])
    system = sm.System.second_order(M, D, K, unit(400, 133), unit(400, 200).T)
    result = sm.reduce(system)
    assert (result.report["gramians"], result.bound_kind) == ("lanczos", "proved")
    assert_right(system, result, [0, 1e-7, 0.780242, 3.14154, 2 * np.pi])


def gyroscope(rate, elements):
    M, K = beam(elements)
    n, K = M.shape[0], sp.block_diag([K, 1.1 * K], format="csr")
    D = 1e-2 * K + 2 * rate * sp.block_array([[None, -M], [M, None]])
    return sm.System.second_order(
        sp.block_diag([M, M]), D, K, unit(2 * n, n - 2), unit(2 * n, 2 * n - 2).T
    )


def test_a_coriolis_force_that_carries_the_whole_signal():
    system = gyroscope(1e-8, 32)
    result = sm.reduce(system)
    assert result.report["gramians"] != "lanczos"
    assert_right(system, result, [3.51547, 3.69, 22.0])
    with pytest.raises(sm.NumericalError, match="taken as symmetric"):
        sm.reduce(system, gramians="lanczos")


def modal(frequencies, D, b, coupling=0.0):
    K = diagonal(frequencies**2).tolil()
    K[0, -1] = K[-1, 0] = coupling * frequencies[-1]
    return sm.System.second_order(sp.eye_array(len(b)), D, sp.csr_array(K), b, velocity_output=b)


@pytest.mark.parametrize(("fast", "coupling"), [(1e6, 0), (1e8, 2e-6), (1e9, 2e-6), (1e9, 0)])
def test_mass_damping_hides_no_fast_mode(fast, coupling):
    w, b = np.r_[np.linspace(2, 3, 79), fast], np.r_[np.full(79, 0.1), 0.1]
    system = modal(w, 2 * sp.eye_array(80), b, coupling)
    assert_right(system, sm.reduce(system), [0, 2.5, fast])


def test_modes_that_overlap_are_not_too_many():
    w, b = np.r_[np.linspace(2, 3, 399), 1e6], np.r_[np.full(399, 0.05), 0.01]
    system = modal(w, 2 * sp.eye_array(400), b)
    result = sm.reduce(system)
    assert result.order == 8
    assert_right(system, result, [0, 2.5, 1e6])


def test_fast_modes_are_no_supports():
    w = np.r_[np.linspace(1, 3, 60), np.geomspace(10, 1e7, 10)]
    b = np.r_[np.exp(-np.arange(60) / 3), np.ones(10)]
    system = modal(w, diagonal(0.5 + 1e-16 * w**2), b)
    result = sm.reduce(system)
    assert not result.report.get("supports")
    assert_right(system, result, w[-11:])


@pytest.mark.parametrize("gramians", ["dense", "adi"])
def test_an_integrator_that_nearly_cancels_is_kept(gramians):
    system = sm.System(
        -plate(15), unit(225, 25) - (1 - 1e-9) * unit(225, 175), 30 * unit(225, 125).T
    )
    with pytest.warns(sm.SparsemorWarning, match=r"marginally stable: 1 pole .* \(0\)"):
        result = sm.reduce(system, gramians=gramians)
    assert result.bound_kind == "estimated"
    assert_right(system, result, [1e-9, 1e-6, 1])


def test_a_pole_that_is_left_out_is_named():
    system = sm.System(-plate(12), unit(144, 25) - unit(144, 100), unit(144, 60).T)
    result = sm.reduce(system, gramians="dense")
    assert result.bound_kind == "estimated" and not len(result.unstable_poles)
    assert "poles at zero left out" in result.report["missing_property"]


def test_a_stray_capacitance_that_is_dropped_ends_the_band():
    E = sp.block_diag([[[1 + 1e-14, -1], [-1, 1]], sp.eye_array(318)])
    system = sm.System(-simplified.line(320) - sp.eye_array(320), unit(320, 0), unit(320, 0).T, E=E)
    with pytest.warns(sm.SparsemorWarning, match="holds only up to"):
        result = sm.reduce(system, gramians="adi")
    assert result.bound_kind == "estimated" and "singular" in steps(result)[0]
    assert oracles.excess_error(system, result.model, [0, 1, result.band[1]]) <= result.error_bound


def test_a_field_on_a_band_keeps_its_steady_state():
    E = diagonal(10 ** np.random.default_rng(1).uniform(-2, 2, 900))
    system = sm.System(-(31**2) * plate(30, 2.0), 30 * unit(900, 100, 500), sp.eye_array(900), E=E)
    result = sm.reduce(system, band=(10, 100), match_dc=True, method="many-terminal")
    assert oracles.errors(system, result.model, [10, 30, 100]).max() <= result.error_bound < 3.6e-6
    assert oracles.errors(system, result.model, [0]).max() < 1e-12


@pytest.mark.filterwarnings("ignore::sparsemor.errors.SparsemorWarning")
@pytest.mark.parametrize("seed", range(4 * len(simplified.KINDS)))
def test_no_proved_bound_breaks_and_no_wrong_model_holds(seed):
    verdict, seen = simplified.judge(seed)
    assert verdict.startswith(("right", "refused")), seen
