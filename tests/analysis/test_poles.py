"""Some poles of large models and modal truncation, against dense eigenvalues and ARPACK."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import eigs

import sparsemor as sm
from tests.reduction.test_transients import plate, tridiagonal


def assert_among(found, exact):
    assert np.abs(found[:, None] - exact).min(axis=1).max() < 1e-7 * np.abs(found).max()


def test_the_rightmost_poles_include_the_copies_that_no_port_sees():
    system = plate(25, speed=0, growth=60)[0]
    found, exact = sm.analysis.poles(system, 6), la.eigvalsh(system.A.toarray())[:-7:-1]
    assert np.asarray(found) == pytest.approx(exact) and found.residuals.max() < 1e-12
    assert np.linalg.matrix_rank(found.vectors, 1e-6) == 6 and not found.is_certain
    with pytest.warns(sm.SparsemorWarning, match="at least"):
        sm.reduce(system, algorithm="adi")


@pytest.mark.parametrize("dt", [None, 1e-3])
def test_an_unstable_pair_far_from_the_origin(dt):
    A = sp.block_diag([plate(25)[0].A, [[2, 900], [-900, 2]]])
    system = sm.System(A, np.ones(627), np.ones(627))
    exact = np.array([2 + 900j, 2 - 900j, la.eigvals(A.toarray()[:625, :625]).real.max()])
    if dt:
        system, exact = system.sample(dt, "tustin"), (2 + dt * exact) / (2 - dt * exact)
    assert sm.analysis.poles(system, 3).values == pytest.approx(exact)


def test_the_largest_poles_in_discrete_time():
    A = np.random.default_rng(2).standard_normal((410, 410)) / 20
    found = sm.analysis.poles(sm.System(A, A[0], A[0], dt=1), 1)
    assert abs(found[0]) == pytest.approx(np.abs(la.eigvals(A)).max())


def test_a_multiple_pole_is_not_split_into_modes():
    lag = sm.System([[-1]], [1], [1])
    with pytest.warns(sm.SparsemorWarning, match="3 poles nearly cancel"):
        result = sm.reduce(lag * lag * lag, method="modal")
    assert sm.frequency_response(result, [0]).item() == pytest.approx(1, rel=1e-4)


def test_the_poles_of_a_flow_near_a_point():
    system = sm.gallery.stokes(14)
    inverse = np.linalg.solve((system.A + 300 * system.E).toarray(), system.E.toarray())
    exact = np.sort(1 / eigs(inverse, 5)[0].real - 300)
    found = sm.analysis.poles(system, 5, near=-300)
    assert system.n > 400 and np.sort(found.values.real) == pytest.approx(exact)
    assert sm.analysis.poles(system, 5, near=found[0]).values[0] == pytest.approx(found[0])
    assert len(sm.analysis.poles(small := sm.gallery.stokes(4), 99)) == sm.detect(small).finite_size


@pytest.mark.parametrize("size", [40, 300])
def test_the_dominant_poles_of_a_chain(size):
    K, identity = size**2 * tridiagonal(size, -1, 2, -1), sp.eye_array(size)
    ports = np.eye(size)[[size // 7, size // 3]]
    system = sm.System.second_order(identity, 1e-3 * K + identity, K, ports[0], ports[1])
    values, X = la.eig(system.A.toarray())
    peaks = np.abs((system.C @ X)[0] * np.linalg.solve(X, system.B)[:, 0] / values.real)
    found = sm.analysis.poles(system, 8, which="dominant")
    assert found.dominance == pytest.approx(np.sort(peaks)[:-9:-1], rel=1e-6)
    assert_among(found.values, values)


@pytest.mark.parametrize("speed", [0, 10])
def test_modal_truncation_of_a_first_order_model(speed):
    system, grid = plate(22, speed)[0], np.linspace(0, 300, 7)
    exact, result = la.eigvals(system.A.toarray()), sm.reduce(system, method="modal", band=(0, 300))
    assert_among(-result.modes.frequencies, exact)
    assert result.modes.frequencies[0] == pytest.approx(-exact.real.max())
    shape, rate = result.modes.shapes[:, 0], result.modes.frequencies[0]
    assert la.norm(system.A @ shape + rate * shape) < 1e-8 * la.norm(shape)
    assert np.array_equal(result.model.E, np.eye(result.order))
    assert np.allclose(system.C @ result.right, result.model.C)
    for own in result, result.truncate(rtol=1e-2), result.truncate(3):
        errors = la.norm(sm.frequency_response(system - own, grid), 2, axis=(1, 2))
        assert errors.max() <= own.error_bound and own.report["method"] == "modal"
    assert result.error_bound <= 1e-4 * result.hsv[0] and own.order == 3
    assert_among(la.eigvals(own.model.A, own.model.E), exact)


def test_modal_truncation_keeps_unstable_poles_and_pairs():
    A = sp.block_diag([plate(21, growth=30)[0].A, [[-0.01, 90], [-90, -0.01]]])
    system = sm.System(A, np.ones(443), np.ones(443))
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(system, method="modal", order=5)
    assert result.order == 5 and len(result.unstable_poles) == 1
    assert_among(la.eigvals(result.model.A, result.model.E), la.eigvals(A.toarray()))
    assert result.modes.damping_ratios.min() == pytest.approx(0.01 / np.hypot(0.01, 90))
    assert sm.verify(system, result).outcome == "holds"
