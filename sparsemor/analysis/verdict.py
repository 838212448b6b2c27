"""What a frequency sweep has measured, and what that says of a bound."""

from dataclasses import dataclass

import numpy as np

from sparsemor.arrays import Array


@dataclass(frozen=True)
class Promise:
    """What a result says of its error."""

    bound: float
    band: tuple[float, float] | None = None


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
    """

    frequencies: Array
    errors: Array
    full: Array
    reduced: Array
    bound: float
    rounding: Array
    unstable_poles: tuple[complex, ...] = ()
    band: tuple[float, float] | None = None

    @property
    def _judged(self) -> Array:
        low, high = self.band or (0.0, np.inf)
        return np.asarray((np.abs(self.frequencies) >= low) & (np.abs(self.frequencies) <= high))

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
        if self.unstable_poles or (self.errors - self.rounding > self.bound)[self._judged].any():
            return "broken"
        unclear = (self.errors > self.bound) | (self.rounding > self.bound)
        return "cannot tell" if unclear[self._judged].any() else "holds"

    @property
    def within_bound(self) -> bool:
        """False if the outcome is "broken"."""
        return self.outcome != "broken"

    def __float__(self) -> float:
        return self.error

    def __repr__(self) -> str:
        verdict = {
            "holds": "holds",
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
        if self.band is not None:
            lines.append(f"band:          {self.band[0]:.4g} to {self.band[1]:.4g} rad/s")
        if self.unstable_poles:
            lines.append(
                f"remark:        the reduced model is unstable, with a pole at "
                f"{self.unstable_poles[0]:.6g} that the full model does not have"
            )
        return "\n".join(lines)
