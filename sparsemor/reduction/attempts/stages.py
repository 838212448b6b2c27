"""The two stages, and the retries that join them."""

import math
from dataclasses import replace

from sparsemor._util.arrays import Array
from sparsemor.errors import ToleranceError
from sparsemor.progress import Monitor
from sparsemor.reduction.checks import CheckedModel, FailedCheck
from sparsemor.reduction.method_selection import MethodSelector
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.options import AccuracyTarget, Options
from sparsemor.reduction.selection import Selector
from sparsemor.reduction.simplifications import Changes, accounted
from sparsemor.reduction.surrogates.base import Algorithm, GramianFactors

# Tuned: after a failed check the surrogate is made this much closer, so many times.
_TIGHTENING, _RETRIES = 1e-3, 2


def two_stages(
    sparse_stage: Algorithm,
    options: Options,
    monitor: Monitor,
    direct: tuple[Array, ...],
    changes: Changes,
) -> tuple[Selector, CheckedModel]:
    """Surrogate, method, check; and after a failed check the same with a closer surrogate."""
    accuracy, earlier = AccuracyTarget(options.target), math.inf
    for retries_left in range(_RETRIES, -1, -1):
        monitor.enter("gramians")
        surrogate = replace(sparse_stage.surrogate(accuracy), direct=direct)
        monitor.enter("projection")
        sampled_error, foreseen = surrogate.sampled_error, surrogate.error - surrogate.sampled_error
        # A measured error that better Gramians did not lower comes from rounding.
        can_retry, has_stalled = (
            retries_left and surrogate.improvable,
            sampled_error > earlier / 2 > 0,
        )
        final = has_stalled or not can_retry
        reason = f"The sampled error {sampled_error:.1e} is far above the estimate {foreseen:.1e}."
        try:
            # A measured error far above the estimate says that the values are off as well.
            if final or sampled_error <= max(10 * foreseen, 1e-9 * surrogate.hsv.sum()):
                if options.band is not None and options.algorithm != "interpolation":
                    surrogate = surrogate.on_band(options.band)
                surrogate, band = accounted(surrogate, changes, accuracy.target)
                method = METHODS[options.method or "bt"](surrogate, options)
                if surrogate.found(GramianFactors):  # the method has made its one use of them
                    surrogate = replace(surrogate, findings=None)
                selector = MethodSelector(
                    surrogate, band, method=method, unit_mass=options.unit_mass
                )
                return selector, selector.choose(accuracy.target, final=final)
        except (FailedCheck, ToleranceError) as error:
            if final:
                raise
            reason = str(error)
        monitor.record("continued", reason)
        reached = min(
            1.0, foreseen / (accuracy.error(surrogate.hsv, surrogate.unstable.order) or 1.0)
        )
        accuracy, earlier = (
            replace(accuracy, strictness=accuracy.strictness * _TIGHTENING * reached),
            sampled_error,
        )
        surrogate = method = selector = None  # type: ignore[assignment]
    raise AssertionError("the last attempt returns or raises")
