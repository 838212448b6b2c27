"""The response of a reduced model to stationary random inputs, and the error of that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor._util.scalars import require_one_argument
from sparsemor._util.validation import finite_matrix
from sparsemor.analysis.frequency_weight import small_model
from sparsemor.analysis.verdict import GAP
from sparsemor.errors import InputError
from sparsemor.linalg.supremum import band_points
from sparsemor.system import System

# Tuned on resonances with 0.01% damping: the Gauss points in each interval, and the least number of
# intervals on a logarithmic axis, which reaches down to this fraction of a band from zero.
_GAUSS, _INTERVALS, _LOWEST = 12, 200, 1e-6
# Tuned on narrow windows: for a function, the even intervals, the most in all, the most halvings,
# and the fraction of its integral that one interval may miss.
_EVEN, _MOST, _HALVINGS, _RESOLVED = 400, 20_000, 40, 1e-10
_ROUNDING = 1e-10  # tuned: of a spectral matrix, for its asymmetry and its negative eigenvalues


@dataclass(frozen=True)
class RandomResponse:
    """Spectral densities are one-sided, and per Hz.

    Attributes
    ----------
    frequencies
        In rad/s. They resolve every resonance of the model.
    density, density_error
        One row for each frequency and one column for each output: the spectral density, and how
        far that of the full model can be from it.
    rms, rms_error
        For each output, the RMS value over the band, and a bound on its error.
    """

    frequencies: Array
    density: Array
    density_error: Array
    rms: Array
    rms_error: Array


def random_response(result: Any, spectrum: Any) -> RandomResponse:
    """The spectral density and the RMS of each output, with the error that the bound implies.

    Parameters
    ----------
    result
        The result of `reduce`, for a real and stable system.
    spectrum
        The one-sided density of the inputs per Hz, such as g²/Hz, on the band of the result. It is
        one number, one for each of uncorrelated inputs, or their cross-spectral matrix; or a
        function of ω that gives one of those, with no peak narrower than a thousandth of the band.
        Or it is a table (frequencies in rad/s, densities), which is straight on logarithmic axes,
        and zero outside.

    Returns
    -------
    RandomResponse
        The errors are proved or estimated as the result's bound is.

    Raises
    ------
    InputError
        If the spectrum is no density, or reaches beyond the band of the result.

    Examples
    --------
    >>> import sparsemor as sm
    >>> result = sm.reduce(sm.System([[-1]], [1], [1]), band=(0, 1e4), rtol=1e-8)
    >>> round(random_response(result, 4.0).rms.item(), 3)
    1.0
    """
    model = getattr(result, "model", None)
    if not isinstance(model, System) or model.is_complex or getattr(result, "bound_norm", 0) == GAP:
        raise InputError("random_response takes the result of reducing a real System.")
    if getattr(result, "horizon", None):
        raise InputError("A result for a horizon says nothing of a stationary response.")
    at, corners, band = _spectrum(spectrum, result.band or (0.0, np.pi / (model.dt or 1e-308)))
    domain, small = Domain(model.dt, band), small_model(model)
    kept = domain.rates(np.asarray(result.unstable_poles))
    if ((kept.real > 1e-6 * band[1]) | ((kept.imag >= band[0]) & (kept.imag <= band[1]))).any():
        raise InputError(
            "The model has an unstable pole, or an undamped one in the band, so it has no "
            "stationary response."
        )
    poles = small.poles()
    ends = domain.rates(band_points(poles[np.isfinite(poles)], domain)).imag
    spread = np.geomspace(band[0] or _LOWEST * band[1], band[1], _INTERVALS)
    ends = np.unique(np.concatenate([ends, spread, corners]).clip(*band))
    if callable(spectrum):
        ends = _resolving(ends, lambda w: np.trace(_matrix(at(w), model.m)).real)
    frequencies, hertz = (X.ravel() for X in _gauss(ends[:-1], ends[1:]))
    S = np.array([_matrix(at(w), model.m) for w in frequencies.tolist()])
    G = small.quick_responses(domain.points(frequencies))
    density = np.einsum("kij,kij->ki", G @ S, G.conj()).real.clip(0)
    # For a row Δ of the weighted error, Δ S Δᴴ ≤ ‖Δ‖²‖S‖. Minkowski's inequality carries that on.
    inputs = np.ones(model.m) if result.input_weights is None else result.input_weights
    outputs = np.ones(model.p) if result.output_weights is None else result.output_weights
    limits = np.full(len(frequencies), result.error_bound)
    if (fraction := result.relative_bound) is not None and fraction < 1:
        sizes = np.linalg.norm(outputs[:, None] * G * inputs, 2, axis=(1, 2))
        limits = np.minimum(limits, fraction / (1 - fraction) * sizes)
    powers = np.linalg.eigvalsh(S / inputs / inputs[:, None])[:, -1].clip(0)
    errors = (limits * np.sqrt(powers))[:, None] / outputs
    return RandomResponse(
        frequencies, density, errors * (2 * np.sqrt(density) + errors), np.sqrt(hertz @ density),
        np.sqrt(hertz @ errors**2),
    )  # fmt: skip


def _gauss(low: Array, high: Array) -> tuple[Array, Array]:
    """The points in each interval, and their weights in Hz."""
    nodes, shares = np.polynomial.legendre.leggauss(_GAUSS)
    widths = (high - low)[:, None]
    return low[:, None] + widths * (nodes + 1) / 2, widths * shares / (4 * np.pi)


def _resolving(ends: Array, power: Callable[[float], float]) -> Array:
    """Halves each interval on which the Gauss points do not predict the power at its ends."""
    nodes = np.polynomial.legendre.leggauss(_GAUSS)[0]
    vander = np.polynomial.legendre.legvander
    to_ends = vander([-1.0, 1.0], _GAUSS - 1) @ np.linalg.inv(vander(nodes, _GAUSS - 1))
    low, high, total = ends[:-1], ends[1:], 0.0
    for _ in range(_HALVINGS):
        points, hertz = _gauss(low, high)
        inner = (high - low) * _RESOLVED
        values = np.vectorize(power)(np.column_stack([points, low + inner, high - inner]))
        total = max(total, float((values[:, :-2] * hertz).sum()))
        misses = np.abs(values[:, :-2] @ to_ends.T - values[:, -2:]).max(axis=1)
        if not (is_open := misses * (high - low) > _RESOLVED * total).any():
            break
        middles = (low + high)[is_open] / 2
        low, high = np.append(low[is_open], middles), np.append(middles, high[is_open])
        ends = np.union1d(ends, middles)
        if len(ends) > _MOST:
            raise InputError("The spectrum is too rough to integrate. Give it as a table.")
    return ends


def _spectrum(
    given: Any, band: tuple[float, float]
) -> tuple[Callable[[float], Any], Array, tuple[float, float]]:
    """The spectrum as a function of ω, its breakpoints, and the band on which it acts."""
    if not (isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0])):
        if not band[1] < 1e300:
            raise InputError("Give the spectrum as a table, or reduce on a finite band.")
        if not callable(given):
            return lambda _: given, np.zeros(0), band
        require_one_argument("spectrum", given)
        return given, np.linspace(*band, _EVEN), band
    corners, values = (np.asarray(finite_matrix("spectrum", X)) for X in given)
    corners, values = (
        corners.ravel(),
        values.reshape(-1, 1) if values.size == corners.size else values,
    )
    is_real = not (np.iscomplexobj(corners) or np.iscomplexobj(values))
    if not (
        is_real
        and 1 < len(corners) == len(values)
        and np.diff(corners, prepend=0).min() > 0 < values.min()
    ):
        raise InputError(
            "A table needs two or more rising frequencies above zero, and for each a positive "
            "density, or a row of them."
        )
    if corners[0] < band[0] or corners[-1] > band[1]:
        raise InputError(
            f"The spectrum reaches beyond {band[0]:.6g} to {band[1]:.6g} rad/s, where the bound "
            "holds. Cut it, or reduce on a wider band."
        )

    def at(frequency: float) -> Array:
        return np.exp([np.interp(np.log(frequency), np.log(corners), y) for y in np.log(values).T])

    return at, corners, (corners[0], corners[-1])


def _matrix(value: Any, m: int) -> Array:
    S = np.asarray(value)
    if S.dtype.kind in "iufc" and S.size in (1, m) and np.isfinite(S).all():
        S = np.eye(m) * S.ravel()
    if S.dtype.kind in "iufc" and S.shape == (m, m) and np.isfinite(S).all():
        level = _ROUNDING * np.abs(S).max()
        if np.abs(S - S.conj().T).max() <= level and np.linalg.eigvalsh(S)[0] >= -level:
            return S
    raise InputError(
        f"A spectral density is a number that is not negative, {m} of them, or a Hermitian "
        f"semidefinite {m}×{m} matrix."
    )
