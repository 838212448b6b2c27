"""Time `lqr` beside pyMOR's RADI, and at a million states.

    python -m benchmarks.feedback [CASE ...]

R makes the loop gain at zero about 10, and the residual is 1e-8. Each gain is checked against
Kalman's identity, and against pyMOR's gain where pyMOR runs.
"""

import json
import subprocess
import sys
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from benchmarks import cases
from benchmarks.measure import peak_memory
from sparsemor._util.arrays import dense

BESIDE_PYMOR = ("heat2d-90k", "convection-90k", "rail-20k")
NAMES = (*BESIDE_PYMOR, "heat2d-1m", "stokes-1m")
TOL = 1e-8


def pymor_gain(system: sm.System, R: float) -> np.ndarray:
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    A, E = (NumpyMatrixOperator(sp.csc_matrix(M)) for M in (system.A, system.E))
    B, C = (A.source.from_numpy(dense(X)) for X in (system.B / np.sqrt(R), system.C.T))
    equation = RiccatiEquation(A, E, B, C, trans=True)
    Z = equation.solve_lr(solver=RADIRiccatiSolver(radi_tol=TOL)).to_numpy()
    return np.asarray((dense(system.B).T @ Z) @ (system.E.T @ Z).T / R)


def identity_defect(system: sm.System, K: np.ndarray, R: float, frequency: float) -> float:
    both = sm.System(system.A, system.B, np.vstack([K, dense(system.C)]), E=system.E)
    loop, G = np.split(sm.frequency_response(both, [frequency])[0], [system.m])
    T, wanted = np.eye(system.m) + loop, R * np.eye(system.m) + G.conj().T @ G
    return float(np.linalg.norm(R * T.conj().T @ T - wanted, 2) / np.linalg.norm(wanted, 2))


def measure(name: str, R: float) -> dict[str, Any]:
    system = cases.CASES[name].build()
    sm.lqr(sm.gallery.heat_2d(40))  # loads the libraries
    times = []
    for _ in range(3 if name in BESIDE_PYMOR else 1):
        start = time.perf_counter()
        regulator = sm.lqr(system, R=R, tol=TOL)
        times.append(time.perf_counter() - start)
    figures = {"seconds": float(np.median(times)), "memory": peak_memory()} | regulator.report
    figures["defect"] = identity_defect(system, regulator.K, R, -regulator.report["shifts"][8][0])
    if name in BESIDE_PYMOR:
        start = time.perf_counter()
        K = pymor_gain(system, R)
        figures["pymor"] = time.perf_counter() - start
        assert np.linalg.norm(K - regulator.K) < 1e-3 * np.linalg.norm(K)
    return figures


def weight(name: str) -> float:
    """At s = 0 the identity is (1 + L)² = 1 + G²/R."""
    gain = sm.frequency_response(cases.CASES[name].build(), [0.0])[0]
    return float(np.linalg.norm(gain, 2) ** 2 / 120)


def in_own_process(*arguments: str) -> Any:
    command = [sys.executable, "-m", "benchmarks.feedback", *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(names: list[str]) -> None:
    yardstick = in_own_process("--yardstick")
    print(f"One yardstick is {yardstick:.1f} s.\n")
    print("| Case | Algorithm | Seconds | Yardsticks | Peak GB | Factorisations | Solves |", end="")
    print(" Residual | Kalman's identity | pyMOR (s) | Times faster |\n" + "|---" * 11 + "|")
    for name in names or NAMES:
        run = in_own_process("--measure", name, repr(in_own_process("--weight", name)))
        seconds, peer = run["seconds"], run.get("pymor")
        cells = [
            name, run["algorithm"], f"{seconds:.2f}", f"{seconds / yardstick:.2f}",
            f"{run['memory'] / 1e9:.2f}", run["factorisations"], run["solves"],
            f"{run['residual']:.0e}", f"{run['defect']:.0e}",
            *((f"{peer:.1f}", f"{peer / seconds:.1f}") if peer else ("", "")),
        ]  # fmt: skip
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--yardstick"]:
            print(cases.yardstick())
        case ["--weight", name]:
            print(weight(name))
        case ["--measure", name, R]:
            print(json.dumps(measure(name, float(R))))
        case names:
            main(names)
