"""Run the benchmarks, each in a process of its own, and print one Markdown table."""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

import sparsemor as sm
from benchmarks import cases
from sparsemor.solvers.resources import peak_memory

GROUPS = {
    "pymor": cases.BESIDE_PYMOR,
    "variants": cases.VARIANTS,
    "large": cases.LARGE,
    "structures": cases.STRUCTURES,
    "coupled": cases.COUPLED,
    "ranks": cases.ON_RANKS,
}
COLUMNS = (
    "Case", "Solver", "Order", "Seconds", "Yardsticks", "pyMOR (s)", "Times faster", "Peak GB",
    "In solver", "Factorisations", "Solves", "Error / bound",
)  # fmt: skip


def measure(job: str) -> dict[str, Any] | None:
    """In the child process. Libraries are loaded and the model is built before the clock starts."""
    if job == "yardstick":
        return {"seconds": cases.yardstick()}
    if job == "eigsh":
        return {"seconds": cases.sixty_modes()}
    case = cases.CASES[job.removeprefix("pymor:")]
    system = case.build()
    if job.startswith("pymor:"):
        cases.reduce_with_pymor(sm.gallery.heat_2d(10))
        start = time.perf_counter()
        values = cases.reduce_with_pymor(system)
        return {"seconds": time.perf_counter() - start, "hsv": values[:5].tolist()}
    sm.reduce(sm.gallery.heat_2d(40))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        start = time.perf_counter()
        result = cases.reduce(case, system)
        figures = {"seconds": time.perf_counter() - start, "memory": peak_memory()}
        os.chdir("..")
    if result is None:  # a serving rank
        return None
    error = cases.error_over_bound(system, result)
    return figures | {
        "report": result.report,
        "error": error,
        "hsv": np.hstack(result.hsv)[:5].tolist(),
    }


def run(job: str, ranks: int = 1) -> dict[str, Any]:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "benchmarks.compare", "--measure", job]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr.strip().splitlines()[-1:] or "killed")
    return json.loads(done.stdout.splitlines()[-1])


def run_in_turns(names: list[str]) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """Each case's best run, the peer's runs, and the failures.

    Repeats take turns, so that a slow spell of the machine does not fall on one case alone.
    """
    best, peers, failures = {}, {}, {}
    for turn, name in itertools.product(range(max(cases.REPEATS.values())), names):
        if name in failures or turn >= cases.REPEATS.get(name, 1):
            continue
        case = cases.CASES[name]
        try:
            ours = run(name, case.ranks)
            print(f"{name}: {ours['seconds']:.2f} s", file=sys.stderr, flush=True)
            if case.peer and case.peer not in peers:
                peers[case.peer] = run(f"pymor:{case.peer}")
            values = peers[case.peer]["hsv"] if case.peer else ours["hsv"]
            if np.abs(np.subtract(ours["hsv"], values)).max() > 1e-6 * values[0]:
                raise RuntimeError("the Hankel values differ from pyMOR's")
            best[name] = min(best.get(name, ours), ours, key=lambda figures: figures["seconds"])
        except (RuntimeError, OSError) as error:
            failures[name] = f"failed: {error}"
    return best, peers, failures


def row(
    name: str, ours: dict[str, Any], yardstick: float, peer: dict[str, Any] | None
) -> list[str]:
    report, seconds = ours["report"], ours["seconds"]
    solver = report["solver"]
    if shares := report["factor_memory_per_rank"]:
        solver += f" ({' + '.join(f'{share / 1e6:.0f}' for share in shares)} MB)"
    theirs = [f"{peer['seconds']:.1f}", f"{peer['seconds'] / seconds:.0f}"] if peer else ["", ""]
    return [
        name, solver, str(np.max(report["order"])), f"{seconds:.2f}", f"{seconds / yardstick:.2f}",
        *theirs, f"{ours['memory'] / 1e9:.2f}", f"{report['times']['sparse_solver'] / seconds:.0%}",
        str(report["factorisations"]), str(report["solves"]), f"{ours['error']:.2f}",
    ]  # fmt: skip


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"cases or groups ({', '.join(GROUPS)}); default all"
    )
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        if (figures := measure(arguments.measure)) is not None:
            print(json.dumps(figures))
        return 0
    names = [name for given in arguments.names or GROUPS for name in GROUPS.get(given, [given])]
    if unknown := set(names) - cases.CASES.keys():
        parser.error(f"no case {unknown.pop()}; choose from {', '.join(cases.CASES)}")
    yardstick = run("yardstick")["seconds"]
    print(f"One yardstick is {yardstick:.1f} s.\n", flush=True)
    if "cantilever-47k" in names:
        print(f"eigsh finds 60 modes of cantilever-47k in {run('eigsh')['seconds']:.1f} s.\n")
    best, peers, failures = run_in_turns(names)
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name in names:
        peer = peers.get(cases.CASES[name].peer)
        cells = (
            [name, failures[name]] if name in failures else row(name, best[name], yardstick, peer)
        )
        print(f"| {' | '.join(cells)} |")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
