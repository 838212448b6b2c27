"""A campaign for `initial_states` and `horizon`, and the time to close a loop on a large model.

python -m benchmarks.transients [COUNT]
"""

import sys
import time

import numpy as np

import sparsemor as sm
from tests.reduction.transients import free_response_ratio, horizon_ratio


def main(count: int) -> None:
    for ratios in free_response_ratio, horizon_ratio:
        over_bound, relative = np.array([ratios(seed) for seed in range(count)]).T
        print(
            f"{ratios.__name__}: {np.count_nonzero(over_bound <= 1)} of {count} within the bound, "
            f"at most {over_bound.max():.2f} of it and {relative.max():.1e} of the response"
        )
    plant, start = sm.gallery.heat_2d(1000), time.perf_counter()
    loop = plant.feedback(sm.System([[-1]], [1], [1]))
    print(f"{loop} in {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
