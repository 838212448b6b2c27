"""Small models are right in any units, against an oracle in high precision."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import analysis, interop
from sparsemor._util.domain import Domain
from sparsemor.linalg import compensated
from sparsemor.linalg.supremum import supremum
from tests import oracles
from tests.reduction.small import models, textbook

seeds = st.integers(0, 10**6)
WIDE_RANGE = [0, 1e-9, 1e-7, 1e-4, 1e-2, 0.3, 10, 1e4, 2e13]


def gain(system):
    return complex(models.response(system, 0)[0, 0]).real


@pytest.mark.parametrize(
    ("system", "order", "static", "largest"),
    [
        (textbook.lags(), 2, 2, None),
        (textbook.lags((1e12, 1)), 2, 2, None),
        (textbook.decay_chain(), 4, 4, None),
        (textbook.non_normal(), 4, None, 1.576e22),
        (textbook.long_companion(), 6, 3172.6, None),
        (textbook.long_companion(20), 6, 1223.2, None),
        (textbook.companion(), 5, 1, 0.67772),
        (textbook.cascade(), 7, None, None),
        (textbook.parasitic(), 3, 2000 / 3, None),
        (textbook.parasitic(1e-18), 3, 2000 / 3, None),
    ],
)
def test_textbook_models(system, order, static, largest):
    result = sm.reduce(system)
    error, size = models.error_and_size(system, result.model, WIDE_RANGE)
    assert (result.order, result.bound_kind) == (order, "proved") and oracles.is_stable(result)
    assert error <= result.error_bound <= 1e-4 * result.hsv[0] and error < 2e-4 * size
    assert static is None or gain(result.model) == pytest.approx(static, rel=1e-4)
    assert largest is None or result.hsv[0] == pytest.approx(largest, rel=1e-5)


@given(seed=seeds)
def test_random_models_keep_their_bound_and_their_states(seed):
    verdict, seen = models.judge(seed)
    assert verdict == "right", seen


def test_the_judge_sees_a_spoilt_model(monkeypatch):
    def spoilt(system, original=sm.reduce):
        result = original(system)
        model = result.model
        return replace(
            result, model=sm.System(model.A, model.B, 1.001 * model.C, model.D, model.E, model.dt)
        )

    monkeypatch.setattr(sm, "reduce", spoilt)
    assert models.judge(0)[0] == "above its bound"


@given(seed=seeds)
def test_sums_of_lags_come_back_at_any_order(seed):
    rng = np.random.default_rng(seed)
    times = np.geomspace(1, 10 ** rng.uniform(3, 12), 4) * 10 ** rng.uniform(-9, 3)
    system = textbook.lags(times, rng.uniform(0.5, 2, 4))
    for target in ({}, {"order": 4}, {"rtol": 1e-14}):
        result = sm.reduce(system, **target)
        assert result.order == 4
        assert models.error_and_size(system, result.model, [0, *1 / times])[0] <= result.error_bound
        assert result.error_bound <= target.get("rtol", 1e-4) * result.hsv[0]


def test_the_report_names_the_projection_that_was_taken():
    system = textbook.lags(np.geomspace(1, 1e14, 6), [1, 1, 1e-11, 1, 1, 1])
    result = sm.reduce(system, rtol=1e-7)
    assert (result.order, result.report["projection"]) == (5, "graded")
    assert np.allclose(result.left.T @ system.B, result.model.B, rtol=1e-6, atol=1e-12)
    assert sm.reduce(textbook.lags()).report["projection"] == "bfsr"


def test_digits_that_decide_the_rank_of_e_are_named():
    system = textbook.parasitic(-1e-16)  # as a real element, this would be an unstable pole
    with pytest.raises(sm.StructureError, match="rank of E is in doubt"):
        sm.reduce(system)


def test_minimal_realisations_drop_idle_states_and_no_others():
    minimal = sm.minimal_realisation(textbook.lags((1e4, 1, 3), (1, 1, 0)))
    assert minimal.n == 2 and gain(minimal) == pytest.approx(2, rel=1e-10)
    faint = sm.System(-np.diag([1.0, 2]), np.diag([1, 1e-20]), np.eye(2))
    assert oracles.response(sm.minimal_realisation(faint), 0)[1, 1] == pytest.approx(5e-21, abs=0)


@pytest.mark.parametrize(
    ("A", "B", "states"),
    [
        (np.eye(2), [1, 1], 1),
        (np.zeros((3, 3)), [1, 2, 3], 1),
        (np.diag([1.0, 2, -1]), [1, 0, 1], 2),
        (np.diag([1e-3, 1e3, -1]), [1, 1, 1], 3),
        (la.block_diag(*[[[0, 1], [0, 0]]] * 2), [0, 1, 0, 1], 2),
    ],
)
def test_redundant_unstable_states_go(A, B, states):
    system = sm.System(A, B, np.ones(len(A)))
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        minimal = sm.minimal_realisation(system)
    assert minimal.n == states and oracles.errors(system, minimal, [0.5, 7]).max() < 1e-12


@pytest.mark.parametrize("size", [1, 150])
@pytest.mark.parametrize("time", [1e13, 1e-13])
def test_the_hinf_norm_in_any_unit_of_time(time, size):
    system = textbook.lags(time * np.arange(1, size + 1), np.full(size, 1 / size))
    assert analysis.hinf_norm(system) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("index", [0, 1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_analysis_knows_no_units(index, seed):
    rng = np.random.default_rng(seed)
    plain = oracles.structured(rng, index, size=5, constraints=1).system
    dynamic = plain.E.diagonal() != 0
    plain = sm.System(plain.A, plain.B * dynamic[:, None], plain.C * dynamic, E=plain.E)
    hidden, (time, inputs, outputs) = (
        oracles.disguised(plain, rng, 15),
        10 ** rng.uniform(-12, 12, 3),
    )
    other = sm.System(hidden.A, inputs * hidden.B, outputs * hidden.C, E=time * hidden.E)
    unit, times = inputs * outputs, np.linspace(0, 1, 5)
    for function, scale in (
        (analysis.hankel_norm, unit),
        (analysis.hinf_norm, unit),
        (analysis.h2_norm, unit / np.sqrt(time)),
    ):
        assert function(other) / scale == pytest.approx(function(plain), rel=1e-7)
    for function in (analysis.controllability, analysis.observability):
        assert function(other) == function(plain)
    assert np.allclose(
        sm.step_response(other, time * times).outputs / unit, sm.step_response(plain, times).outputs
    )
    assert np.allclose(
        sm.frequency_response(other, times / time) / unit, sm.frequency_response(plain, times)
    )
    assert sm.reduce(other).order == sm.reduce(plain).order


def test_energies_know_no_units():
    units = np.array([1e-15, 1e15])
    system = sm.System(-np.diag([1.0, 2]), units, 1 / units)
    P = np.array([[1 / 2, 1 / 3], [1 / 3, 1 / 4]])
    assert analysis.input_energy(system, units) == pytest.approx(la.inv(P).sum())
    assert analysis.output_energy(system, units) == pytest.approx(P.sum())


@pytest.mark.parametrize("dt", [0, 0.1])
def test_any_transfer_function_of_python_control_comes_in(dt, need):
    need("control")
    import control

    numerators = [[[1, 2], [3, 0, 0, 1]], [[0], [2e-20, 1]]]
    model = control.tf(numerators, [[[1, 0.5, 0.1], [2, 1]], [[1], [2, 1]]], dt)
    system = interop.from_control(model)
    assert np.allclose(oracles.response(system, 2 + 1j), model(2 + 1j), rtol=1e-13)
    assert len(analysis.polynomial_coefficients(system)) == 3 and system.dt == (dt or None)
    assert interop.from_control(control.tf(3, 1)).D.item() == 3
    with pytest.raises(sm.InputError, match="Frequency-response data"):
        interop.from_control(control.frd([1, 2], [1, 2]))


def test_any_transfer_function_of_scipy_comes_in():
    improper = interop.from_scipy(scipy.signal.lti([[1, 0, 1], [0, 2, 0]], [1, 2]))
    assert np.allclose(oracles.response(improper, 1).ravel(), [2 / 3, 2 / 3])
    faint = interop.from_scipy(scipy.signal.lti([-1], [-1 + 1j, -1 - 1j], 1e-30))
    assert oracles.response(faint, 0).item() == pytest.approx(5e-31, abs=0)


@given(seed=seeds)
def test_compensated_residuals_are_exact(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-8, 8, (4, 4)), rng.normal(size=(4, 1))
    b = -A @ x
    found = compensated.residual(sp.csr_array((4, 4)), sp.csr_array(A), 1j, x + 0j, b)
    for i in range(4):
        exact = Fraction(b[i, 0]) + sum(Fraction(A[i, j]) * Fraction(x[j, 0]) for j in range(4))
        assert abs(found[i, 0] - float(exact)) <= 1e-29 * (np.abs(A) @ np.abs(x))[i, 0]


@given(seed=seeds, rtol=st.sampled_from([1.0, 1e-3]))
def test_no_peak_hides_from_the_supremum(seed, rtol):
    rng = np.random.default_rng(seed)
    poles = 10 ** rng.uniform(-4, 4, 4) * (1j - 10 ** rng.uniform(-7, 0, 4))
    residues = poles.real * (rng.normal(size=4) + 1j * rng.normal(size=4))
    poles, residues = np.append(poles, poles.conj()), np.append(residues, residues.conj())

    def norms(points):
        return np.abs((residues / (points[:, None] - poles)).sum(axis=1) + 0.3)

    near = poles.imag[:4] + poles.real[:4] * np.linspace(-20, 20, 4001)[:, None]
    peak = supremum(norms, poles, Domain(), 0.0, rtol)
    assert norms(1j * near.ravel()).max() <= peak.bound <= (1 + rtol) * peak.found
