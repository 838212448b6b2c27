import contextlib
import gc

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

import sparsemor as sm
from sparsemor import gallery
from sparsemor.solvers import choice
from sparsemor.solvers.backends import amg
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.refinement import RefinedFactor
from sparsemor.solvers.runtime import resources
from tests import oracles


@pytest.fixture(scope="module")
def heat():
    system = gallery.heat_2d(40)
    return system, sm.reduce(system, solver="superlu").hsv


@pytest.mark.parametrize("solver", choice.BACKENDS)
def test_every_back_end_gives_the_same_values(solver, heat, need):
    need(not choice.BACKENDS[solver].missing(), solver)
    result = sm.reduce(heat[0], solver=solver)
    assert result.report["solver"] == solver
    oracles.assert_leading(result.hsv, heat[1])


def test_multigrid_takes_convection_with_complex_shifts():
    system = gallery.convection_diffusion(12, velocity=(30, 20, 10))
    result = sm.reduce(system, solver="amg", shifts=[-100 + 80j, -600 + 300j, -2000])
    assert result.report["solver"] == "amg" and max(result.report["residuals"].values()) < 1e-7
    oracles.assert_leading(result.hsv, sm.reduce(system, solver="superlu").hsv)


def test_multigrid_takes_a_graded_mesh_with_two_materials(capfd):
    h = 1e-3 * np.diff(np.linspace(0, 1, 15) ** 2)
    step = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(14, 14))  # the lower wall is cold
    volumes, identity = np.kron(h, np.kron(h, h)), sp.eye_array(14)
    metal = np.kron(h < 1e-4, np.kron(np.ones(14), h > 3e-5)) > 0
    A = sp.csr_array((14**3, 14**3))
    for axis in range(3):
        parts = [sp.diags_array(1 / h) @ step if k == axis else identity for k in range(3)]
        gradient = sp.kron(parts[0], sp.kron(parts[1], parts[2]))
        A -= gradient.T @ sp.diags_array(volumes * np.where(metal, 150, 0.02)) @ gradient
    E = sp.diags_array(volumes * np.where(metal, 1.6e6, 1e3))
    system = sm.System(A, volumes * metal, volumes * metal, E=E)
    result = sm.reduce(system, solver="amg")
    assert result.report["solver"] == "amg" and not capfd.readouterr().out
    oracles.assert_leading(result.hsv, sm.reduce(system, solver="superlu").hsv)


def test_the_choice_follows_fill_terminals_and_memory():
    def chosen(system, free, columns=2):
        return choice.choose(MatrixFamily([system.A, system.E]), free, 2, columns)

    assert chosen(gallery.heat_2d(400), 2**34)[0].name != "amg"
    backend, reason = chosen(gallery.heat_3d(70), 2**34)
    assert backend.name == "amg" and "more work" in reason
    assert chosen(gallery.heat_3d(70), 2**34, columns=400)[0].name != "amg"
    assert chosen(gallery.heat_3d(35), 2**20)[0].name == "amg"


def test_a_failing_back_end_is_replaced_with_a_warning(heat, monkeypatch):
    monkeypatch.setattr(amg, "_MAX_ITERATIONS", 1)
    with pytest.warns(sm.SparsemorWarning, match="'amg' failed.*stalled"):
        result = sm.reduce(heat[0], solver="amg")
    oracles.assert_leading(result.hsv, heat[1])


def test_an_inaccurate_back_end_is_replaced(monkeypatch, need):
    need(not choice.Pardiso.missing(), "pardiso")
    from sparsemor.solvers.backends.pardiso import _PardisoFactor

    system = gallery.convection_diffusion(35)
    expected = sm.reduce(system).hsv
    monkeypatch.setattr(_PardisoFactor, "_solve", lambda self, rhs, *_: rhs.copy())
    with pytest.warns(sm.SparsemorWarning, match="retrying with 'superlu'"):
        oracles.assert_leading(sm.reduce(system).hsv, expected)


