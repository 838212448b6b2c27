"""Systems with terms: a sweep of the damped sandwich, or a campaign of seeded models.

python -m benchmarks.terms [CELLS]
python -m benchmarks.terms campaign [COUNT]
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np

import sparsemor as sm
from sparsemor.analysis.with_terms import TermResponse
from sparsemor.solvers.manager import managed_solvers
from tests.terms.models import error_over_bound

CELLS, COUNT, BAND, FREQUENCIES = 41, 300, (2 * np.pi * 10, 2 * np.pi * 2000), 1000


def sweep(cells: int) -> None:
    system, frequencies = sm.gallery.damped_sandwich(cells), np.linspace(*BAND, FREQUENCIES)
    start = time.perf_counter()
    result = sm.reduce(system, band=BAND)
    values = sm.frequency_response(result.model, frequencies)
    seconds, times, errors = time.perf_counter() - start, [], []
    with managed_solvers() as manager:
        direct = TermResponse(system, manager)
        for k in range(0, FREQUENCIES, FREQUENCIES // 5):
            before = manager.usage.seconds
            errors.append(np.linalg.norm(direct.examine(frequencies[k])[0] - values[k], 2))
            times.append(manager.usage.seconds - before)
    print(
        f"{system.n // 2:,} unknowns: order {result.order}, {result.bound_kind}, "
        f"{result.report['columns'][0]} vectors, {result.report['factorisations']} factorisations, "
        f"{seconds:.1f} s, {FREQUENCIES * np.median(times) / seconds:.0f} times faster; the error "
        f"is {max(errors) / result.error_bound:.2f} of the bound"
    )


def campaign(count: int) -> None:
    warnings.simplefilter("ignore", sm.SparsemorWarning)
    outcomes: Counter[str] = Counter()
    for seed in range(count):
        try:
            result, ratio = error_over_bound(seed, 10.0 ** -(2 + seed % 5))
            outcome = f"{result.bound_kind} and {'holds' if ratio <= 1 else 'broken'}"
        except sm.SparsemorError as error:
            outcome, ratio = f"refused: {error}", np.inf
        outcomes[outcome.partition(":")[0]] += 1
        if ratio > 1:
            print(f"seed {seed}: {outcome}, {ratio:.3g}", flush=True)
    print(dict(outcomes))


if __name__ == "__main__" and sys.argv[1:2] == ["campaign"]:
    campaign(int(sys.argv[2]) if sys.argv[2:] else COUNT)
elif __name__ == "__main__":
    sweep(int(sys.argv[1]) if sys.argv[1:] else CELLS)
