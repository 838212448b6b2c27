"""Run the benchmarks, and print one Markdown table of median times."""

import argparse
import itertools
import json
import os
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cases

GROUPS = {
    "pymor": cases.BESIDE_PYMOR,
    "variants": cases.VARIANTS,
    "large": cases.LARGE,
    "structures": cases.STRUCTURES,
    "coupled": cases.COUPLED,
    "ranks": cases.ON_RANKS,
    "long": cases.LONG,
}
COLUMNS = (
    "Case", "Solver", "Order", "Seconds", "Yardsticks", "Over the limit", "Peak GB", "In solver",
    "Factorisations", "Solves", "Bound", "Error / bound", "pyMOR (s)",
    "Earlier: order, s, GB",
)  # fmt: skip

Figures = dict[str, Any]
#: For each case and each kind of job, all its runs.
Runs = dict[tuple[str, str], list[Figures]]


def run(*job: str, ranks: int = 1, patience: float | None = None) -> Figures:
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "benchmarks.measure", *job]
    # Open MPI refuses to start as root, as in a container, unless it is told twice.
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    done = subprocess.run(
        command,
        env=os.environ | allowed,
        capture_output=True,
        text=True,
        check=False,
        timeout=patience,
    )
    if done.returncode:
        raise RuntimeError(done.stderr.strip().splitlines()[-1:] or "killed")
    figures: Figures = json.loads(done.stdout.splitlines()[-1])
    print(f"{' '.join(job)}: {figures['seconds']:.2f} s", file=sys.stderr, flush=True)
    return figures


def take_turn(name: str, runs: Runs, earlier: Path | None) -> None:
    """One run of a case and of what it is compared with, which runs less often if it is slow."""
    case, ours = cases.CASES[name], runs[name, "ours"]
    ours.append(run("ours" if ours else "verified", name, ranks=case.ranks))
    if len(runs[case.same_as or name, "limit"]) < len(ours):
        runs[case.same_as or name, "limit"].append(run("limit", name))
    if earlier is not None and len(ours) <= (5 if ours[0]["seconds"] < 8 else 3):
        with suppress(RuntimeError):  # it may lack the model or the option
            runs[name, "earlier"].append(run("earlier", name, str(earlier), ranks=case.ranks))
    if case.peer and not peer_times(case.peer, runs):
        for solver in cases.PYMOR_SOLVERS:
            # UMFPACK may not be installed, and a solver that falls behind another is stopped.
            patience = min(peer_times(case.peer, runs).values(), default=3600) + 4
            with suppress(RuntimeError, subprocess.TimeoutExpired):
                runs[case.peer, solver].append(run("pymor", case.peer, solver, patience=patience))
    for solver in peer_times(case.peer, runs):
        values = runs[case.peer or "", solver][0]["hsv"]
        if np.abs(np.subtract(ours[-1]["hsv"], values)).max() > 1e-6 * values[0]:
            raise RuntimeError("the Hankel values differ from pyMOR's")


def peer_times(peer: str | None, runs: Runs) -> dict[str, float]:
    """pyMOR's seconds with each solver that has finished."""
    finished = (solver for solver in cases.PYMOR_SOLVERS if runs[peer or "", solver])
    return {solver: runs[peer or "", solver][0]["seconds"] for solver in finished}


def over_the_limit(name: str, runs: Runs) -> float:
    limit = median(runs[cases.CASES[name].same_as or name, "limit"])["seconds"]
    return float(median(runs[name, "ours"])["seconds"] / limit)


def median(runs: list[Figures]) -> Figures:
    return sorted(runs, key=lambda figures: figures["seconds"])[len(runs) // 2]


def row(name: str, runs: Runs, yardstick: float) -> list[str]:
    ours, peer = median(runs[name, "ours"]), cases.CASES[name].peer or ""
    report, seconds, solver = ours["report"], ours["seconds"], ours["report"]["solver"]
    if shares := report["factor_memory_per_rank"]:
        solver += f" ({' + '.join(f'{share / 1e6:.0f}' for share in shares)} MB)"
    limit, theirs, before = f"{over_the_limit(name, runs):.1f}", "", ""
    if times := peer_times(peer, runs):
        best = min(times, key=times.__getitem__)
        theirs = f"{times[best]:.1f} ({best})"
    if runs[name, "earlier"]:
        old = median(runs[name, "earlier"])
        before = (
            f"{np.max(old['report']['order'])}, {old['seconds']:.2f}, {old['memory'] / 1e9:.2f}"
        )
    return [
        name, solver, str(np.max(report["order"])), f"{seconds:.2f}", f"{seconds / yardstick:.2f}",
        limit, f"{ours['memory'] / 1e9:.2f}", f"{report['times']['sparse_solver'] / seconds:.0%}",
        str(report["factorisations"]), str(report["solves"]), report["bound_kind"],
        f"{runs[name, 'ours'][0]['error']:.2f}", theirs, before,
    ]  # fmt: skip


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"cases or groups ({', '.join(GROUPS)}); default all"
    )
    parser.add_argument("--beside", type=Path, help="a checkout of an earlier version, to time too")
    parser.add_argument("--repeats", type=int, default=5, help="of the short cases; default 5")
    arguments = parser.parse_args()
    names = [name for given in arguments.names or GROUPS for name in GROUPS.get(given, [given])]
    if unknown := set(names) - cases.CASES.keys():
        parser.error(f"no case {unknown.pop()}; choose from {', '.join(cases.CASES)}")
    if arguments.beside and not (arguments.beside / "sparsemor").is_dir():
        parser.error(f"{arguments.beside} is no checkout of sparsemor")
    runs: Runs = defaultdict(list)
    failures, yardsticks = {}, [run("yardstick")]
    # Repeats take turns, so that a slow spell of the machine does not fall on one case alone.
    for turn, name in itertools.product(range(arguments.repeats), names):
        if name not in failures and turn < cases.REPEATS.get(name, 1):
            try:
                take_turn(name, runs, arguments.beside and arguments.beside.resolve())
            except (RuntimeError, OSError) as error:
                failures[name] = [name, f"failed: {error}"]
        if name == names[-1] and turn in (0, 2):
            yardsticks.append(run("yardstick"))
    yardstick = median(yardsticks)["seconds"]
    print(f"One yardstick is {yardstick:.1f} s.\n")
    if "cantilever-47k" in names:
        print(f"eigsh finds 60 modes of cantilever-47k in {run('eigsh')['seconds']:.1f} s.\n")
    width = len(COLUMNS) - (not arguments.beside)
    table = [failures.get(name) or row(name, runs, yardstick) for name in names]
    for cells in (COLUMNS, ["---"] * width, *table):
        print(f"| {' | '.join(cells[:width])} |")
    if ratios := [over_the_limit(name, runs) for name in names if name not in failures]:
        print(f"\nThe geometric mean over the limit is {np.exp(np.log(ratios).mean()):.1f}.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
