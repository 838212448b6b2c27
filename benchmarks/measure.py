"""One timed job, in a process of its own. It prints its figures as JSON.

    python -m benchmarks.measure KIND [CASE [SOLVER or CHECKOUT]]

Libraries are loaded and the model is built before the clock starts.
"""

import json
import os
import resource
import sys
import tempfile
import time
from typing import Any

import numpy as np


def peak_memory() -> int:
    """The package has this too, but an earlier checkout has it in another module."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(kind: str, name: str = "", detail: str = "") -> dict[str, Any] | None:
    if kind == "earlier":
        sys.path.insert(0, detail)
    import sparsemor as sm
    from benchmarks import cases

    if not name:
        return {"seconds": cases.sixty_modes() if kind == "eigsh" else cases.yardstick()}
    case = (cases.CASES | cases.VOLUMES)[name]
    system = case.build()
    if kind == "pymor":
        cases.reduce_with_pymor(sm.gallery.heat_2d(10), detail)
        start = time.perf_counter()
        values = cases.reduce_with_pymor(system, detail)
        return {"seconds": time.perf_counter() - start, "hsv": values[:5].tolist()}
    sm.reduce(sm.gallery.heat_2d(40))
    if kind == "limit":
        return {"seconds": cases.limit(system)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        start = time.perf_counter()
        result = cases.reduce(case, system)
        figures = {"seconds": time.perf_counter() - start, "memory": peak_memory()}
        os.chdir("..")
    if result is None:  # a serving rank
        return None
    error = cases.error_over_bound(system, result) if kind == "verified" else None
    values = np.hstack(result.hsv)[:5].tolist()
    return figures | {"report": result.report, "error": error, "hsv": values}


if __name__ == "__main__" and (measured := measure(*sys.argv[1:])) is not None:
    print(json.dumps(measured))
