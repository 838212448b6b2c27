"""Long runs of the property tests, which count each kind of outcome."""

import argparse
import collections
import importlib
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

CAMPAIGNS = {
    "simplified": "tests.bounds.simplified:judge",
    "near-zero": "tests.bounds.near_zero:judge",
    "hidden-resonances": "tests.interpolation.hidden:judge",
    "netlists": "tests.io.netlists:judge",
    "spef": "tests.io.designs:judge",
    "small": "tests.reduction.small.models:judge",
    "dissipative": "tests.bounds.models:judge",
    "krylov": "tests.bounds.spread:judge",
    "not-dissipative": "tests.bounds.models:judge_without_dissipation",
}


def outcome(judge: str, seed: int) -> tuple[str | collections.Counter, str]:
    """The verdict on one seed, or a count of them if it makes several runs; and what was seen."""
    module, name = judge.split(":")
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        try:
            return getattr(importlib.import_module(module), name)(seed)
        except Exception as error:
            return "crashed", "".join(traceback.format_exception(error, limit=-2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=CAMPAIGNS)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    seeds, counts = range(arguments.first, arguments.first + arguments.count), collections.Counter()
    with ProcessPoolExecutor(arguments.workers) as pool:
        outcomes = pool.map(partial(outcome, CAMPAIGNS[arguments.name]), seeds)
        for seed, (verdict, seen) in zip(seeds, outcomes, strict=True):
            counts.update(verdicts := [verdict] if isinstance(verdict, str) else verdict)
            if faults := [name for name in verdicts if not name.startswith("right")]:
                print(f"seed {seed} {'; '.join(faults)}: {seen}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
