"""The peak of each channel, and weights under which all channels count alike."""

from collections.abc import Callable, Sequence

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.errors import warn
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.weights import Weights

# Tuned: the most reductions under different weights.
_PASSES = 3
_WORTHWHILE = 4.0  # by how much new weights must lift the weakest channel, for another pass (tuned)
_LOST_FRACTION = 0.1  # of a channel's peak, from which a bound says little of that channel (tuned)


def channel_peaks(surrogate: Surrogate, enough: float = np.inf) -> Array | None:
    """Lower estimates, and zero for a channel that is lost in rounding.

    Samples are right in every entry, however small. The surrogate fills in between them.
    """
    if (noise := surrogate.noise) is None:
        return None
    samples = [s for s in surrogate.samples + surrogate.calibration if np.isfinite(s.error_margin)]
    constant = surrogate.direct[0] if surrogate.direct else 0.0
    values = [np.where(np.abs(s.value) > s.error_margin, s.value, 0) for s in samples]
    values += [] if surrogate.gain is None or surrogate.domain.band else [surrogate.gain]
    peaks = _largest(values, constant, noise)
    if (peaks < enough).any() and surrogate.model.order:
        reference, rest = surrogate.own_reference
        floor = (
            noise if surrogate.found(Vibration) else np.maximum(noise, 3 * (surrogate.error + rest))
        )
        peaks = np.maximum(peaks, _largest(reference.table[1], constant, floor))
    return np.asarray(peaks * (noise > 0))  # a zero column of B or row of C has no channel


def _largest(values: Sequence[Array] | Array, constant: Array | float, floor: Array) -> Array:
    stack = np.reshape(values, (-1, *floor.shape))
    is_real = (np.abs(stack) > floor).any(axis=0)
    return np.asarray(np.abs(stack + constant).max(axis=0, initial=0) * is_real)


def even_weights(peaks: Array, symmetric: bool) -> Weights:
    """Powers of two that bring the peaks closest together, and the largest to about 1."""
    (p, m), (rows, columns) = peaks.shape, np.nonzero(peaks)
    if not rows.size:
        return Weights(np.ones(m), np.ones(p))
    units = np.eye(p if symmetric else p + m)
    outputs, inputs = units[:p], units[-m:]
    equations, logs = outputs[rows] + inputs[columns], np.log2(peaks[rows, columns])
    exponents = np.linalg.lstsq(equations, -logs)[0]
    exponents -= (equations @ exponents + logs).max() / 2
    # A terminal with no channel gets the least weight of its side, so that its noise stays small.
    sides = [side @ exponents for side in (inputs, outputs)]
    for side, has in zip(sides, (inputs, outputs), strict=True):
        unconnected = ~(has @ equations.any(axis=0)).astype(bool)
        side[unconnected] = side[~unconnected].min()
    return Weights(np.exp2(np.round(sides[0])), np.exp2(np.round(sides[1])))


def with_weights(
    job: Job,
    attempt: Callable[[Weights | None], Outcome],
    first_peaks: Callable[[], Array | None] = lambda: None,
    first_weights: Weights | None = None,
) -> Outcome:
    """Reduce under the user's weights. For `scale_channels`, go on until the peaks are even."""
    options, checkpoint = job.options, job.monitor.checkpoint
    given, symmetric = options.weights, METHODS[options.method or "bt"].square
    if not options.scale_channels:
        if checkpoint is not None:
            checkpoint.weigh(given)
        return attempt(given)
    weights = first_weights or (checkpoint.weights if checkpoint else None)
    if weights is None and (peaks := first_peaks()) is not None:
        weights = even_weights(peaks, symmetric).times(given)
    weights = weights or Weights(np.ones(job.system.m), np.ones(job.system.p)).times(given)
    for passes in range(_PASSES):
        if checkpoint is not None:
            checkpoint.weigh(weights, anew=passes > 0)
        outcome = attempt(weights)
        if (peaks := channel_peaks(outcome[1].surrogate)) is None or not peaks.any():
            break
        now = given.inverse.D(peaks) if given else peaks
        better = even_weights(weights.inverse.D(peaks), symmetric).times(given)
        then = better.times(weights.inverse).D(now)
        spreads = [X.max() / X[X > 0].min() for X in (now, then)]
        off_scale = options.target.tol is not None and not 0.25 < now.max() < 4
        if spreads[0] < _WORTHWHILE * spreads[1] and not off_scale:
            break
        weights = better
        if passes + 1 < _PASSES:
            job.monitor.record("repeated", "Other weights make the channels' peaks more even.")
    return outcome


def warn_of_weak_channels(job: Job, surrogate: Surrogate, bound: float) -> None:
    """Silent if the user has weighed the channels, or has asked for a rough model of them all."""
    system, options = job.system, job.options
    if options.weights or options.exhaustive or system.m * system.p == 1 or not bound > 0:
        return
    peaks = channel_peaks(surrogate, bound / _LOST_FRACTION)
    if peaks is None or bound > _LOST_FRACTION * peaks.max():
        return
    if not (weak := (peaks > 0) & (bound > _LOST_FRACTION * peaks)).any():
        return
    i, j = np.unravel_index(np.argmin(np.where(weak, peaks, np.inf)), peaks.shape)
    names = [
        f"{side} {k}" + (f" ({labels[k]!r})" if labels else "")
        for side, k, labels in (
            ("input", j, system.input_names),
            ("output", i, system.output_names),
        )
    ]
    others = f", and {weak.sum() - 1} more are weak too" if weak.sum() > 1 else ""
    cure = "Use scale_channels (--scale-channels), or input_weights and output_weights"
    cure = "scale_channels cannot even that out; lower rtol" if options.scale_channels else cure
    warn(
        f"The channel from {names[0]} to {names[1]} (counted from 0) may be lost: the bound is "
        f"{bound / peaks[i, j]:.2g} times its own peak{others}. {cure}."
    )
