"""Many inputs and many outputs, against dense eigenvalues and direct solves."""

import zipfile

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.linalg.modal_supremum import modal_supremum
from sparsemor.ports import all_modes, tangential_adi
from sparsemor.reduction.attempts import many_ports
from tests import oracles

BOARD = gallery.circuit_board(19, parts=9)
GRID = np.append(0, np.geomspace(1e-3, 1e3, 13))


def network(seed, nodes=90, ports=12, floating=False, capless=False, collocated=True):
    """A random RC tree with some coupling capacitors."""
    rng, child = np.random.default_rng(seed), np.arange(1, nodes)
    identity = sp.eye_array(nodes, format="csr")
    links = identity[child] - identity[rng.integers(0, child)]
    G = links.T @ sp.diags_array(10 ** rng.uniform(-1, 1, nodes - 1)) @ links
    G = G + (not floating) * 0.3 * identity[[0]].T @ identity[[0]]
    couplings = identity[:10] - identity[20:30]
    E = sp.diags_array(10 ** rng.uniform(-2, 0, nodes) * (np.arange(nodes) < nodes - 30 * capless))
    B, C = (identity[rng.choice(nodes, ports, replace=False)] for _ in range(2))
    return sm.System(-G, B.T, B if collocated else C[:-3], E=E + 0.1 * couplings.T @ couplings)


@pytest.mark.filterwarnings("ignore:The model is marginally stable")
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1e-2, 1e-5]),
)
def test_the_bound_holds_on_random_networks(seed, floating, capless, collocated, rtol):
    system = network(seed, floating=floating, capless=capless, collocated=collocated)
    result = sm.reduce(system, gramians="tangential", rtol=rtol)
    assert result.report["gramians"] == "tangential" and result.bound_kind == "proved"
    errors = oracles.errors(system, result.model, np.geomspace(1e-4, 1e5, 40))
    assert errors.max() <= result.error_bound <= rtol * result.hsv[0]
    assert len(result.unstable_poles) == floating


def test_a_board_is_modal_symmetric_and_passive_with_a_sharp_bound(tmp_path):
    stages = []
    result = sm.reduce(BOARD, rtol=1e-3, progress=lambda progress: stages.append(progress.stage))
    model, errors = result.model, oracles.errors(BOARD, result.model, GRID)
    assert result.report["gramians"] == "tangential" and result.report["factorisations"] <= 10
    assert (
        0.6 * result.error_bound
        < errors.max()
        <= result.error_bound
        < result.hsv[result.order :].sum() / 2
    )
    assert np.count_nonzero(model.A) == model.n and np.array_equal(model.E, np.eye(model.n))
    np.testing.assert_allclose(model.C, model.B.T, atol=1e-12)
    assert (
        sm.analysis.is_passive(model)
        and stages.count("gramians") > 8
        and stages.count("projection") > 2
    )
    rates, modes = la.eigh(-BOARD.A.toarray(), BOARD.E.toarray())
    ports = modes.T @ BOARD.B
    exact = la.eigvalsh(ports @ ports.T / (rates + rates[:, None]))[::-1]
    np.testing.assert_allclose(result.hsv[:100], exact[:100], atol=1e-4 * exact[0])
    smaller = result.truncate(order=90)
    assert oracles.errors(BOARD, smaller.model, GRID).max() <= smaller.error_bound
    assert sm.verify(BOARD, result, GRID[::4]).outcome == "holds"
    sm.save(tmp_path / "rom.cir", result, ports="impedance")
    assert len((tmp_path / "rom.cir").read_text().splitlines()) < 2 * (model.n + 5) * (model.m + 2)


def test_shuffled_and_rescaled_equations_take_the_same_algorithm():
    result = sm.reduce(oracles.disguised(BOARD, np.random.default_rng(0)), rtol=1e-2)
    assert result.report["gramians"] == "tangential"
    assert oracles.errors(BOARD, result.model, GRID[::3]).max() <= result.error_bound


