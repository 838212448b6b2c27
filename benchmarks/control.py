"""Small Riccati equations against SciPy, and the cost of `hinf` and of a finite horizon.

python -m benchmarks.control [COUNT]
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import sparsemor as sm
from benchmarks import cases
from benchmarks.feedback import weight
from tests.feedback import problems
from tests.reduction.test_transients import plate


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """The least time of three runs."""
    runs = [(-time.perf_counter(), job(), time.perf_counter()) for _ in range(3)]
    return runs[0][1], min(start + end for start, _, end in runs)


def small(count: int) -> None:
    outcomes = {seed: problems.outcome(seed) for seed in range(count)}
    faults = [seed for seed, x in outcomes.items() if x in ("refused", "unstable", "differs")]
    print(dict(Counter(outcomes.values())), faults, flush=True)
    system, times = plate(20)[0], np.linspace(0, 0.1, 21)
    exact = problems.gains_by_integration(system.A.toarray(), system.B, system.C, 0.01, 0.1, times)
    errors = sm.lqr(system, R=0.01, horizon=0.1).K(times) - exact
    print(f"finite horizon, 400 states: error {np.abs(errors).max() / np.abs(exact).max():.1e}")


def large(name: str) -> None:
    plant, R = cases.CASES[name].build(), weight(name)
    problem = problems.mixed_sensitivity(plant, np.sqrt(R), np.sqrt(R))
    reduction, (design, seconds) = (
        timed(lambda: sm.reduce(plant))[1],
        timed(lambda: sm.hinf(problem)),
    )
    grid = np.append(0, np.geomspace(1, 1e4, 24))
    peak = problems.closed_loop_norms(problem, design.controller, grid).max()
    print(
        f"{name}: hinf {seconds:.2f} s, or {seconds / reduction:.1f} reductions; order "
        f"{design.controller.n}; the full loop reaches {peak / design.gamma:.5f} of gamma"
    )
    stationary, finite = (timed(lambda T=T: sm.lqr(plant, R=R, horizon=T))[1] for T in (None, 0.1))
    print(
        f"{name}: finite horizon {finite:.2f} s, or {finite / stationary:.1f} times lqr", flush=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.SparsemorWarning)
    small(int(sys.argv[1]) if sys.argv[1:] else 2000)
    for name in "heat2d-90k", "convection-90k":
        large(name)
