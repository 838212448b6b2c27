"""The benchmark models, the peer, and the check that every timed result must pass."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

import sparsemor as sm
from sparsemor._util.arrays import dense

RTOL = 1e-6
PYMOR_SOLVERS = {
    "umfpack": {"use_umfpack": True},
    "minimum-degree": {"use_umfpack": False, "permc_spec": "MMD_AT_PLUS_A"},
    "default": {"use_umfpack": False, "permc_spec": "COLAMD"},
}


@dataclass(frozen=True)
class Case:
    build: Callable[[], Any]
    options: dict[str, Any] = field(default_factory=dict)
    #: The case whose model pyMOR is timed on, for the ratio.
    peer: str | None = None
    ranks: int = 1
    #: The case whose model is the same, and whose limit serves this one.
    same_as: str | None = None


def _gallery(name: str, size: int) -> Callable[[], Any]:
    return lambda: sm.gallery.generate(name, size)


def _cantilever(elements: int) -> sm.System:
    return sm.gallery.cantilever(elements, rayleigh=(1, 1e-7))


def _volume(name: str, cells: int) -> Any:
    """The name is looked up late, since an earlier checkout may lack it."""
    return getattr(sm.gallery, name)(cells)


def _rail() -> sm.System:
    folder = os.environ.get("SPARSEMOR_MODELS")
    if not folder:
        raise NotImplementedError("set SPARSEMOR_MODELS to the folder of public models")
    return sm.load(Path(folder, "oberwolfach", "rail_20209_c60"))


BESIDE_PYMOR = {
    "heat2d-90k": Case(_gallery("heat2d", 90_000), peer="heat2d-90k"),
    "heat2d-90k-superlu": Case(_gallery("heat2d", 90_000), {"solver": "superlu"}, "heat2d-90k"),
    "convection-90k": Case(_gallery("convection-diffusion", 90_000), peer="convection-90k"),
    "heat3d-27k": Case(_gallery("heat3d", 27_000), peer="heat3d-27k"),
    "rail-20k": Case(_rail, peer="rail-20k"),
}
VARIANTS = {
    "heat2d-100k": Case(_gallery("heat2d", 100_000)),
    "heat2d-1m": Case(_gallery("heat2d", 1_000_000)),
} | {
    f"heat2d-1m-{name}": Case(_gallery("heat2d", 1_000_000), options, same_as="heat2d-1m")
    for name, options in (
        ("cross", {"method": "cross"}),
        ("hankel", {"method": "hankel"}),
        ("checkpoint", {"checkpoint": "checkpoint"}),
    )
}
LARGE = {
    "stokes-100k": Case(_gallery("stokes", 100_000)),
    "stokes-1m": Case(_gallery("stokes", 1_000_000)),
    "heat3d-1m": Case(_gallery("heat3d", 1_000_000)),
    "chain-2m": Case(_gallery("mass-spring", 2_000_001)),
    "chain-2m-all-outputs": Case(_gallery("mass-spring-full", 2_000_001), {"order": 30}),
    "chain-20k-all-outputs": Case(_gallery("mass-spring-full", 20_001), {"order": 16}),
    "chain-20k-quadrature": Case(
        _gallery("mass-spring-full", 20_001), {"order": 16, "algorithm": "quadrature"}
    ),
    "cylinder-74k": Case(lambda: sm.gallery.hollow_cylinder(21), {"order": 19}),
    "rlc-100k": Case(_gallery("rlc", 100_000), {"rtol": 1e-4}),
    "periodic-10x100k": Case(lambda: sm.gallery.periodic_heat(316, period=10)),
    "periodic-40x100k": Case(lambda: sm.gallery.periodic_heat(316, period=40)),
}
_AUDIBLE = {"band": (0, 2 * np.pi * 20e3), "rtol": 1e-4}
STRUCTURES = {
    f"cantilever-{name}": Case(partial(_cantilever, k), _AUDIBLE)
    for name, k in (("47k", 14), ("150k", 21))
}
COUPLED = {
    f"{name}-{size // 1000}k": Case(_gallery(name, size), {"rtol": 1e-4})
    for name, size in (
        ("poroelasticity", 100_000),
        ("eddy-currents", 50_000),
        ("power-grid", 100_000),
    )
}
ON_RANKS = {
    f"heat3d-27k-mumps-{ranks}": Case(_gallery("heat3d", 27_000), {"solver": "mumps"}, ranks=ranks)
    for ranks in (1, 2)
}
LONG = {"cantilever-520k": Case(partial(_cantilever, 32), _AUDIBLE)}
CASES = BESIDE_PYMOR | VARIANTS | LARGE | STRUCTURES | COUPLED | ON_RANKS | LONG
#: The cases of `benchmarks.volumes`. The largest cannot be factored, and so have no limit.
VOLUMES = {
    f"{name}-{size}": Case(
        partial(_volume, build, k), {"rtol": 1e-4, "band": band, "solver": solver}
    )
    for name, build, band, small, large in (
        ("block", "steel_block", (0, 2 * np.pi * 6e3), 31, 68),
        ("module", "power_module", None, 23, 50),
        ("stokes-box", "stokes_box", None, 29, 63),
    )
    for size, k, solver in (
        ("100k-direct", small, "pardiso"),
        ("100k", small, "amg"),
        ("1m", large, "auto"),
    )
}
# Short runs, and runs that differ by a few per cent, are at the mercy of the machine.
REPEATS = dict.fromkeys([*BESIDE_PYMOR, "heat2d-100k", "stokes-100k", "chain-20k-all-outputs"], 5)
REPEATS |= dict.fromkeys(["rlc-100k", "cantilever-47k", "poroelasticity-100k"], 3)


def reduce(case: Case, system: Any) -> Any:
    target = {} if case.options.keys() & {"order", "rtol"} else {"rtol": RTOL}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using method")
        return sm.reduce(system, **target, **case.options)


def error_over_bound(system: Any, result: Any) -> float:
    """The measured error as a fraction of the bound; a result that breaks its bound raises."""
    if isinstance(system, sm.PeriodicSystem):
        verification = sm.verify(system, result)
    else:
        poles = np.abs(
            np.linalg.eigvals(
                np.linalg.solve(
                    *(M[: result.order, : result.order] for M in (result.model.E, result.model.A))
                )
            )
        )
        frequencies = np.clip([0, np.median(poles), poles.max()], *(result.band or (0, np.inf)))
        if system.n > 10**6 and result.band:  # a complex factor of such a solid would not fit
            frequencies = frequencies[:1]
        is_loose = result.report["algorithm"] == "fresh"  # which a factorisation must judge
        verification = sm.verify(
            system, result, frequencies, solver="pardiso" if is_loose else "auto"
        )
    if verification.outcome == "broken":
        raise AssertionError(verification)
    return verification.error / result.error_bound


def reduce_with_pymor(system: sm.System, solver: str = "default") -> Any:
    """Balanced truncation to the same bound, with one of `PYMOR_SOLVERS`. Returns Hankel values."""
    from pymor.core.defaults import set_defaults
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    if solver == "umfpack":
        import_module("scikits.umfpack")  # without it, pyMOR would take SuperLU in silence
    owner = "pymor.bindings.scipy.ScipySpSolveSolver"
    set_defaults({f"{owner}.{name}": value for name, value in PYMOR_SOLVERS[solver].items()})
    set_log_levels({"pymor": "ERROR"})
    E = None if (sp.eye_array(system.n) != system.E).nnz == 0 else sp.csc_matrix(system.E)
    model = LTIModel.from_matrices(sp.csc_matrix(system.A), dense(system.B), dense(system.C), E=E)
    values = model.hsv()
    BTReductor(model).reduce(tol=RTOL * values[0])
    return values


def limit(system: Any) -> float:
    """The solver's seconds for one analysis, one factorisation and 15 solves for each terminal.

    A side with more than 64 terminals counts as none. A periodic model counts each of its steps.
    """
    if isinstance(system, sm.PeriodicSystem):
        first = sm.System(system.A[0], system.B[0], system.C[0], E=system.E[0])
        return system.period * limit(first)
    from sparsemor.pencils.problem import prepare
    from sparsemor.solvers.manager import managed_solvers
    from sparsemor.solvers.runtime.resources import serial_blas

    with managed_solvers() as manager, serial_blas():
        problem = prepare(system, manager)
        before, factor = manager.usage.seconds, problem.pencil.factor(-100.0)
        for is_dual, block in ((False, problem.B), (True, problem.C.T)):
            for _ in range(15 if block.shape[1] <= 64 else 0):
                factor.solve(dense(block), transposed=is_dual, tolerance=1e-8)
        return manager.usage.seconds - before


def sixty_modes() -> float:
    """Seconds for SciPy's `eigsh`, by shift and invert, on the model of cantilever-47k."""
    parts = CASES["cantilever-47k"].build().mechanical
    start = time.perf_counter()
    eigsh(sp.csc_array(parts.K), 60, sp.csc_array(parts.M), sigma=0)
    return time.perf_counter() - start


def yardstick() -> float:
    """Seconds for SciPy's default `splu` of 100 I − A, for heat on a 1000×1000 grid."""
    heat = sm.gallery.heat_2d(1000)
    matrix = sp.csc_array(100 * heat.E - heat.A)
    start = time.perf_counter()
    splu(matrix)
    return time.perf_counter() - start