@pytest.mark.parametrize("seed", range(3))
def test_a_model_with_convection(seed):
    base, rng = network(seed, nodes=200, collocated=bool(seed)), np.random.default_rng(seed)
    flow = sp.triu(base.A, 1).multiply(rng.uniform(0, 0.3, (200, 200)))
    system = sm.System(base.A + flow - flow.T, base.B, base.C, E=base.E)
    result = sm.reduce(system, gramians="tangential", rtol=1e-3, bases=True)
    errors = oracles.errors(system, result.model, np.append(0, np.geomspace(1e-4, 1e5, 40)))
    assert result.bound_kind == "proved" and result.report["columns"][0] < 200
    assert 0.5 * result.error_bound < errors.max() <= result.error_bound <= 1e-3 * result.hsv[0]
    np.testing.assert_allclose(system.C @ result.right, result.model.C, atol=1e-8)
    np.testing.assert_allclose(
        result.hsv[:5], sm.analysis.hankel_singular_values(system)[:5], atol=1e-3 * result.hsv[0]
    )


def test_the_remainder_is_needed(monkeypatch):
    """With a rough basis and nothing truncated, the error is the remainder's alone."""
    system = network(1)
    monkeypatch.setattr(many_ports, "_AIM", 30.0)
    monkeypatch.setattr(many_ports, "_ACCEPTED", np.inf)
    with pytest.warns(sm.SparsemorWarning, match="above the numerical rank"):
        result = sm.reduce(system, gramians="tangential", order=500)
    error = oracles.errors(system, result.model, np.geomspace(1e-4, 1e5, 40)).max()
    assert (
        result.error_bound - result.report["bound_terms"]["remainder"] < error <= result.error_bound
    )


def test_the_static_response_catches_a_wrong_projection(monkeypatch):
    honest = tangential_adi.TangentialAdi.projection

    def corrupted(self):
        rates, ports, modes = honest(self)
        return 1.01 * rates, ports, modes

    monkeypatch.setattr(tangential_adi.TangentialAdi, "projection", corrupted)
    with pytest.raises(sm.NumericalError, match="at a check point"):
        sm.reduce(network(1), gramians="tangential")


def test_a_band_weights_the_steady_state_and_the_basis():
    system, options = network(2, capless=True), {"gramians": "tangential", "rtol": 1e-3}
    banded = sm.reduce(system, band=(0, 0.05), **options)
    assert banded.order < sm.reduce(system, **options).order
    assert (
        oracles.errors(system, banded.model, np.linspace(0, 0.05, 20)).max() <= banded.error_bound
    )
    weighted = sm.reduce(system, input_weights=np.arange(1, 13), match_dc=True, **options)
    assert sm.verify(system, weighted).outcome == "holds"
    assert oracles.errors(system, weighted.model, [0.0])[0] < 1e-10 * weighted.hsv[0]
    result = sm.reduce(system, bases=True, gramians="tangential", rtol=1e-7)
    lifted = result.lift(la.solve(result.model.A, -result.model.B).T, np.eye(12)).T
    np.testing.assert_allclose(lifted, la.solve(-system.A.toarray(), system.B), atol=0.02)


@given(st.integers(0, 10**6), st.sampled_from([(0, np.inf), (0.3, 40.0), (0, 2.0)]))
def test_no_peak_of_a_modal_form_is_missed(seed, limits):
    rng = np.random.default_rng(seed)
    poles = -(10 ** rng.uniform(-2, 3, 12)) * np.exp(1j * rng.uniform(-1.55, 1.55, 12) * (seed % 2))
    B, C = rng.standard_normal((12, 3)) * np.abs(poles[:, None]), rng.standard_normal((2, 12))
    grid = np.concatenate([[0], np.geomspace(1e-4, 1e6, 3000), np.abs(poles.imag)]).clip(*limits)
    peak = np.linalg.norm(C / (1j * grid[:, None, None] - poles) @ B, 2, axis=(1, 2)).max()
    assert peak <= modal_supremum(poles, B, C, 0.0, limits, 0.0) <= 1.1 * peak


def test_a_modal_model_is_simulated_state_by_state():
    model = sm.reduce(network(3), gramians="tangential").model
    times, rng = np.cumsum(np.geomspace(1e-5, 3, 30)), np.random.default_rng(0)
    inputs, T = rng.standard_normal((30, 12)), oracles.well_conditioned(rng, model.n)
    dense = sm.System(la.solve(T, model.A @ T), la.solve(T, model.B), model.C @ T)
    outputs = [sm.simulate(one, times, inputs).outputs for one in (model, dense)]
    np.testing.assert_allclose(*outputs, atol=1e-8 * np.abs(outputs[0]).max())


