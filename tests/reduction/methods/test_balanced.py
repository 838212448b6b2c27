import json

import ctrlsys
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from tests import oracles

seeds = st.integers(0, 10**6)


def assert_recovers(known, result):
    oracles.assert_leading(result.hsv, known.hsv)
    scale = max([1, *map(np.linalg.norm, known.polynomial)])
    found = oracles.polynomial_of(result.model, result.order)
    for k, coefficient in enumerate(found):
        expected = known.polynomial[k] if k < len(known.polynomial) else 0
        assert np.abs(coefficient - expected).max() <= 1e-7 * scale
    assert oracles.is_stable(result)
    dt, first = known.system.dt, slice(result.order)
    model = result.model
    proper = sm.System(
        model.A[first, first], model.B[first], model.C[:, first], E=model.E[first, first], dt=dt
    )
    # The oracle itself is only so accurate.
    assert (
        oracles.errors(sm.System(known.A, known.B, known.C, dt=dt), proper).max()
        <= result.error_bound + 1e-9 * known.hsv[0]
    )


@pytest.mark.parametrize("gramians", ["adi", "dense"])
@pytest.mark.parametrize("index", [0, 1, 2, 3])
@given(seed=seeds, m=st.integers(1, 3), p=st.integers(1, 3), discrete=st.booleans())
def test_shuffled_and_scaled_structures_give_back_their_parts(
    index, gramians, seed, m, p, discrete
):
    rng = np.random.default_rng(seed)
    known = oracles.structured(rng, index, m=m, p=p, discrete=discrete)
    assert_recovers(
        known, sm.reduce(oracles.disguised(known.system, rng), rtol=1e-3, gramians=gramians)
    )


@pytest.mark.parametrize("index", [1, 2, 3, 4])
@given(seed=seeds, m=st.integers(1, 3), p=st.integers(1, 3), discrete=st.booleans())
def test_hidden_weierstrass_forms_give_back_their_parts(index, seed, m, p, discrete):
    known = oracles.weierstrass(np.random.default_rng(seed), index, m=m, p=p, discrete=discrete)
    result = sm.reduce(known.system, rtol=1e-3)
    assert (result.report["index"], result.bound_kind) == (index, "proved")
    assert_recovers(known, result)
    zero = np.zeros((p, m))
    hankel = np.block([(known.polynomial + [zero] * index)[k : k + index] for k in range(index)])
    assert np.allclose(
        result.improper_hsv,
        np.linalg.svd(hankel)[1][: np.linalg.matrix_rank(hankel, 1e-9)],
        rtol=1e-6,
    )


@pytest.mark.parametrize("index", [1, 2])
def test_the_contour_path_gives_back_the_parts(index):
    known = oracles.weierstrass(np.random.default_rng(index), index, finite=310)
    result = sm.reduce(known.system, rtol=1e-3, gramians="adi")
    assert "contour" in result.report["structure"]
    assert_recovers(known, result)


@pytest.mark.parametrize("gramians", ["adi", "dense"])
@pytest.mark.parametrize("time", ["C", "D"])
def test_the_model_is_that_of_slicot(time, gramians):
    rng = np.random.default_rng(5)
    A, B, C = (
        oracles.stable_matrix(rng, 30, time == "D"),
        rng.normal(size=(30, 2)),
        rng.normal(size=(3, 30)),
    )
    Ar, Br, Cr, hsv, *_ = ctrlsys.ab09ad(
        time, "B", "N", "F", 30, 2, 3, 6, *(np.array(M, order="F") for M in (A, B, C)), 0.0
    )
    dt = 0.5 if time == "D" else None
    result = sm.reduce(sm.System(A, B, C, dt=dt), order=6, gramians=gramians)
    oracles.assert_leading(result.hsv, hsv)
    assert result.model.dt == dt
    assert (
        oracles.errors(sm.System(Ar[:6, :6], Br[:6], Cr[:, :6], dt=dt), result.model).max()
        < 1e-6 * hsv[0]
    )


def test_large_discrete_heat_has_the_values_of_its_continuous_twin():
    heat, h = gallery.heat_2d(50), 1e-3
    stepped = sm.System(
        heat.E + h / 2 * heat.A, np.sqrt(h) * heat.B, heat.C, E=heat.E - h / 2 * heat.A, dt=h
    )
    result = sm.reduce(stepped)
    twin = sm.System(heat.A, heat.B, heat.C @ stepped.E / np.sqrt(h))
    oracles.assert_leading(result.hsv, sm.reduce(twin).hsv)
    assert oracles.errors(stepped, result.model).max() <= result.error_bound


@pytest.fixture(scope="module")
def stokes():
    system = gallery.stokes(30, terminals=2)
    return system, sm.reduce(system, rtol=1e-6)


def test_bases_project_the_system(stokes):
    system, result = stokes
    left, right, model = result.left, result.right, result.model
    for projected, reduced in (
        (left.T @ (system.E @ right), model.E),
        (left.T @ (system.A @ right), model.A),
        (left.T @ system.B, model.B),
        (system.C @ right, model.C),
    ):
        assert np.allclose(projected, reduced, atol=1e-8 * np.abs(reduced).max())


def test_square_root_projection_is_balanced(stokes):
    system, free = stokes
    result = sm.reduce(system, order=5, projection="sr")
    assert np.allclose(result.model.E, np.eye(5), atol=1e-9)
    for gramian in oracles.gramians(*oracles.standard(result.model)):
        assert np.allclose(gramian, np.diag(result.hsv[:5]), atol=1e-6 * result.hsv[0])
    assert oracles.errors(result.model, free.truncate(order=5).model).max() < 1e-6 * result.hsv[0]


