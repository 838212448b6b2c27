import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sparsemor as sm
from sparsemor import gallery
from sparsemor.checkpoints.store import open_checkpoint
from sparsemor.cli import main
from sparsemor.solvers.manager import _ManagedFactor
from tests import oracles

SYSTEM = gallery.stokes(28, terminals=2)
# The command, with a signal to itself at the n-th solve or in the middle of the n-th write.
VICTIM = """
import itertools, os, sys
from sparsemor.cli import main
from sparsemor.solvers.manager import _ManagedFactor
where, count, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
owner, name = (os, "fsync") if where == "write" else (_ManagedFactor, "solve")
original, calls = getattr(owner, name), itertools.count(1)
def hook(*arguments, **options):
    if next(calls) == count:
        if where == "write":
            os.ftruncate(arguments[0], os.fstat(arguments[0]).st_size // 2)
        os.kill(os.getpid(), number)
    return original(*arguments, **options)
setattr(owner, name, hook)
sys.exit(main(sys.argv[4:]))
"""
COMMAND = ["reduce", "model.mat", "-o", "rom.mat", "--checkpoint", "saved", "--rtol", "1e-7", "-q"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sm.save("model.mat", SYSTEM)
    return tmp_path


@pytest.fixture(scope="module")
def whole():
    return sm.reduce(SYSTEM, rtol=1e-7)


def stop(where, count, number):
    return subprocess.run(
        [sys.executable, "-c", VICTIM, where, str(count), str(int(number)), *COMMAND],
        capture_output=True,
        text=True,
        check=False,
    )


def assert_same(result, whole):
    assert result.order == whole.order
    oracles.assert_leading(result.hsv, whole.hsv, rtol=1e-8)
    assert oracles.errors(result.model, whole.model).max() <= 1e-8 * whole.hsv[0]


def snapshot(path):
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


def steps_before_each_factorisation(report):
    shifts = report["shifts"]
    return [k for k, shift in enumerate(shifts) if k == 0 or shift != shifts[k - 1]]


@pytest.mark.parametrize("seed", range(20))
def test_a_killed_job_resumes_to_the_same_result(seed, whole):
    rng, starts = np.random.default_rng(seed), steps_before_each_factorisation(whole.report)
    where = "write" if seed % 3 == 0 else "solve"
    count = rng.integers(1, 2 * (len(starts) if where == "write" else whole.report["steps"]))
    assert stop(where, count, signal.SIGKILL).returncode == -signal.SIGKILL
    assert not Path("rom.mat").exists()
    result = sm.reduce(SYSTEM, rtol=1e-7, checkpoint="saved")
    assert_same(result, whole)
    # A step takes two solves; the set-up, the spot checks and the projections take 45 at most.
    done = starts[(count - 1) // 2] - 1 if where == "write" else (count - 45) // 2
    assert result.report["resumed_steps"] >= max(
        (start for start in starts if start <= done), default=0
    )
    assert not list(Path("saved").glob(".*"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_saves_and_exits_with_75(number, whole):
    stopped = stop("solve", 60, number)
    assert (
        stopped.returncode == 75
        and "resume" in stopped.stderr
        and "Traceback" not in stopped.stderr
    )
    assert main([*COMMAND, "--report", "r.json"]) == 0
    assert_same(sm.load_result("rom.mat"), whole)
    assert '"resumed_steps": 0' not in Path("r.json").read_text()


def interrupted(monkeypatch, count, job):
    original, calls = _ManagedFactor.solve, iter(range(10**6))

    def solve(*arguments, **options):
        if next(calls) == count:
            os.kill(os.getpid(), signal.SIGUSR1)
        return original(*arguments, **options)

    with monkeypatch.context() as patch, sm.stop_on_signals(), pytest.raises(sm.Interrupted):
        patch.setattr(_ManagedFactor, "solve", solve)
        job()


@pytest.mark.filterwarnings("ignore:The model is (un|marginally )stable")
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"gramians": "smith"}, 70), ({"method": "cross"}, 20), ({"method": "many-terminal"}, 25),
        ({"gramians": "quadrature"}, 100), ({"unstable": 30}, 95),
    ],
    ids=str,
)  # fmt: skip
def test_every_iteration_resumes(options, count, monkeypatch):
    heat, options = gallery.heat_2d(30), dict(options)
    system = sm.System(heat.A + options.pop("unstable", 0) * heat.E, heat.B, heat.C)
    whole = sm.reduce(system, **options)
    interrupted(monkeypatch, count, lambda: sm.reduce(system, **options, checkpoint="saved"))
    result = sm.reduce(system, **options, checkpoint="saved")
    assert_same(result, whole)
    assert result.report["resumed_steps"] > 0 and result.report["solves"] < whole.report["solves"]


