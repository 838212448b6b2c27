"""The PETSc back end on one, two and three ranks, against direct solves.

SPARSEMOR_PETSC_PYTHON may name another Python that has petsc4py, with its mpirun beside it.
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from tests import oracles, writers
from tests.ranks import volumes

ROOT = Path(__file__).parents[2]
PYTHON = os.environ.get("SPARSEMOR_PETSC_PYTHON")
# Tests may run as root in a container, with more ranks than cores.
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_btl": "^tcp",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
}
JOBS, REDUCE = ("-m", "tests.ranks.jobs"), ("-m", "sparsemor", "reduce", "--solver", "petsc")


@pytest.fixture
def launch(need, tmp_path, monkeypatch):
    python = PYTHON or sys.executable
    mpirun = shutil.which("mpirun", path=Path(python).parent) or shutil.which("mpirun")
    need(mpirun and (PYTHON or importlib.util.find_spec("petsc4py")), "petsc4py")
    monkeypatch.chdir(tmp_path)

    def run(ranks, *arguments, status=0, **variables):
        done = subprocess.run(
            [mpirun, "-n", str(ranks), python, *map(str, arguments)],
            env=os.environ | ENVIRONMENT | variables,
            capture_output=True, text=True, timeout=400, check=False,
        )  # fmt: skip
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


def assert_within_bound(system, result):
    low, high = result.band or (0, 1e5)
    grid = np.append(low, np.geomspace(max(low, 1e-4 * high), high, 12))
    assert oracles.errors(system, result.model, grid).max() <= result.error_bound


def test_equal_results_on_one_two_and_three_ranks(launch):
    """The cycles depend on the division, so the models agree as closely as their bounds say."""
    found = {name: [] for name in volumes.MODELS}
    for ranks in (1, 2, 3):
        launch(ranks, *JOBS, "models")
        for name, results in found.items():
            results.append(volumes.middle(sm.load_result(f"{name}.npz")))
    for name, (first, *others) in found.items():
        for result in (first, *others):
            assert_within_bound(volumes.middle(volumes.MODELS[name][0]()), result)
            assert result.order == first.order or name in ("parameters", "spring"), name
            np.testing.assert_allclose(result.hsv[1], first.hsv[1], rtol=1e-3, err_msg=name)


def test_what_is_not_served_is_refused_by_name_on_every_rank(launch):
    launch(2, *JOBS, "refusals")


def test_each_rank_reads_its_own_rows(launch):
    flow = gallery.convection_diffusion(9)
    rng = np.random.default_rng(0)
    matrices = {"E": flow.E, "A": flow.A, "B": rng.random((81, 2)), "C": rng.random((3, 81))}
    for layout in ("csr", "csc"):
        with h5py.File(f"{layout}.h5", "w") as file:
            for name, X in matrices.items():
                group, X = file.create_group(name), sp.csr_array(X).asformat(layout)
                group.attrs.update(format=layout, shape=X.shape)
                group.update({part: getattr(X, part) for part in ("data", "indices", "indptr")})
    sm.save("dense.h5", sm.System(**matrices))
    for name, X in (matrices | {"C": matrices["C"][0]}).items():
        Path(f"set_{name}.petsc").write_bytes(writers.petsc(X))
    launch(3, "-W", "error", *JOBS, "reading", "csr.h5", "csc.h5", "dense.h5", "set")


def test_the_command_reduces_and_verifies_a_structure(launch):
    sm.save("model.h5", system := volumes.structure())
    options = "--band", 0, 3e4, "--rtol", 1e-3, "--report", "report.json"
    done = launch(2, *REDUCE, "model.h5", "-o", "rom.mat", *options)
    assert done.stdout.count("written:") == 1 and "warning" not in done.stderr
    assert_within_bound(system, sm.load_result("rom.mat"))
    assert json.loads(Path("report.json").read_text())["rows_per_rank"] == [150, 150]
    verify = "-m", "sparsemor", "verify", "--solver", "petsc", "model.h5", "rom.mat"
    assert "holds" in launch(3, *verify).stdout
    sm.save("model.h5", volumes.structure(K=1.01 * system.mechanical.K))
    assert launch(2, *verify, status=3).stderr.count("The bound is broken") == 1


def test_a_fault_in_the_rows_of_one_rank_is_told_once(launch):
    sm.save("model.h5", gallery.heat_2d(12))
    with h5py.File("model.h5", "r+") as file:
        file["A/indices"][-1] = 144
    done = launch(2, *REDUCE, "model.h5", "-o", "rom.mat", status=2)
    assert done.stderr.count("Cannot read model.h5: an index") == 1
    assert "Traceback" not in done.stderr and not Path("rom.mat").exists()


def test_a_signal_to_one_rank_stops_all_and_other_ranks_resume(launch):
    sm.save("model.h5", system := volumes.heat())
    launch(2, *JOBS, "disturbed", "signal")
    resume = *REDUCE, "model.h5", "-o", "rom.mat", "--checkpoint", "saved", "--report", "r.json"
    for ranks in (3, 1):
        launch(ranks, *resume)
        assert json.loads(Path("r.json").read_text())["resumed_columns"] > 8
        assert_within_bound(system, sm.load_result("rom.mat"))
    sm.save("model.h5", volumes.heat(lambda K: K * (1 + 2**-40)))
    assert "another model" in launch(2, *resume, status=2).stderr


def test_an_error_on_one_rank_ends_all(launch):
    sm.save("model.h5", volumes.heat())
    done = launch(2, *JOBS, "disturbed", "error", status=3)
    assert "error on rank 1: a fault of the last rank" in done.stderr


@pytest.mark.parametrize(
    ("options", "event"),
    [
        ("-pc_type lu -pc_factor_mat_solver_type mumps", "MatLUFactorNum"),
        ("-ksp_type fgmres -pc_type bjacobi", "Orthog"),
    ],
)
def test_the_options_database_chooses_the_solver(options, event, launch):
    sm.save("model.h5", system := volumes.heat())
    done = launch(2, *REDUCE, "model.h5", "-o", "rom.mat", PETSC_OPTIONS=f"{options} -log_view")
    assert event in done.stdout
    assert_within_bound(system, sm.load_result("rom.mat"))


def test_the_example_of_the_cluster_guide(launch):
    printed = launch(2, ROOT / "examples" / "cluster" / "heat_on_ranks.py", 8).stdout
    assert "holds" in printed and sm.load_result("rom.mat").order
