import numpy as np
import pytest
import scipy.linalg as la

import sparsemor as sm
from sparsemor import gallery
from tests import oracles


@pytest.mark.parametrize("order", [9, 11])
def test_one_terminal_gives_balanced_truncation(order):
    system = gallery.stokes(27)
    cross, balanced = (sm.reduce(system, order=order, method=method) for method in ("cross", "bt"))
    assert (
        oracles.errors(cross.model, balanced.model, np.geomspace(1e-4, 1e6, 30)).max()
        < 0.01 * balanced.error_bound
    )
    assert oracles.errors(system, cross.model).max() <= cross.error_bound
    gramian = sm.cross_gramian(system, tol=1e-13)
    magnitudes = np.sort(np.abs(la.eigvals(gramian.left.T @ (system.E @ gramian.right))))[::-1]
    oracles.assert_leading(magnitudes, balanced.hsv, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Order")
@pytest.mark.parametrize("order", [16, 21, 36])
def test_two_terminals_have_no_bound(order):
    stokes = gallery.stokes(27)
    B, C = (
        np.column_stack([stokes.B, np.ones(stokes.n)]),
        np.vstack([stokes.C, np.eye(stokes.n)[-1]]),
    )
    system = sm.System(stokes.A, B, C, E=stokes.E)
    result = sm.reduce(system, order=order, method="cross")
    assert (
        np.isnan(result.error_bound) and result.bound_kind == "none" and "no bound" in repr(result)
    )
    assert oracles.is_stable(result) and min(order - 1, 20) <= result.order <= order
    error = oracles.errors(system, result.model, [0, *np.geomspace(1, 1e3, 10)]).max()
    noise = 1e-12 * np.linalg.norm(oracles.response(system, 1e3j))  # of the oracle's solves
    assert error - noise <= result.report["measured_error"] <= 3 * error + noise
    assert error < 1e-5 * result.hsv[0] and "measured" in repr(result)


def test_a_model_that_misses_the_tolerance_is_an_error():
    one_way = sm.System([[-1]], [[1, 0]], [[0], [1]])  # its cross Gramian is zero
    with pytest.raises(sm.NumericalError, match=r"measured error of 1\.0.*'bt'"):
        sm.reduce(one_way, method="cross")
    assert sm.reduce(one_way, order=0, method="cross").report["measured_error"] >= 1


@pytest.mark.parametrize("gramians", ["adi", "dense"])
def test_a_symmetric_transfer_function_has_the_bound(gramians):
    stokes = gallery.stokes(10, terminals=2)
    system = sm.System(stokes.A, stokes.B, stokes.B.T, E=stokes.E)
    result = sm.reduce(system, method="cross", gramians=gramians)
    assert oracles.errors(system, result.model, [0, 10, 1e3]).max() <= result.error_bound


def test_a_complex_pair_is_not_split():
    system = sm.System(
        -np.diag([1.0, 1, 50]), [[1, 0], [0, 1], [0.1, 0]], [[1, 2, 0.1], [-2, 1, 0]]
    )
    with pytest.warns(sm.SparsemorWarning, match="paired"):
        assert sm.reduce(system, order=1, method="cross").order == 0
    assert sm.reduce(system, order=2, method="cross").order == 2


@pytest.mark.filterwarnings("ignore:Order")
def test_an_unstable_reduced_model_is_an_error():
    outcomes = set()
    for seed in range(25):
        rng = np.random.default_rng(seed)
        system = sm.System(
            oracles.stable_matrix(rng, 8), rng.normal(size=(8, 2)), rng.normal(size=(2, 8))
        )
        for order in (1, 2, 3):
            try:
                outcomes.add(
                    bool(oracles.is_stable(sm.reduce(system, order=order, method="cross")))
                )
            except sm.NumericalError as error:
                outcomes.add("is unstable" in str(error) and "refused")
    assert outcomes == {True, "refused"}


def test_a_non_square_system_is_refused():
    with pytest.raises(sm.InputError, match=r"square.*Use method 'bt'"):
        sm.reduce(gallery.mass_spring_chain(5), method="cross")
