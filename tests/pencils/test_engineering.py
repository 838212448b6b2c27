"""Coupled fields, circuits and boundary conditions in sparse form, against direct solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsemor as sm
from sparsemor import gallery
from sparsemor.cli import progress
from sparsemor.equations.adi import iteration
from sparsemor.progress import Progress
from tests import engineering, oracles

pytestmark = pytest.mark.filterwarnings("ignore:The pencil sE − A is singular")


def assert_right(system, result, low, high):
    errors = oracles.errors(system, result.model, np.geomspace(low, high, 7))
    assert errors.max() <= result.error_bound <= 1e-4 * result.hsv[0]


@pytest.mark.filterwarnings("ignore:The model is (un|marginally )stable")
@pytest.mark.filterwarnings("ignore:The model has lightly damped resonances")
@pytest.mark.parametrize("kind", [kind for kind in engineering.KINDS if kind != "gas pipeline"])
def test_kinds_of_model(kind):
    build, size, band = engineering.KINDS[kind]
    result = sm.reduce(system := build(size))
    assert_right(system, result, *band)
    assert len(result.unstable_poles) == (kind == "battery")  # its state of charge


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("build", "band", "index", "most"),
    [
        (lambda: gallery.poroelasticity(24), (1e-7, 1e2), 1, 12),
        (lambda: engineering.plate(40, "rows"), (1e-2, 1e5), 1, 12),
        (lambda: gallery.power_grid(40), (1e6, 1e13), 2, 30),
        (lambda: gallery.rlc_network(30), (1e6, 1e15), 2, 20),
    ],
    ids=["Biot", "Dirichlet rows", "floating grid", "RLC"],
)
def test_few_factorisations(build, band, index, most, shuffled):
    system = build()
    result = sm.reduce(
        oracles.disguised(system, np.random.default_rng(1), 0) if shuffled else system
    )
    assert result.report["index"] == index and "general" not in result.report["structure"]
    assert result.report["factorisations"] <= most
    assert_right(system, result, *band)


@pytest.mark.parametrize("size", [6, 40])
def test_a_penalty_is_a_boundary_condition(size):
    result = sm.reduce(engineering.plate(size, "penalty"))
    assert result.bound_kind == "proved" and not len(result.unstable_poles)
    assert_right(engineering.plate(size, "rows"), result, 1e-2, 1e5)


def test_a_fast_state_with_couplings_of_its_own_size_is_no_penalty():
    system = sm.System([[-2, 1], [1, -2]], [1, 0], [1, 0], E=np.diag([1e-13, 1]))
    assert sm.reduce(system).order == 2


@pytest.mark.parametrize("cells", [4, 8])
def test_a_gauge_and_idle_poles_leave_no_state(cells):
    system = gallery.eddy_currents(cells)
    result = sm.reduce(system)
    assert result.model.n <= 12 and not len(result.unstable_poles)
    assert result.report["factorisations"] <= 12 or cells == 4
    E, A = system.E.toarray(), system.A.toarray()
    for s in (30j, 3e3j):
        exact = system.C @ np.linalg.lstsq(s * E - A, system.B + 0j, rcond=1e-11)[0]
        assert abs(exact - oracles.response(result.model, s)).max() <= result.error_bound
    assert sm.verify(system, result, [30.0, 3e3]).outcome == "holds"


def test_a_source_with_a_divergence_is_named():
    system = gallery.eddy_currents(8)
    B = np.hstack([system.B, np.eye(system.n, 1)])
    with pytest.raises(sm.SingularPencilError, match=r"Input 1 .* free of divergence"):
        sm.reduce(sm.System(system.A, B, system.C, E=system.E))


@pytest.mark.filterwarnings("ignore:The model is (un|marginally )stable")
@pytest.mark.parametrize("gramians", ["adi", "dense"])
def test_of_many_integrators_only_the_one_that_matters_is_kept(gramians, tmp_path):
    line = engineering.steps(8).T @ engineering.steps(8)
    A = -sp.kron(sp.diags_array(np.linspace(1, 3, 40)), line)
    rng = np.random.default_rng(0)
    system = sm.System(A, rng.normal(size=320), rng.normal(size=320))
    result = sm.reduce(system, gramians=gramians, checkpoint=tmp_path)
    assert len(result.unstable_poles) == 1
    assert_right(system, result, 1e-3, 1e2)
    assert_right(system, sm.reduce(system, gramians=gramians, checkpoint=tmp_path), 1e-3, 1e2)


def test_distant_equations_are_unmixed():
    system = gallery.stokes(24)
    L = (
        sp.eye_array(system.n)
        + 0.5 * sp.eye_array(system.n, format="csr")[np.roll(np.arange(system.n), system.n // 2)]
    )
    result = sm.reduce(
        sm.System(L @ system.A @ L.T, L @ system.B, system.C @ L.T, E=L @ system.E @ L.T)
    )
    assert result.report["structure"] == "Stokes-like"
    assert_right(system, result, 1, 1e4)


MODELS = [
    gallery.poroelasticity(12),
    gallery.power_grid(14),
    gallery.stokes(12),
    engineering.plate(19, "penalty"),
    gallery.convection_diffusion(19),
    gallery.rlc_network(14),
]


@settings(max_examples=12)
@given(st.sampled_from(MODELS), st.integers(0, 10**6), st.booleans())
def test_thirty_decades_of_state_units_change_nothing(system, seed, similar):
    T = sp.diags_array(10 ** np.random.default_rng(seed).uniform(-15, 15, system.n))
    L = T.power(-1) if similar else sp.eye_array(system.n)
    changed = sm.System(L @ system.A @ T, L @ system.B, system.C @ T, E=L @ system.E @ T)
    result, expected = (sm.reduce(model, gramians="adi") for model in (changed, system))
    assert result.order == expected.order
    oracles.assert_leading(result.hsv, expected.hsv)


def test_no_progress_ends_with_its_cause(monkeypatch):
    def plan(self, target, current):
        return iteration.Round(-1e-9, 1, target, self.error)

    monkeypatch.setattr(iteration.AdiIteration, "plan", plan)
    with pytest.raises(sm.ConvergenceError, match="makes no progress"):
        sm.reduce(gallery.heat_2d(8), gramians="adi")


def test_a_log_is_never_silent(monkeypatch, capsys):
    import time

    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0.01)
    with progress.progress_display(False) as show:
        show(Progress("structure", 0.0))
        lines = ""
        while lines.count("finding the structure") < 3:
            time.sleep(0.01)
            lines += capsys.readouterr().err
    assert lines.startswith("[")


def flow_with_boundary_control(cells):
    """Stokes flow with a consistent mass, in which the input prescribes two of the velocities."""
    flow = gallery.stokes(cells)
    velocities, driven = flow.E.nnz, [0, 7]
    viscous = sp.block_diag(
        [flow.A[:velocities, :velocities], 0 * flow.A[velocities:, velocities:]]
    )
    rows = sp.diags_array(1.0 * np.isin(np.arange(flow.n), driven))
    inside = sp.eye_array(flow.n) - rows
    E = inside @ (flow.E + abs(viscous) / abs(viscous).max() / 2)
    C = np.eye(flow.n)[[velocities // 2, velocities + 3]]
    return sm.System(inside @ flow.A - rows, np.eye(flow.n)[:, driven], C, E=E)


@pytest.mark.parametrize("by_far_shift", [False, True])
def test_boundary_control_through_dirichlet_rows_has_index_two(by_far_shift, monkeypatch):
    system = flow_with_boundary_control(14)
    assert sm.detect(system).structure == "Stokes-like, with Dirichlet rows"
    if by_far_shift:  # the rows then stay in the model
        monkeypatch.setattr("sparsemor.pencils.detection.dirichlet_form", lambda *given: None)
        monkeypatch.setattr("sparsemor.reduction.cleaning.clean_model", lambda *given: None)
    structure = "general (far shift)" if by_far_shift else "Stokes-like"
    result = sm.reduce(system, gramians="adi")
    assert [result.report[key] for key in ("structure", "index")] == [structure, 2]
    assert_right(system, result, 1, 1e4)
    assert sm.verify(system, result).outcome == "holds"
