"""A circuit board with 256 ports, beside the least work of its solver and beside pyMOR.

    python -m benchmarks.ports [STATES ...]

The limit is the solver's time for one analysis, 8 factorisations and 8 solves for each port. With
sizes given, pyMOR runs beside sparsemor on each, for ten minutes at most.
"""

import subprocess
import sys
import time

import numpy as np

import sparsemor as sm
from benchmarks import cases
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import managed_solvers

PARTS, STATES, PATIENCE = 16, 200_000, 600


def board(states: int) -> sm.System:
    return sm.gallery.circuit_board(round(np.sqrt(states / 2)), parts=PARTS)


def limit(system: sm.System) -> float:
    B = system.B.toarray(order="F")
    with managed_solvers() as manager:
        solver = manager.prepare(MatrixFamily([-system.A, system.E]), "main")
        for shift in np.geomspace(0.01, 100, 8).tolist():
            solver.factor(shift).solve(B)
        return manager.usage.seconds


def ours(states: int) -> None:
    system = board(states)
    result = sm.reduce(system)
    report, least = result.report, limit(system)
    print(
        f"{system.n:,} states: order {result.order}, {result.bound_kind}, "
        f"{report['factorisations']} factorisations, {report['solves']} solves, "
        f"{report['times']['total']:.1f} s, {report['times']['total'] / least:.2f} times the limit "
        f"of {least:.1f} s, {report['peak_memory'] / 1e9:.2f} GB, "
        f"error {cases.error_over_bound(system, result):.2f} of the bound",
        flush=True,
    )


def pymor(states: int) -> None:
    system, start = board(states), time.perf_counter()
    cases.RTOL = 1e-4
    cases.reduce_with_pymor(system, "minimum-degree")
    print(f"{system.n:,} states: pyMOR took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__" and sys.argv[1:2] == ["pymor"]:
    pymor(int(sys.argv[2]))
elif __name__ == "__main__":
    for size in sys.argv[1:] or [STATES]:
        ours(int(size))
    for size in sys.argv[1:]:
        try:
            subprocess.run(
                [sys.executable, "-m", __spec__.name, "pymor", size], timeout=PATIENCE, check=False
            )
        except subprocess.TimeoutExpired:
            print(f"{size} states: pyMOR did not finish in {PATIENCE} s")
