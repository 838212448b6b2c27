from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from tests import oracles

ROUTES = ["auto", "quadrature"]


def dual(system):
    return sm.System(system.A.T, system.C.T, system.B.T, system.D.T, system.E.T, dt=system.dt)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("wide", ["outputs", "inputs"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("index", range(4))
def test_agrees_with_the_dense_path(index, discrete, wide, route):
    base = oracles.structured(
        np.random.default_rng(index), index, size=70, discrete=discrete
    ).system
    system = sm.System(base.A, base.B, sp.eye_array(base.n), E=base.E, dt=base.dt)
    system = dual(system) if wide == "inputs" else system
    result, exact = (
        sm.reduce(system, method="many-terminal", gramians=route),
        sm.reduce(system, gramians="dense"),
    )
    assert result.bound_kind == "estimated" and oracles.is_stable(result)
    assert np.abs(result.hsv[: exact.order] - exact.hsv[: exact.order]).max() <= 1e-6 * exact.hsv[0]
    assert np.allclose(result.improper_hsv, exact.improper_hsv)
    assert (
        oracles.errors(system, result.model, np.geomspace(1e-2, 30, 12)).max() <= result.error_bound
    )


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("unit", [1e-9, 3600.0])
def test_nanoseconds_and_hours(route, unit):
    heat = gallery.heat_2d(14)
    system = sm.System(heat.A, heat.B, sp.eye_array(heat.n), E=unit * heat.E)
    result = sm.reduce(system, method="many-terminal", gramians=route)
    oracles.assert_leading(
        result.hsv, oracles.hankel_values(heat.A.toarray(), heat.B, np.eye(heat.n))
    )
    if route == "quadrature":
        assert (
            0 < result.report["quadrature_error"] < result.report["allowance"]
            and result.report["quadrature_nodes"] < 400
        )


def test_it_is_chosen_for_many_outputs_and_says_so(tmp_path):
    system = gallery.hollow_cylinder(8)
    sm.save(tmp_path / "tube.mat", system)
    system = sm.load(tmp_path / "tube.mat")
    with pytest.warns(sm.SparsemorWarning, match="Using method 'many-terminal'"):
        result = sm.reduce(system, order=10)
    assert sp.issparse(system.C) and result.left is None
    assert np.allclose(result.model.C, result.right)
    assert oracles.errors(system, result.model, [0, 0.1, 10]).max() <= result.error_bound
    assert sm.verify(system, result, [0.5]).outcome == "holds"


def test_nodes_run_on_an_executor():
    system = dual(gallery.mass_spring_chain(100, observe_all=True))
    with ThreadPoolExecutor(2) as executor:
        shared = sm.reduce(system, gramians="quadrature", executor=executor)
    oracles.assert_leading(shared.hsv, sm.reduce(system, gramians="quadrature").hsv, rtol=1e-10)


def test_many_inputs_and_many_outputs():
    heat = gallery.heat_2d(70)
    with pytest.raises(sm.InputError, match="both many inputs"):
        sm.reduce(sm.System(heat.A, heat.E, heat.E))
    with pytest.raises(sm.InputError, match="Use method 'many-terminal'"):
        sm.reduce(sm.System(heat.A, heat.B, heat.E), method="bt")
    spread = sp.csr_array(heat.B) @ sp.csr_array(np.full((1, 400), 1 / 20))
    result = sm.reduce(sm.System(heat.A, spread, heat.E), method="many-terminal")
    narrow = sm.reduce(sm.System(heat.A, heat.B, heat.E), method="many-terminal")
    oracles.assert_leading(result.hsv, narrow.hsv)
    assert np.allclose(
        oracles.response(result.model, 5j), oracles.response(narrow.model, 5j) / 20, atol=1e-7
    )


@pytest.mark.parametrize("route", ROUTES)
def test_unstable_poles_and_a_zero_input(route):
    heat = gallery.heat_2d(12)
    system = sm.System(heat.A + 30 * heat.E, heat.B, heat.E)
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(system, method="many-terminal", gramians=route)
    assert oracles.errors(system, result.model).max() <= result.error_bound
    assert (
        sm.reduce(
            sm.System(heat.A, 0 * heat.B, heat.E), method="many-terminal", gramians=route
        ).order
        == 0
    )
