"""Loose solves by multigrid, against direct solves."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sl

import sparsemor as sm
from sparsemor import gallery
from sparsemor.affine import AffineModel
from sparsemor.gallery.solids import brick_mesh
from sparsemor.parametric.loose import choice
from sparsemor.parametric.loose.unknowns import Unknowns
from sparsemor.solvers import conjugate_gradients as cg
from sparsemor.solvers.backends import amg
from tests import oracles, structures
from tests.ranks import volumes

BAND = (0.0, 3e4)
LOOSE = "fresh with loose solves"


def without_coordinates(system, alpha=100.0):
    parts = system.mechanical
    return sm.System.second_order(
        parts.M, alpha * parts.M + 1e-6 * parts.K, parts.K, parts.B, parts.Cp
    )


CASES = {
    "block": (lambda: gallery.steel_block(5), BAND),
    "translations alone": (lambda: without_coordinates(gallery.steel_block(5), alpha=0), BAND),
    "module": (lambda: gallery.power_module(5), None),
    "module on a band": (lambda: gallery.power_module(4), (0, 10)),
    "flow": (lambda: gallery.stokes_box(7), None),
}


def algorithms(result):
    return [attempt["algorithm"] for attempt in result.report["attempts"]]


@pytest.mark.parametrize("name", CASES)
def test_no_factorisation_and_the_order_of_direct_solves(name):
    system, band = CASES[name][0](), CASES[name][1]
    result = sm.reduce(system, band=band, rtol=1e-3, solver="amg")
    assert algorithms(result) == [LOOSE] and not result.report["factorisations"]
    assert result.bound_kind == "estimated" and "probability" in result.report["missing_property"]
    assert abs(result.order - sm.reduce(system, band=band, rtol=1e-3).order) <= 2
    poles = np.abs(la.eigvals(result.model.A, result.model.E))
    grid = np.append(0, np.sort(poles)[:: max(len(poles) // 6, 1)]).clip(*(band or (0, np.inf)))
    assert oracles.errors(system, result.model, grid).max() <= result.error_bound


def with_a_fixed_row(system):
    if (parts := system.mechanical) is None:
        A, E = (sp.block_diag([X, [[end]]]) for X, end in ((system.A, -1.0), (system.E, 0.0)))
        B, Ct = (
            sp.vstack([sp.csr_array(X), 0 * sp.csr_array(X)[:1]]) for X in (system.B, system.C.T)
        )
        return sm.System(A, B, Ct.T, E=E)
    M, D, K = (
        sp.block_diag([X, end * sp.eye_array(3)])
        for X, end in ((parts.M, 0), (parts.D, 0), (parts.K, 1))
    )
    B = sp.vstack([parts.B, sp.csr_array((3, 3))])
    return sm.System.second_order(M, D, K, B, B.T)


@pytest.mark.parametrize("change", [lambda system: system, with_a_fixed_row])
@pytest.mark.parametrize("name", ["block", "module", "flow"])
def test_the_bases_give_the_model_and_the_whole_state(name, change):
    system, band = change(CASES[name][0]()), CASES[name][1]
    result = sm.reduce(system, band=band, solver="amg")
    assert algorithms(result) == [LOOSE]
    W, V, model = result.left, result.right, result.model
    for found, expected in (
        (W.T @ (system.E @ V), model.E),
        (W.T @ (system.A @ V), model.A),
        (W.T @ system.B, model.B),
        (system.C @ V, model.C),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())
    u = np.ones(system.m)
    rows = slice(system.mechanical and system.n // 2)  # a structure at rest has no velocities
    exact = sl.spsolve(sp.csc_array(-system.A), system.B @ u)[rows]
    state = result.lift(np.linalg.solve(-model.A, model.B @ u), u)[rows]
    assert np.linalg.norm(state - exact) < 0.02 * np.linalg.norm(exact)


def test_a_family_and_its_checkpoint(tmp_path):
    heat = gallery.heat_3d(9)
    film = sm.Parameter(0, 300, A=-sp.diags_array(1.0 * (np.arange(heat.n) < 81)))
    family = sm.ParametricSystem(heat, {"film": film})
    first = sm.reduce(family, rtol=1e-3, solver="amg", checkpoint=tmp_path)
    again = sm.reduce(family, rtol=1e-3, checkpoint=tmp_path)
    assert (
        algorithms(again) == [LOOSE]
        and again.report["resumed_columns"] == first.report["columns"][0]
    )
    design = again.at(film=77)
    assert (
        oracles.errors(family.at(film=77), design.model, [0, 30, 1e3]).max() <= design.error_bound
    )


def test_the_default_takes_loose_solves_where_factors_are_dear(monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_UNKNOWNS", 0)
    system = gallery.steel_block(4)
    assert algorithms(sm.reduce(system, band=BAND)) == ["lanczos"]
    monkeypatch.setattr(choice, "_BREAK_EVEN", 1.0)
    assert algorithms(sm.reduce(system, band=BAND)) == [LOOSE]
    assert algorithms(sm.reduce(system, band=BAND, method="modal")) == ["lanczos"]


def test_a_model_that_multigrid_does_not_serve_goes_direct(monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_UNKNOWNS", 0)
    monkeypatch.setattr(choice, "_BREAK_EVEN", 0.0)
    monkeypatch.setattr(choice, "_STENCIL", 0.0)
    result = sm.reduce(structures.damped(*structures.beam(400)), band=(0, 3e3))
    assert algorithms(result) == [LOOSE, "lanczos"] and result.bound_kind == "proved"
    assert "poor preconditioner" in result.report["attempts"][0]["reason"]


def test_an_unstable_pole_of_an_indefinite_mass_is_kept():
    heat = gallery.power_module(3)
    E = sp.lil_array(heat.E)
    E[0, 1] = E[1, 0] = 1.5 * np.sqrt(E[0, 0] * E[1, 1])
    with pytest.warns(sm.SparsemorWarning, match="unstable"):
        result = sm.reduce(sm.System(heat.A, heat.B, heat.C, E=E), solver="amg")
    assert "mass matrix" in result.report["attempts"][0]["reason"]
    assert len(result.unstable_poles) == 1


def test_options_and_models_that_need_the_plan():
    heat = gallery.power_module(3)
    assert LOOSE not in algorithms(sm.reduce(heat, solver="amg", match_dc=True))
    result = sm.reduce(gallery.steel_block(4), band=BAND, solver="amg", scale_channels=True)
    assert algorithms(result)[0] == "lanczos" and result.report["solver"] != "amg"
    silent = sm.System(heat.A, 0 * heat.B, heat.C, E=heat.E)
    assert sm.reduce(silent, solver="amg").order == 0


def test_the_least_eigenvalue_lies_below_an_outlier():
    values = np.append(0.004, np.linspace(0.3, 1, 5000))
    start = np.random.default_rng(0).standard_normal(len(values))
    assert 0.0019 < cg.eigenvalue_range(values.__mul__, np.copy, start)[0] <= 0.004


def test_coordinates_must_fit_the_nodes():
    with pytest.raises(sm.InputError, match="one row"):
        sm.System.second_order(
            np.eye(6), None, np.eye(6), np.ones(6), np.ones(6), coordinates=np.ones((4, 3))
        )


@pytest.mark.parametrize("name", volumes.SYMMETRIC)
def test_dampers_free_bodies_boundary_rows_and_parameters(name):
    system, band = volumes.SYMMETRIC[name][0](), volumes.SYMMETRIC[name][1]
    result = sm.reduce(system, band=band, solver="amg")
    assert algorithms(result) == [LOOSE]
    system, result = map(volumes.middle, (system, result))
    assert sm.verify(system, result, solver="superlu").outcome == "holds"


def test_time_constants_over_many_decades_do_not_stall_a_tight_tolerance():
    system = gallery.power_module(5)
    result = sm.reduce(system, rtol=1e-6, solver="amg")
    assert algorithms(result) == [LOOSE] and result.report["columns"][0] < 70
    assert (
        oracles.errors(system, result.model, np.geomspace(0.1, 1e7, 9)).max() <= result.error_bound
    )


@pytest.mark.parametrize("name", ["block", "boundary rows", "flow"])
def test_verify_with_no_factorisation_agrees_with_direct_solves(name):
    system, band = volumes.MODELS[name][0](), volumes.MODELS[name][1]
    result = sm.reduce(system, band=band, rtol=1e-3)
    for grid in (None, [0, 30, 2e4]):
        loose, direct = (sm.verify(system, result, grid, solver=x) for x in ("amg", "superlu"))
        assert direct.reference_bound is None and loose.outcome == "holds"
        assert 0 < loose.reference_bound <= 0.1 * result.error_bound
        assert abs(loose.error - direct.error) <= loose.reference_bound + 0.02 * direct.error


def test_verify_with_no_factorisation_sees_another_model():
    result, other = sm.reduce(volumes.heat()), volumes.heat(lambda K: 1.001 * K)
    found = sm.verify(other, result, solver="amg")
    assert found.outcome == "broken" and "by loose solves" in str(found)


@pytest.mark.parametrize("name", ["model.h5", "model.mat", "model.mtx"])
def test_files_keep_the_coordinates(name, tmp_path):
    sm.save(tmp_path / name, block := gallery.steel_block(2))
    np.testing.assert_array_equal(sm.load(tmp_path / name).coordinates, block.coordinates)
    np.save(tmp_path / "nodes.npy", np.ones((5, 3)))
    with pytest.warns(sm.SparsemorWarning, match="coordinates .* are ignored"):
        other = sm.load(tmp_path / name, matrix={"coordinates": tmp_path / "nodes.npy"})
    assert other.coordinates is None


def test_a_penalty_does_not_hide_a_lack_of_symmetry():
    system = volumes.heat(lambda K: volumes.penalised(K + 1e-6 * (sp.triu(K) - sp.tril(K))))
    unknowns = Unknowns.of(AffineModel.of(system).weighted(None))
    assert unknowns.is_symmetric == [False, True] and unknowns.is_penalised[::11].all()


def test_a_driven_boundary_row_leaves_the_mass_unsymmetric():
    system = volumes.MODELS["boundary rows"][0]()
    driven = sm.System(system.A, np.ones(system.n), system.C, E=system.E)
    assert Unknowns.of(AffineModel.of(driven).weighted(None)).is_symmetric == [False, False]


def test_chebyshev_steps_are_the_polynomial_of_least_deviation():
    values = np.linspace(0.01, 1, 200)
    found = values * cg.chebyshev(values.__mul__, np.copy, 0.01, 1, 5)(np.ones(200))
    polynomial = np.polynomial.Chebyshev.basis(5, domain=[1, 0.01])
    np.testing.assert_allclose(1 - found, polynomial(values) / polynomial(0), atol=1e-12)


def test_a_poor_cycle_is_sharpened(monkeypatch):
    degrees, chebyshev = [], cg.chebyshev
    monkeypatch.setattr(
        cg, "chebyshev", lambda *given: degrees.append(given[-1]) or chebyshev(*given)
    )
    M, K = brick_mesh((14, 5, 2), (0.7, 0.25, 0.05), free=False)
    load = np.eye(1, K.shape[0], K.shape[0] - 1).ravel()
    system = sm.System.second_order(M, 10 * M + 1e-6 * K, K, load, load)
    result = sm.reduce(system, band=(0, 5e3), solver="amg")
    assert degrees and algorithms(result) == [LOOSE]
    assert sm.verify(system, result, solver="superlu").outcome == "holds"


@pytest.mark.parametrize(("name", "count"), [("block", 1), ("dashpots", 2)])
def test_rayleigh_damping_needs_no_grids_of_its_own(name, count, monkeypatch):
    built, build = [], amg.hierarchy
    monkeypatch.setattr(amg, "hierarchy", lambda *given: built.append(1) or build(*given))
    sm.reduce(volumes.MODELS[name][0](), band=(0, 1e4), rtol=1e-2, solver="amg")
    assert len(built) == count
