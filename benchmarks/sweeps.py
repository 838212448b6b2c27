"""A sweep of 1,000 frequencies through a reduced model, beside a factorisation for each.

    python -m benchmarks.sweeps

Each case runs twice, in processes of their own: once for a sample of direct solves, which gives
their time and the memory of one factor, and once for the reduction and its sweep.
"""

import json
import subprocess
import sys
import time

import numpy as np

import sparsemor as sm
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import managed_solvers
from sparsemor.solvers.runtime.resources import peak_memory

HZ, FREQUENCIES, SAMPLE = 2 * np.pi, 1000, 5
CASES = {
    "waveguide": (lambda: sm.gallery.waveguide(15), (8e9 * HZ, 12e9 * HZ)),
    "panel": (lambda: sm.gallery.vibroacoustic_panel(47), (20 * HZ, 300 * HZ)),
}


def direct(name: str) -> dict:
    """The time for one frequency, after the analysis, and the values that were found."""
    build, band = CASES[name]
    polynomial, seconds, values = MatrixPolynomial.of(system := build(), band[1]), [], []
    with managed_solvers() as manager:
        solver = manager.prepare(MatrixFamily(polynomial.terms), "main")
        for frequency in np.linspace(*band, SAMPLE + 1):
            start = time.perf_counter()
            X = solver.factor(1j * frequency).solve(polynomial.B)
            seconds.append(time.perf_counter() - start)
            values.append(polynomial.output(1j * frequency) @ X)
    parts = [np.real(values).tolist(), np.imag(values).tolist()]
    return {
        "seconds": np.median(seconds[1:]),
        "values": parts,
        "size": system.mechanical.M.shape[0],
    }


def reduced(name: str) -> dict:
    build, band = CASES[name]
    system, start = build(), time.perf_counter()
    result = sm.reduce(system, band=band)
    sm.frequency_response(result.model, np.linspace(*band, FREQUENCIES))
    seconds = time.perf_counter() - start
    values = sm.frequency_response(result.model, np.linspace(*band, SAMPLE + 1))
    return {
        "seconds": seconds,
        "values": [values.real.tolist(), values.imag.tolist()],
        "report": result.report,
    }


def main() -> None:
    for name in CASES:
        command = [sys.executable, "-m", "benchmarks.sweeps", name]
        one, ours = (
            json.loads(subprocess.check_output([*command, kind])) for kind in ("direct", "reduced")
        )
        report, (real, imaginary) = ours["report"], np.subtract(one["values"], ours["values"])
        error = np.linalg.norm(real + 1j * imaginary, 2, axis=(1, 2)).max()
        allowed = one["memory"] + 8 * one["size"] * report["columns"][0]
        print(
            f"{name}: {one['size']:,} unknowns, order {report['order']}, "
            f"{report['factorisations']} factorisations, {ours['seconds']:.1f} s; "
            f"{FREQUENCIES * one['seconds'] / ours['seconds']:.0f} times faster than "
            f"{one['seconds']:.2f} s for each frequency; {ours['memory'] / allowed:.2f} times the "
            f"memory of a direct solve and the basis; error {error / report['error_bound']:.2f} of "
            "the bound"
        )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        figures = {"direct": direct, "reduced": reduced}[sys.argv[2]](sys.argv[1])
        print(json.dumps(figures | {"memory": peak_memory()}))
