"""The asv suite: `asv run --python=same` runs it in the current environment."""

import tempfile
import time
from dataclasses import replace
from typing import Any, ClassVar

import sparsemor as sm

from . import cases


class Reduce:
    """Time, peak memory and counts of each case."""

    params: ClassVar = [name for name, case in cases.CASES.items() if case.ranks == 1]
    param_names: ClassVar = ["case"]
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 1800

    def setup(self, name: str) -> None:
        self.case = cases.CASES[name]
        self.system = self.case.build()

    def _reduce(self) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            options = {k: folder if k == "checkpoint" else v for k, v in self.case.options.items()}
            return cases.reduce(replace(self.case, options=options), self.system)

    def time_reduce(self, name: str) -> None:
        self._reduce()

    def peakmem_reduce(self, name: str) -> None:
        self._reduce()

    def track_factorisations(self, name: str) -> int:
        return self._reduce().report["factorisations"]

    def track_solves(self, name: str) -> int:
        return self._reduce().report["solves"]

    def track_error_over_bound(self, name: str) -> float:
        return cases.error_over_bound(self.system, self._reduce())


class BesidePymor:
    """How many times faster than pyMOR, with both timed in one process."""

    params: ClassVar = list(cases.BESIDE_PYMOR)
    param_names: ClassVar = ["case"]
    timeout = 3600

    def setup(self, name: str) -> None:
        self.system = cases.CASES[name].build()
        sm.reduce(sm.gallery.heat_2d(40))  # loads the libraries

    def track_speedup(self, name: str) -> float:
        start = time.perf_counter()
        result = cases.reduce(cases.CASES[name], self.system)
        ours = time.perf_counter() - start
        values = cases.reduce_with_pymor(self.system)
        theirs = time.perf_counter() - start - ours
        assert abs(values[:5] - result.hsv[:5]).max() < 1e-6 * values[0]
        return theirs / ours


class Yardstick:
    """The unit in which the large cases are stated."""

    timeout = 600

    def track_seconds(self) -> float:
        return cases.yardstick()
