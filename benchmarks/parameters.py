"""A chip package with three film coefficients, beside one reduction at the middle of their ranges.

python -m benchmarks.parameters [CELLS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sparsemor as sm
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.system import named_values

CELLS, VALUES = 86, 20


def measure(family: sm.ParametricSystem) -> None:
    ranges = Ranges.of(family)
    single = sm.reduce(family.at(**named_values(family, ranges.middle))).report["times"]["total"]
    result, seconds, fractions = sm.reduce(family), [], []
    for row in np.vstack([ranges.corners(8), ranges.random(VALUES, seed=1)]):
        start = time.perf_counter()
        report = result.at(**named_values(family, row)).report
        seconds.append(time.perf_counter() - start)
        fractions.append(report["error_bound"] / report["tolerance"])
    with tempfile.TemporaryDirectory() as folder:
        sm.save(path := Path(folder, "rom.mat"), result)
        size = path.stat().st_size
    report, once = result.report, np.median(seconds)
    print(
        f"{family.n:,} states: order {result.order} from {report['columns'][0]} vectors, "
        f"{result.bound_kind}, {report['factorisations']} factorisations, {report['solves']} "
        f"solves, {report['times']['total']:.0f} s, or {report['times']['total'] / single:.1f} "
        f"single reductions of {single:.1f} s; {report['peak_memory'] / 1e9:.1f} GB; at() takes "
        f"{1e3 * once:.0f} ms, or {once / single:.1%} of one, and its bound is at most "
        f"{max(fractions):.2f} of the tolerance; {size / 1e6:.1f} MB stored; "
        f"{report['times']['sparse_solver']:.0f} s in the solver"
    )


if __name__ == "__main__":
    measure(sm.gallery.chip_package(int(sys.argv[1]) if sys.argv[1:] else CELLS))
