"""What a frequency sweep has measured, and what that says of a bound."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.weights import Weights

#: The `bound_norm` of a result whose bound is on the normalised coprime factors.
GAP = "gap"
_TABLE = 48  # channels, up to which all are printed (tuned)


@dataclass(frozen=True)
class ClaimedBound:
    """What a result says of its error."""

    bound: float
    band: tuple[float, float] | None = None
    weights: Weights | None = None
    is_gap: bool = False


@dataclass(frozen=True, repr=False)
class Verification:
    """Spectral norms over a sweep. `float()` of it is the largest error.

    Attributes
    ----------
    frequencies
        In rad per unit time.
    errors, full, reduced
        The norms of G − G_r, G and G_r at each.
    bound
        The bound that the model came with; NaN if there is none.
    rounding
        How much of each error rounding can account for.
    unstable_poles
        The reduced model's unstable poles that the full model does not have.
    band
        Where the bound is meant to hold; None is everywhere. Errors beyond it are not judged.
    channel_curves
        The error of each entry at each frequency, in the units of the system; None for more than
        64 inputs or outputs. The norms above are weighted ones if the result has weights.
    channel_peaks
        The largest magnitude of each entry of G over the sweep, or None.
    is_complex
        Whether the models are complex, so that a negative frequency is one of its own.
    values, values_tried
        For a parametric model: the values of this sweep, which was the worst of so many.
    is_gap
        Whether `errors` are chordal distances between G and G_r, which a gap bound limits.
    unjudged
        The frequencies that were left out, as they are poles or rounding decides the response
        there. The outcome says nothing of them.
    is_doubtful
        Whether one of those, below the slowest pole, shows an error above the bound.
    reference_bound
        If the full model was not factored, the estimated bound of the closer projection that stood
        in for it; else None. `rounding` includes it.
    weights, weighted_bound, is_relative
        For a result with `frequency_weight`: the weight at each frequency, and the bound on the
        error times that. For one with `relative`, the weight is 1/‖G‖. Both bounds are judged.
    """

    frequencies: Array
    errors: Array
    full: Array
    reduced: Array
    bound: float
    rounding: Array
    unstable_poles: tuple[complex, ...] = ()
    band: tuple[float, float] | None = None
    channel_curves: Array | None = None
    channel_peaks: Array | None = None
    is_complex: bool = False
    values: dict[str, float] | None = None
    values_tried: int = 0
    is_gap: bool = False
    unjudged: tuple[float, ...] = ()
    is_doubtful: bool = False
    reference_bound: float | None = None
    weights: Array | None = None
    weighted_bound: float | None = None
    is_relative: bool = False

    def _joined(self, other: "Verification") -> "Verification":
        """With the frequencies of another sweep of the same two models."""
        frequencies = np.append(self.frequencies, other.frequencies)
        frequencies, order = np.unique(frequencies, return_index=True)
        curves: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])[order]
            for name in ("errors", "full", "reduced", "rounding", "channel_curves")
            if getattr(self, name) is not None
        }
        return replace(self, frequencies=frequencies, **curves)

    @property
    def weighted_error(self) -> float | None:
        """The largest relative or weighted error on the band, if the result bounds one."""
        if self.weights is None:
            return None
        return float((self.weights * self.errors)[self._judged].max(initial=0))

    @property
    def channel_errors(self) -> Array | None:
        """p×m: the largest error of each channel where the bound is meant to hold."""
        curves = self.channel_curves
        return None if curves is None else curves[self._judged].max(axis=0, initial=0)

    @property
    def _channel_fractions(self) -> Array | None:
        """Each error over its channel's peak; NaN where that peak is only rounding."""
        if (errors := self.channel_errors) is None or (peaks := self.channel_peaks) is None:
            return None
        floor = 1e-11 * np.minimum(peaks.max(axis=0), peaks.max(axis=1)[:, None])
        return np.asarray(errors / np.where(peaks > floor, peaks, np.nan))

    @property
    def _judged(self) -> Array:
        low, high = self.band or (-np.inf, np.inf)
        frequencies = self.frequencies if self.is_complex else np.abs(self.frequencies)
        return np.asarray((frequencies >= low) & (frequencies <= high))

    @property
    def error(self) -> float:
        """The largest error that was found."""
        return float(self.errors.max())

    @property
    def frequency(self) -> float:
        """Where it was found."""
        return float(self.frequencies[np.argmax(self.errors)])

    @property
    def outcome(self) -> str:
        """One of "holds", "broken" and "cannot tell": no bound, or rounding above it."""
        if np.isnan(self.bound) or not self._judged.any():
            return "cannot tell"
        limits = np.full(len(self.errors), self.bound)
        if self.weights is not None and self.weighted_bound is not None:
            limits = np.minimum(limits, self.weighted_bound / self.weights.clip(1e-200))
        if self.unstable_poles or (self.errors - self.rounding > limits)[self._judged].any():
            return "broken"
        unclear = (self.errors > limits) | (self.rounding > limits)
        return "cannot tell" if self.is_doubtful or unclear[self._judged].any() else "holds"

    @property
    def within_bound(self) -> bool:
        """False if the outcome is "broken"."""
        return self.outcome != "broken"

    def __float__(self) -> float:
        return self.error

    def __repr__(self) -> str:
        verdict = {
            "holds": "holds at those frequencies" if self.unjudged else "holds",
            "broken": "BROKEN",
            "cannot tell": "cannot tell: rounding leaves the response more uncertain than that"
            if self._judged.any()
            else "cannot tell: no frequency lies in the band",
        }[self.outcome]
        verdict = "none, so cannot tell" if np.isnan(self.bound) else f"{self.bound:.3e}, {verdict}"
        lines = [
            f"largest error: {self.error:.3e} at ω = {self.frequency:.4g}, "
            f"over {len(self.frequencies)} frequencies",
            f"error bound:   {verdict}",
        ]
        if self.weighted_error is not None:
            lines.append(
                f"{'relative:' if self.is_relative else 'filtered:':<15}"
                f"{self.weighted_error:.3e}, with a bound of {self.weighted_bound:.3e}"
            )
        if self.unjudged:
            first, last = min(self.unjudged), max(self.unjudged)
            where = f"{len(self.unjudged)} frequencies from {first:.3g} to {last:.3g}"
            where = f"ω = {first:.3g}" if first == last else where
            lines.append(f"not judged:    {where}, at a pole or decided by rounding")
        if self.reference_bound is not None:
            lines.append(f"full model:    by loose solves, to about {self.reference_bound:.1e}")
        if self.is_gap:
            lines.append("norm:          the chordal distance; the bound does not limit G − G_r")
        if self.values is not None:
            at = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
            lines.append(f"values:        {at}; the worst of {self.values_tried}")
        if self.band is not None:
            lines.append(f"band:          {self.band[0]:.4g} to {self.band[1]:.4g} rad/s")
        if (fractions := self._channel_fractions) is not None and np.isfinite(fractions).sum() > 1:
            i, j = np.unravel_index(np.nanargmax(fractions), fractions.shape)
            lines.append(
                f"worst channel: input {j} to output {i}, {fractions[i, j]:.1e} of its peak"
            )
            if fractions.size <= _TABLE:
                rows = [
                    "  ".join(f"{x:7.1e}" if x == x else "      -" for x in row)
                    for row in fractions
                ]
                lines.append("by channel:    " + f"\n{'':15}".join(rows))
        if self.unstable_poles:
            lines.append(
                f"remark:        the reduced model is unstable, with a pole at "
                f"{self.unstable_poles[0]:.6g} that the full model does not have"
            )
        return "\n".join(lines)