def test_truncation_needs_no_solve_and_keeps_its_bound(stokes, monkeypatch):
    system, result = stokes
    monkeypatch.setattr("sparsemor.solvers.manager._ManagedFactor.solve", None)
    for other in (
        result.truncate(order=0),
        result.truncate(order=result.order + 3),
        result.truncate(rtol=1e-2),
    ):
        assert oracles.errors(system, other.model, [0, 30, 1e3]).max() <= other.error_bound
    assert other.order < result.order and other.right.shape == (system.n, other.order)
    with pytest.raises(sm.ToleranceError, match="out of reach"):
        result.truncate(rtol=1e-13)


@pytest.mark.parametrize("rtol", [1e-1, 1e-3, 1e-6, 1e-9])
def test_the_bound_holds_where_it_is_attained(rtol):
    heat = gallery.heat_2d(60)
    symmetric = sm.System(heat.A, heat.B, heat.B.T)
    result = sm.reduce(symmetric, rtol=rtol)
    assert (
        0.5 * result.error_bound
        <= oracles.errors(symmetric, result.model, [0])[0]
        <= result.error_bound
        <= rtol * result.hsv[0]
    )


@pytest.mark.parametrize("gramians", ["adi", "dense"])
def test_a_lost_polynomial_part_is_caught_by_the_spot_checks(gramians, monkeypatch):
    system = oracles.structured(np.random.default_rng(0), 2).system
    monkeypatch.setattr("sparsemor.equations.improper.smith_blocks", lambda pencil, B: [])
    for target in ({"rtol": 1e-4}, {"order": 3}):
        with pytest.raises(sm.NumericalError, match="misses the exact response"):
            sm.reduce(system, gramians=gramians, **target)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_nothing(stokes, unit):
    system, result = stokes
    other = sm.reduce(sm.System(system.A, system.B, system.C, E=unit * system.E), rtol=1e-6)
    assert other.order == result.order
    oracles.assert_leading(other.hsv, result.hsv)


@pytest.mark.parametrize("gramians", ["adi", "dense"])
class TestEdges:
    def test_zero_input_gives_order_zero(self, gramians):
        system = gallery.stokes(6)
        result = sm.reduce(
            sm.System(system.A, 0 * system.B, system.C, 2.5, system.E), gramians=gramians
        )
        assert (result.order, result.model.n, result.error_bound, result.model.D.item()) == (
            0,
            0,
            0,
            2.5,
        )

    @pytest.mark.filterwarnings("ignore:The stable part of the response is lost")
    def test_terminals_that_never_meet_give_order_zero(self, gramians):
        A = sp.block_diag([gallery.heat_2d(5).A] * 2)
        assert sm.reduce(sm.System(A, np.eye(50)[3], np.eye(50)[30]), gramians=gramians).order == 0

    def test_a_gradient_force_moves_nothing(self, gramians):
        system = gallery.stokes(8)
        force = system.A @ np.where(system.E.diagonal(), 0, np.sin(np.arange(system.n)))
        with pytest.warns(sm.SparsemorWarning, match="lost in rounding"):
            result = sm.reduce(sm.System(system.A, force, system.C, E=system.E), gramians=gramians)
        assert result.order == 0 and result.error_bound < 1e-12

    def test_a_purely_algebraic_model(self, gramians):
        result = sm.reduce(
            sm.System(np.diag([2.0, 4]), [1, 1], [1, 1], E=np.zeros((2, 2))), gramians=gramians
        )
        assert result.model.n == 0 and result.model.D.item() == pytest.approx(-0.75)

    def test_an_order_above_the_rank_gives_the_rank(self, gramians):
        system = sm.System(-np.diag(np.arange(1.0, 41)), np.arange(40) < 3, np.ones(40))
        with pytest.warns(sm.SparsemorWarning, match="numerical rank"):
            result = sm.reduce(system, order=10, gramians=gramians)
        assert (
            result.order == 3
            and oracles.errors(system, result.model).max() <= result.error_bound < 1e-11
        )

    def test_a_tolerance_out_of_reach(self, gramians):
        with pytest.raises(sm.ToleranceError, match="out of reach"):
            sm.reduce(gallery.heat_2d(15), tol=1e-20, gramians=gramians)

    def test_an_absolute_tolerance(self, gramians):
        system = gallery.convection_diffusion(15)
        result = sm.reduce(system, tol=1e-7, gramians=gramians)
        assert oracles.errors(system, result.model).max() <= result.error_bound <= 1e-7
        assert result.truncate(order=result.order - 1).error_bound > 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1, "order": 2}, "only one of"),
        ({"rtol": -1}, "positive"),
        ({"rtol": np.nan}, "positive"),
        ({"order": 1.5}, "whole number"),
        ({"method": "pod"}, "method must be one of"),
        ({"solver": "magic"}, "solver must be"),
        ({"shifts": [1.0]}, "negative real part"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.reduce(gallery.heat_2d(3), **options)


def test_the_library_is_silent_and_reports(capfd):
    events = []
    result = sm.reduce(gallery.stokes(30), progress=events.append)
    assert capfd.readouterr() == ("", "")
    assert [events[0].stage, events[-1].stage] == ["structure", "projection"] and events[
        -2
    ].error < 1e-6
    assert json.loads(json.dumps(result.report, allow_nan=False))["index"] == 2


@pytest.mark.parametrize("size", [1e-170, 1e100])
def test_terminals_beyond_the_range_of_the_gramians_are_refused(size):
    heat = gallery.heat_2d(5)
    with pytest.raises(sm.InputError, match="Choose other units"):
        sm.reduce(sm.System(heat.A, size * heat.B, heat.C))
