"""Jobs on two local MPI ranks."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import sparsemor as sm
from sparsemor import gallery
from sparsemor.cli import main
from sparsemor.solvers.runtime import ranks
from tests import oracles

# Tests may run as root in a container, and on one core.
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMP_NUM_THREADS": "1",
}


@pytest.fixture
def launch(need, tmp_path, monkeypatch):
    need(ranks.installed() and shutil.which("mpirun"), "MPI")
    monkeypatch.chdir(tmp_path)
    sm.save("model.mat", gallery.convection_diffusion(40))

    def run(*arguments):
        command = ["mpirun", "-n", "2", sys.executable, *map(str, arguments)]
        return subprocess.run(
            command,
            env={**os.environ, **ENVIRONMENT},
            capture_output=True,
            text=True,
            timeout=120,
            check=False,
        )

    return run


@pytest.mark.parametrize("name", ["flow/stokes_80.mat", "flow/navier_stokes_re100.mat"])
def test_reference_values_on_two_ranks(name, launch, models, tmp_path):
    done = launch(
        "-m",
        "sparsemor",
        "reduce",
        models / name,
        "-o",
        "rom.mat",
        "--solver",
        "mumps",
        "--report",
        "r.json",
    )
    assert done.returncode == 0 and done.stdout.count("error bound") == 1, done.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert (
        report["solver"] == "mumps"
        and len(report["factor_memory_per_rank"]) == 2
        and min(report["factor_memory_per_rank"]) > 0
    )
    reference = json.loads((models / "reference.json").read_text())[name]["hsv"]
    oracles.assert_leading(sm.load_result("rom.mat").hsv[: len(reference)], reference)


def test_every_method_from_the_library(launch):
    script = """
import sparsemor as sm
for method in ("bt", "cross", "hankel", "many-terminal"):
    if result := sm.reduce(sm.load("model.mat"), method=method, solver="mumps"):
        print(result.hsv[0])
if result := sm.reduce(sm.gallery.periodic_heat(20, period=2), solver="mumps"):
    assert result.report["solver"] == "mumps"
"""
    done = launch("-c", script)
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx(
        [sm.reduce(sm.load("model.mat")).hsv[0]] * 4, rel=1e-6
    )


def test_an_error_on_rank_0_ends_all(launch):
    done = launch("-m", "sparsemor", "reduce", "missing.mat", "-o", "rom.mat")
    assert done.returncode == 2 and done.stderr.count("no file missing.mat") == 1


@pytest.mark.parametrize(
    ("fault", "status"),
    [("raise ValueError('broken')", 3), ("os.kill(os.getpid(), signal.SIGUSR1)", 75)],
)
def test_an_error_or_signal_on_another_rank_ends_all(fault, status, launch):
    script = f"""
import itertools, os, signal, sys
import mumps
from sparsemor.cli import main
original, calls = mumps.DMumpsContext.set_job, itertools.count()
def set_job(self, job):
    if os.environ["OMPI_COMM_WORLD_RANK"] == "1" and next(calls) == 20:
        {fault}
    original(self, job)
mumps.DMumpsContext.set_job = set_job
sys.exit(main("reduce model.mat -o rom.mat --checkpoint saved".split()))
"""
    assert launch("-c", script).returncode == status
    assert sm.reduce(sm.load("model.mat"), checkpoint="saved").order > 0


def test_independent_solves_on_mpi_futures(launch, tmp_path):
    (tmp_path / "job.py").write_text("""
import sparsemor as sm
from mpi4py.futures import MPIPoolExecutor
if __name__ == "__main__":
    system = sm.gallery.mass_spring_chain(100, observe_all=True)
    with MPIPoolExecutor() as executor:
        result = sm.reduce(system, gramians="quadrature", executor=executor)
        print(result.hsv[0], sm.verify(system, result, executor=executor).outcome == "holds")
""")
    done = launch("-m", "mpi4py.futures", "job.py")
    assert done.returncode == 0, done.stderr
    value, holds = done.stdout.split()
    assert holds == "True" and float(value) == pytest.approx(
        sm.reduce(gallery.mass_spring_chain(100, observe_all=True)).hsv[0]
    )


def test_without_the_extra_no_copies_run(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(ranks, "installed", lambda: False)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "0")
    assert main(["generate", "heat2d", "--size", "9", "-o", str(tmp_path / "m.mat")]) == 2
    assert "extra 'mpi'" in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("solver", ["auto", "mumps"])
def test_independent_jobs_under_one_launcher_all_write(solver, launch, tmp_path):
    script = f"""
import os, sys
from sparsemor.cli import main
name = "rom" + os.environ["OMPI_COMM_WORLD_RANK"] + ".mat"
sys.exit(main(["reduce", "model.mat", "-o", name, "-q", "--solver", "{solver}"]))
"""
    done = launch("-c", script)
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in tmp_path.glob("rom*")) == ["rom0.mat", "rom1.mat"]


@pytest.mark.parametrize("more", [{}, {"SLURM_PTY_PORT": "1", "PMI_SIZE": "4", "PMI_RANK": "0"}])
def test_a_shell_under_srun_works_alone(more, monkeypatch, tmp_path):
    for name, value in ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"} | more).items():
        monkeypatch.setenv(name, value)
    assert main(["generate", "heat2d", "--size", "9", "-o", str(tmp_path / "m.mat")]) == 0
    assert sm.load(tmp_path / "m.mat").n == 9


INERTIA = """
import numpy as np, scipy.sparse as sp
from sparsemor import gallery
from sparsemor.solvers import definite
from sparsemor.solvers.runtime import ranks
from sparsemor.solvers.manager import SolverManager
K, least = sp.csr_array(-gallery.heat_3d(24).A), 12 * 25**2 * np.sin(np.pi / 50) ** 2
with ranks.teamwork(True, None) as leader:
    for share in (0.99, 1.01) if leader else ():
        shifted = sp.csr_array(K - share * least * sp.eye_array(24**3))
        print(definite.cholesky(SolverManager("mumps"), shifted) is not None)
"""


def test_a_negative_pivot_in_the_root_is_counted(launch):
    """With one negative eigenvalue that is barely so, the last pivot is the negative one."""
    done = launch("-c", INERTIA)
    assert done.stdout.split() == ["True", "False"], done.stderr


def test_a_band_on_two_ranks(launch, tmp_path):
    sm.save("guide.mat", system := gallery.waveguide(4))
    options = ["--band", "8GHz", "12GHz", "--solver", "mumps", "--report", "r.json"]
    done = launch("-m", "sparsemor", "reduce", "guide.mat", "-o", "rom.mat", *options)
    assert done.returncode == 0, done.stderr
    report, result = json.loads((tmp_path / "r.json").read_text()), sm.load_result("rom.mat")
    assert report["gramians"] == "interpolation" and len(report["factor_memory_per_rank"]) == 2
    assert oracles.errors(system, result.model, [5.5e10, 7e10]).max() <= result.error_bound


def test_a_regulator_on_two_ranks(launch, tmp_path):
    words = "lqr model.mat -o gain.mat --R 1e-4 --solver mumps --report r.json"
    done = launch("-m", "sparsemor", *words.split())
    assert done.returncode == 0 and done.stdout.count("closed loop") == 1, done.stderr
    assert json.loads((tmp_path / "r.json").read_text())["solver"] == "mumps"
    alone = sm.lqr(sm.load("model.mat"), R=1e-4).K
    assert abs(sm.load_result("gain.mat").K - alone).max() < 1e-5 * abs(alone).max()
