"""Every example, docstring and code block of the manual runs."""

import ast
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
from xml.etree import ElementTree

import pytest

import sparsemor
from docs import run_pages
from tests.release import surface

ROOT = Path(__file__).parents[1]
MODULES = [info.name for info in pkgutil.walk_packages(sparsemor.__path__, "sparsemor.")]
# What a page needs if its code holds this: Python modules, and programs.
OPTIONAL = {
    r"^ccx ": ([], ["ccx"]),
    r"^ngspice ": ([], ["ngspice"]),
    r"^mpirun ": (["mpi4py", "mumps"], ["mpirun"]),
    r"^fmpy ": (["fmpy"], ["cc"]),
    r"^import control": (["control"], []),
    r"to_pymor": (["pymor"], []),
    r"\.pch": (["pyyeti"], []),
}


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


@pytest.mark.parametrize("page", run_pages.PAGES, ids=lambda page: page.name)
def test_each_page_runs_and_shows_its_real_output(page, tmp_path, need):
    blocks = run_pages.blocks(page)
    code = "\n".join(block.code for block in blocks)
    for sign, (modules, programs) in OPTIONAL.items():
        if re.search(sign, code, re.M):
            for module in modules:
                need(module)
            for program in programs:
                need(shutil.which(program), program)
    for block, printed in zip(blocks, run_pages.run(page, tmp_path), strict=True):
        assert block.output is None or run_pages.agrees(block.output, printed), printed
    for figure in re.findall(r"figures/(\w+\.png)", page.read_text()):
        assert (tmp_path / figure).exists() or (run_pages.FIGURES / figure).with_suffix(
            ".py"
        ).exists()


@pytest.mark.parametrize("page", run_pages.PAGES, ids=lambda page: page.name)
def test_links_and_the_blocks_that_are_not_run(page):
    text, commands = page.read_text(), (ROOT / ".ci" / "run").read_text().splitlines()
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    assert set(re.findall(r"^```(\w+)", text, re.M)) <= {"python", "sh", "text", "console"}
    assert text.count("```text") == sum(b.output is not None for b in run_pages.blocks(page))
    for block in re.findall(r"^```console\n(.*?)^```", text, re.S | re.M):
        assert {line.partition("#")[0].strip() for line in block.splitlines()} <= set(commands)


def test_output_that_has_changed_is_noticed():
    shown = "order: 7\nerror bound: 1.00e-04 (proved)\ntime: 0.5 s\n"
    assert run_pages.agrees(shown, shown.replace("1.00", "1.01").replace("0.5", "9.0"))
    for old, new in (("7", "8"), ("1.00", "1.20"), ("proved", "estimated")):
        assert not run_pages.agrees(shown, shown.replace(old, new))


def test_the_page_of_errors_quotes_real_messages():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "sparsemor").rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    cells = re.findall(r'^\| (".*?") \|', (ROOT / "docs" / "errors.md").read_text(), re.M)
    quoted = re.findall(r'"(.*?)"', " ".join(cells))
    assert len(quoted) > 50 and not [text for text in quoted if text not in messages]


def test_a_notebook_shows_tables_in_which_names_stay_text():
    name = "<script>$x$ & y</script>"
    system = sparsemor.System([[-1.0]], [1], [1], input_names=[name])
    for item, text in ((system, "continuous"), (sparsemor.reduce(system), "proved")):
        table = ElementTree.fromstring(item._repr_html_())
        assert table.tag == "table" and table.find(".//script") is None
        assert name in "".join(table.itertext()) and text in "".join(table.itertext())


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