def test_an_unsuited_back_end_is_replaced():
    with pytest.warns(sm.SparsemorWarning, match="in place of 'amg'"):
        result = sm.reduce(gallery.stokes(8), solver="amg", algorithm="adi")
    assert result.report["solver"] == "superlu"


def test_a_job_that_cannot_fit_is_refused_before_the_work():
    stages = []
    with pytest.raises(sm.MemoryLimitError, match=r"needs about \d.* may use only"):
        sm.reduce(
            gallery.heat_2d(500), max_memory=resources.used_memory() + 2**27, progress=stages.append
        )
    assert all(stage.steps == 0 for stage in stages)


def test_threads_governs_every_pool(heat):
    before, seen = threadpoolctl.threadpool_info(), []
    sm.reduce(heat[0], threads=1, progress=lambda _: seen.extend(threadpoolctl.threadpool_info()))
    assert {pool["num_threads"] for pool in seen} == {1}
    after = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    assert all(after[pool["filepath"]] == pool["num_threads"] for pool in before)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "1000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "100000 100000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_control_groups_limit_memory_and_threads(membership, files, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_CGROUP_MEMBERSHIP", tmp_path / "membership")
    assert (resources.memory_limit(2**30), resources.available_threads()) == (1_000_000, 1)


def test_sizes():
    assert [resources.parse_size(s) for s in ("8G", "1.5 GiB", "512mb", 1000, 4e9)] == [
        2**33,
        3 * 2**29,
        2**29,
        1000,
        4e9,
    ]
    with pytest.raises(sm.InputError, match="such as 8G"):
        resources.parse_size("lots")


def test_a_run_repeats(heat):
    first, second = (sm.reduce(heat[0], threads=1) for _ in range(2))
    assert first.report["shifts"] == second.report["shifts"]
    assert np.array_equal(first.model.A, second.model.A)


@pytest.mark.parametrize(("jump", "spoiled"), [(1, False), (1e8, False), (1, True)])
def test_multigrid_on_several_threads_and_beyond_single_precision(monkeypatch, jump, spoiled):
    if spoiled:
        monkeypatch.setattr("sparsemor.solvers.backends.v_cycle._FLOOR", 1.0)
    monkeypatch.setattr("sparsemor.solvers.backends.row_blocks._LEAST_ENTRIES", 50)
    inside = (np.arange(40) > 10) & (np.arange(40) < 30)
    slope = sp.csr_array(sp.eye_array(41, 40) - sp.eye_array(41, 40, k=-1))
    line, stiff = slope.T @ slope, slope[12:30].T @ slope[12:30]
    inclusion = sp.kron(stiff, sp.diags_array(1.0 * inside))
    K = sp.csr_array(sp.kronsum(line, line) + (jump - 1) * inclusion)
    solver, load = amg.Multigrid(MatrixFamily([K])), np.ones((1600, 1))
    solver.threads = 3
    found = solver.factor(0.0).solve(load, tolerance=1e-6)
    assert np.allclose(found, np.linalg.solve(K.toarray(), load), rtol=1e-5, atol=0)
    assert solver.allows_single != spoiled


def test_a_factor_that_the_collector_frees_leaves_its_solver_sound():
    A = gallery.heat_2d(40).A
    solver, load = (
        SolverManager().prepare(MatrixFamily([A, sp.eye_array(1600)])),
        np.ones((1600, 1)),
    )
    cycle = [solver.factor(-1.0)]
    cycle.append(cycle)
    del cycle
    gc.collect()
    assert np.allclose(A @ solver.factor(0.0).solve(load), load)


def test_refinement_does_not_accept_what_is_left_of_a_huge_first_solution():
    """Perturbed pivots leave an error that each step shrinks, but that starts at 1e16."""
    matrix, rhs = sp.eye_array(50, format="csr"), np.ones((50, 1))

    class Perturbed(sm.Factor):
        def solve(self, rhs, *, transposed=False, tolerance=0.0):
            return np.geomspace(1e16, 1.001e16, 50)[:, None] * rhs

    with contextlib.suppress(sm.NumericalError):
        np.testing.assert_allclose(RefinedFactor(Perturbed(), matrix).solve(rhs), rhs, rtol=1e-10)