def test_the_public_solvers_resume(monkeypatch):
    heat = gallery.heat_2d(30)
    interrupted(monkeypatch, 30, lambda: sm.cross_gramian(heat, checkpoint="saved"))
    resumed, whole = sm.cross_gramian(heat, checkpoint="saved"), sm.cross_gramian(heat)
    assert np.allclose(resumed.right @ resumed.left.T, whole.right @ whole.left.T, atol=1e-12)


def test_a_finished_checkpoint_serves_other_targets(whole):
    first = sm.reduce(SYSTEM, rtol=1e-3, checkpoint="saved").report
    again = sm.reduce(SYSTEM, order=2, method="hankel", checkpoint="saved").report
    tighter = sm.reduce(SYSTEM, rtol=1e-7, checkpoint="saved")
    assert (
        again["steps"]
        == again["resumed_steps"]
        == first["steps"]
        == tighter.report["resumed_steps"]
    )
    assert tighter.order == whole.order and tighter.error_bound <= 1e-7 * tighter.hsv[0]


def test_another_model_or_other_options_are_refused():
    sm.reduce(SYSTEM, checkpoint="saved")
    before = snapshot("saved")
    with pytest.raises(sm.InputError, match="another model"):
        sm.reduce(
            sm.System(SYSTEM.A, SYSTEM.B * (1 + 1e-15), SYSTEM.C, E=SYSTEM.E), checkpoint="saved"
        )
    with pytest.raises(sm.InputError, match=r"other options.*penzl"):
        sm.reduce(SYSTEM, shifts="penzl", checkpoint="saved")
    assert snapshot("saved") == before


@pytest.mark.parametrize(
    ("pattern", "which", "resumes"),
    [("state-*", -1, True), ("data-*", -1, True), ("data-*", 1, False)],
)
def test_damage_falls_back_to_the_last_good_state(pattern, which, resumes, whole):
    sm.reduce(SYSTEM, rtol=1e-7, checkpoint="saved")
    path = sorted(Path("saved").glob(pattern))[which]
    path.write_bytes(path.read_bytes().replace(b"0", b"1"))
    with pytest.warns(sm.SparsemorWarning, match="damaged"):
        result = sm.reduce(SYSTEM, rtol=1e-7, checkpoint="saved")
    assert_same(result, whole)
    assert (result.report["resumed_steps"] > 0) == resumes


def test_two_jobs_cannot_share_a_checkpoint():
    with open_checkpoint("saved", SYSTEM):
        assert main(COMMAND) == 2
    assert main(COMMAND) == 0


def test_the_library_installs_no_handler():
    before, seen = signal.getsignal(signal.SIGTERM), set()
    sm.reduce(
        SYSTEM, checkpoint="saved", progress=lambda _: seen.add(signal.getsignal(signal.SIGTERM))
    )
    assert seen == {before}


def test_a_checkpoint_of_format_version_1_resumes():
    stored = Path(__file__).parents[1] / "stored"
    shutil.copytree(stored / "checkpoint_v1", "saved")
    system = sm.load(stored / "checkpoint_v1_model.mat")
    result = sm.reduce(system, rtol=1e-8, gramians="adi", checkpoint="saved")
    assert 0 < result.report["resumed_steps"] < result.report["steps"]
    oracles.assert_leading(result.hsv, sm.reduce(system, gramians="dense").hsv, rtol=1e-8)
