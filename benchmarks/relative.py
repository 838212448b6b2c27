"""A campaign for `relative=True`, on seeded structures and filters that span 80 dB or more.

python -m benchmarks.relative [COUNT]
"""

import itertools
import sys
from collections import Counter

import sparsemor as sm
from tests.weighted.models import relative_errors, seeded

COUNT, RTOL, FREQUENCIES, SPAN = 100, 1e-2, 2000, 80


def campaign(count: int) -> None:
    outcomes: Counter[str] = Counter()
    for seed in itertools.takewhile(lambda _: outcomes.total() < count, itertools.count()):
        system, band = seeded(seed)
        try:
            result = sm.reduce(system, band=band, relative=True, rtol=RTOL)
        except sm.SparsemorError as error:
            print(f"seed {seed}: {error}", flush=True)
            outcomes["refused"] += 1
            continue
        errors, span = relative_errors(system, result, FREQUENCIES)
        print(
            f"seed {seed}: {span:.0f} dB, order {result.order} of {system.n}, error "
            f"{errors.max():.1e}, bound {result.relative_bound:.1e}",
            flush=True,
        )
        if span >= SPAN:
            outcomes["holds" if errors.max() <= result.relative_bound <= RTOL else "broken"] += 1
    print(dict(outcomes))


if __name__ == "__main__":
    campaign(int(sys.argv[1]) if sys.argv[1:] else COUNT)
