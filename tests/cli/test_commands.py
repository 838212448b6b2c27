import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import sparsemor as sm
from sparsemor import gallery
from sparsemor.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sm.save("model.mat", gallery.stokes(30))
    return tmp_path


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


def test_generate_info_reduce_verify(run, folder):
    assert "2,639 states" in run("generate stokes --size 2600 -o flow").out
    assert "Stokes-like" in (info := run("info flow").out) and "index:           2" in info
    out, err = run("reduce flow -o rom.mat --rtol 1e-5 --report r.json --plot f.png --bases")
    assert (
        all(word in out for word in ("Stokes-like", "order:", "error bound:"))
        and "step" in err
        and "\x1b" not in err
    )
    report = json.loads((folder / "r.json").read_text())
    assert {
        "structure",
        "index",
        "solver",
        "factorisations",
        "solves",
        "residuals",
        "times",
        "peak_memory",
        "versions",
    } <= report.keys()
    assert (
        report["error_bound"]
        == sm.load_result("rom.mat").error_bound
        <= 1e-5 * sm.load_result("rom.mat").hsv[0]
    )
    assert (folder / "f.png").read_bytes().startswith(b"\x89PNG")
    assert "holds" in run("verify flow rom.mat --plot v.svg").out


def test_a_broken_bound_exits_with_3(run):
    assert not run("reduce model.mat -o rom.mat -q").err
    stored = {name: value for name, value in scipy.io.loadmat("rom.mat").items() if name[0] != "_"}
    scipy.io.savemat("rom.mat", stored | {"B": 1.01 * stored["B"]})
    assert "bound is broken" in run("verify model.mat rom.mat", 3).err


def test_periodic_models(run):
    run("generate periodic-heat --size 30 -o p.mat")
    assert "stable:          yes" in run("info p.mat").out
    assert "[2, 2," in run("reduce p.mat -o rom.mat --order 2 --plot p.png").out
    assert "holds" in run("verify p.mat rom.mat").out


def test_separate_matrices_and_given_shifts(run):
    matrices = " ".join(f"--matrix {name}=model.mat:{name}" for name in "ABCE")
    run(f"reduce {matrices} -o rom.npz --order 3 --gramians smith --shifts=-100,-2e3+50i")
    assert "holds" in run(f"verify {matrices} rom.npz").out


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("reduce missing.mat -o rom.mat", 2, "no file missing.mat"),
        ("reduce nan.mat -o rom.mat", 2, "NaN"),
        ("reduce singular.mat -o rom.mat", 2, "singular"),
        ("reduce model.mat -o rom.mat --rtol 1e-20", 3, "out of reach"),
        ("reduce model.mat -o rom.mat --order -1", 2, "order must be"),
        ("reduce model.mat -o rom.mat --max-memory 1M", 2, "needs about"),
        ("reduce model.mat -o nowhere/rom.mat", 2, "folder does not exist"),
        ("reduce model.mat -o rom.mat --report nowhere/r.json", 2, "folder does not exist"),
        ("reduce model.mat -o rom.xyz", 2, "format"),
        ("reduce model.mat -o model.mat", 2, "would replace the model"),
        ("reduce model.mat -o rom.mat --matrix A", 2, "NAME=FILE"),
        ("reduce -o rom.mat", 2, "Name a model"),
    ],
)
def test_errors_name_the_cause_and_change_nothing(line, status, message, run, folder):
    scipy.io.savemat("nan.mat", {"A": np.nan, "B": 1, "C": 1})
    scipy.io.savemat(
        "singular.mat", {"A": np.diag([-1, 0]), "E": np.diag([1, 0]), "B": [[1], [1]], "C": [1, 1]}
    )
    (folder / "rom.mat").write_text("earlier")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(line, status).err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_terminal_gets_a_live_bar():
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "sparsemor", "reduce", "model.mat", "-o", "rom.mat"]
    subprocess.run(command, stderr=terminal, check=True, env=os.environ | {"TERM": "xterm"})
    assert b"\x1b[" in os.read(reader, 4096)
