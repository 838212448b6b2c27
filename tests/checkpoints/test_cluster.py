"""Locks between nodes, the Slurm script, and limits that a batch system sets."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest

import sparsemor as sm
from sparsemor.progress import Monitor
from sparsemor.solvers.runtime import resources

SCRIPT = Path(__file__).parents[2] / "examples/reduce.sbatch"


def test_a_job_on_another_node_is_seen(tmp_path):
    """Its lock on the folder does not reach this node; that on the file may."""
    lock, system = tmp_path / "lock", sm.gallery.heat_2d(5)
    with lock.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(sm.InputError, match="in use by another job"):
            sm.reduce(system, checkpoint=tmp_path)
    lock.write_text("node7")
    with pytest.raises(sm.InputError, match="in use by a job on node7"):
        sm.reduce(system, checkpoint=tmp_path)
    os.utime(lock, (0, 0))
    assert sm.reduce(system, checkpoint=tmp_path).order and not lock.exists()


def test_a_cancelled_job_stays_cancelled_and_keeps_its_output(tmp_path):
    tools = {
        "sparsemor": 'echo "$@" > words\ntrap "exit 75" USR1\nkill -TERM $PPID\n'
        "for i in $(seq 100); do sleep 0.1; done",
        "scontrol": "touch requeued",
    }
    for name, body in tools.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    command = ["bash", SCRIPT, "model.mat", "-o", "mine.h5"]
    assert subprocess.run(command, cwd=tmp_path, env=environment, check=False).returncode == 75
    assert not (tmp_path / "requeued").exists()
    assert "rom.mat" not in (tmp_path / "words").read_text()


@pytest.mark.parametrize("setting", [("OMP_NUM_THREADS", "1,1"), ("MKL_NUM_THREADS", "1")])
def test_thread_variables(setting, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv(*setting)
    assert resources.available_threads() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space(monkeypatch):
    import resource

    import psutil

    limit = psutil.Process().memory_info().vms + 2**20
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limit if kind == resource.RLIMIT_AS else -1, -1)
    )
    with pytest.raises(sm.MemoryLimitError, match="ulimit"):
        sm.reduce(sm.gallery.heat_2d(200))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
@pytest.mark.parametrize("spare", [40, 130, 230, 400])
def test_a_job_ends_with_our_message_under_a_small_ulimit(spare, tmp_path):
    """The limit leaves so many megabytes once the package is imported."""
    sm.save(tmp_path / "model.mat", sm.gallery.heat_2d(60))
    script = f"""if True:
        import psutil, resource, sys, sparsemor.cli
        limit = psutil.Process().memory_info().vms + {spare} * 2**20
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        sys.exit(sparsemor.cli.main(["reduce", "model.mat", "-o", "rom.mat", "-q"]))"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert "ulimit" in done.stderr or not done.returncode
    assert all(line.startswith("sparsemor:") for line in done.stderr.splitlines())


def test_a_full_disk_ends_the_job_at_once(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    attempts = []
    monkeypatch.setattr(Monitor, "record", lambda self, *given, **more: attempts.append(given))
    with pytest.raises(sm.InputError, match="No space left"):
        sm.reduce(sm.gallery.heat_2d(30), band=(0, 100), checkpoint=tmp_path)
    assert not attempts