def test_the_fmu_of_a_modal_model_stores_its_blocks_alone(need, tmp_path):
    need("fmpy")
    import fmpy

    blocks = [[[-1.0, 5], [-5, -1]], *np.linspace(-2, -900, 299)]
    system = sm.System(la.block_diag(*blocks), np.ones(301), np.cos(np.arange(301)))
    sm.save(tmp_path / "rom.fmu", system)
    assert zipfile.ZipFile(tmp_path / "rom.fmu").read("sources/model.h").count(b"0x") < 5 * 301
    run = fmpy.simulate_fmu(
        str(tmp_path / "rom.fmu"),
        stop_time=1.0,
        output_interval=0.1,
        start_values={"u1": 1.0},
        fmi_type="CoSimulation",
    )
    np.testing.assert_allclose(
        run["y1"], sm.step_response(system, run["time"]).outputs[:, 0], atol=1e-9
    )


def stop_after(steps):
    def progress(told):
        if told.steps >= steps:
            raise KeyboardInterrupt

    return progress


def convected(system):
    return sm.System(
        system.A + 0.1 * (sp.triu(system.A, 1) - sp.tril(system.A, -1)),
        system.B,
        system.C,
        E=system.E,
    )


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (network(0), {"algorithm": "tangential", "bases": True}),
        (convected(network(0)), {"algorithm": "tangential"}),
        (gallery.cantilever(2), {"method": "craig-bampton", "keep": [269], "band": (0, 1e5)}),
    ],
    ids=["symmetric", "unsymmetric", "superelement"],
)
def test_a_stopped_job_with_many_ports_resumes(system, options, tmp_path):
    whole = sm.reduce(system, **options)
    with pytest.raises(KeyboardInterrupt):
        sm.reduce(system, checkpoint=tmp_path, progress=stop_after(3), **options)
    resumed = sm.reduce(system, checkpoint=tmp_path, **options)
    assert resumed.report["resumed_steps"] >= 3 and resumed.bound_kind == "proved"
    assert abs(resumed.order - whole.order) <= 0.1 * whole.order
    assert oracles.errors(system, resumed.model, GRID).max() <= resumed.error_bound
    assert (
        sm.reduce(system, checkpoint=tmp_path, **options).report["solves"] <= whole.report["solves"]
    )
    assert sm.reduce(system, checkpoint=tmp_path, algorithm="adi", rtol=0.1).order


@pytest.mark.filterwarnings("ignore:The model is marginally stable")
@pytest.mark.parametrize("seed", range(4))
def test_few_unknowns_for_each_port_take_all_modes(seed):
    system = network(seed, 660, 170, floating=seed == 1, capless=seed == 2, collocated=seed != 3)
    result = sm.reduce(system, rtol=1e-3, bases=True)
    assert result.report["gramians"] == "tangential" and result.report["steps"] == 0
    errors = oracles.errors(system, result.model, np.geomspace(1e-4, 1e5, 14))
    assert 0.5 * result.error_bound < errors.max() <= result.error_bound
    np.testing.assert_allclose(system.C @ result.right, result.model.C, atol=1e-8)


def test_modes_that_rounding_spoils_give_way_to_the_iteration(monkeypatch):
    monkeypatch.setattr(all_modes, "EPS", 1e-4)
    system = network(0, 660, 170)
    result = sm.reduce(system, rtol=1e-3)
    assert result.report["steps"] > 0
    errors = oracles.errors(system, result.model, np.geomspace(1e-4, 1e5, 14))
    assert errors.max() <= result.error_bound


def test_shared_sums_bound_a_model_with_many_real_poles():
    rng, poles = np.random.default_rng(0), -np.geomspace(1, 1e5, 500)
    B, C = rng.standard_normal((500, 3)), rng.standard_normal((2, 500)) * poles
    sweep = np.append(0, np.geomspace(1e-2, 1e7, 3000))
    peak = max(la.norm(C / (1j * w - poles) @ B, 2) for w in sweep)
    assert peak <= modal_supremum(poles, B, C, 0.0, (0, np.inf), peak / 2) < 1.06 * peak
    # At this level the sums keep next to nothing, and the bound rests on what they miss.
    assert peak <= modal_supremum(poles, B, C, 0.0, (0, np.inf), 3e6 * peak)
