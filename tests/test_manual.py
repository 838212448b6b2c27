"""Every example, docstring and code block of the manual runs."""

import doctest
import functools
import importlib
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sparsemor
from tests.release import surface

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [info.name for info in pkgutil.walk_packages(sparsemor.__path__, "sparsemor.")]
# Blocks fenced as "console" install the package or run the tests, the benchmarks or a scheduler.
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.S | re.M)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "Agg"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    assert not doctest.testmod(importlib.import_module(name)).failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_and_links(page, tmp_path):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    text = page.read_text()
    for language, interpreter in (("sh", ["sh", "-ec"]), ("python", [sys.executable, "-c"])):
        if code := "\n".join(body for kind, body in BLOCK.findall(text) if kind == language):
            run([*interpreter, code], tmp_path)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples(script, tmp_path, need):
    if "skfem" in script.read_text():
        need("skfem")
    assert run([sys.executable, script], tmp_path) and list(tmp_path.glob("*.png"))


def test_the_slurm_script_requeues_and_resumes(tmp_path):
    """A stand-in for sparsemor is signalled on its first run, and finishes on its second."""
    tools = {
        "sparsemor": '[ -e first ] && exit 0\ntrap "exit 75" USR1\n'
        "touch first\nkill -USR1 $PPID\nfor i in $(seq 100); do sleep 0.1; done",
        "scontrol": 'echo "$@" >> calls',
    }
    for name, body in tools.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    for _ in range(2):
        run(
            [
                "bash",
                "-c",
                f'PATH=$PWD:$PATH SLURM_JOB_ID=7 bash "{ROOT}/examples/reduce.sbatch" model.mat',
            ],
            tmp_path,
        )
    assert (tmp_path / "calls").read_text() == "requeue 7\n"


def test_every_public_docstring_names_every_argument():
    lacking = []
    for path, arguments in surface.names().items():
        *owner, name = path.split(".")
        item = getattr(functools.reduce(getattr, owner, sparsemor), name, None)
        if not callable(item) or owner == ["Pencil"]:  # that class says it once for all methods
            continue
        text = (inspect.getdoc(item) or "").replace("**", "")
        entries = re.findall(r"^(\w+(?:, \w+)*)\n    ", text, re.M)
        named = {"self", *", ".join(entries).split(", ")}
        if not inspect.getdoc(item) or {argument[0] for argument in arguments} - named:
            lacking.append(path)
    assert not lacking
