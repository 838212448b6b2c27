"""Where the Hermitian part of a small response on the imaginary axis is negative.

An eigenvalue of G(iω) + G(iω)ᴴ crosses a level only where iω is an eigenvalue of an even pencil.
Between two such frequencies, one value therefore decides.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values, spectral_norm
from sparsemor.linalg.supremum import middles

_DECADES = 5  # of poles, that one shift resolves (tuned)
_RELATIVE = 1e-7  # tuned: the accuracy of a pole on the axis, of a residue and of a coefficient
_MULTIPLE = "it has a multiple pole on the stability boundary"
_INDEFINITE = "the residue of a pole on the stability boundary is not semidefinite"


@dataclass(frozen=True)
class Violation:
    """Bands of frequencies; in each the worst one found, and its least eigenvalue of (G + Gᴴ)/2."""

    bands: Array
    frequencies: Array
    values: Array


def negative_bands(
    A: Array, B: Array, C: Array, D: Array, level: float, rtol: float = 0.0
) -> Violation:
    """Where the least eigenvalue is below −level, less `rtol` times the peak. A is stable."""
    T, U = la.schur(A, output="complex") if A.size else (A, A)
    poles, inputs, outputs = T.diagonal(), U.conj().T @ B, C @ U

    def values(frequencies: Array) -> Array:
        identity = np.eye(len(T))
        states = (
            la.solve_triangular(1j * w * identity - T, inputs, check_finite=False)
            for w in frequencies
        )
        return np.array([outputs @ X + D for X in states])

    if rtol:
        some = poles[np.argsort(-poles.real)[:20]]
        peaks = largest_singular_values(values(np.concatenate([[0.0], np.abs(some)])))
        level += rtol * max(peaks.max(), spectral_norm(D))
    edges = np.unique(
        np.concatenate([[0.0], _crossings(A, B, C, D + level * np.eye(len(D)), poles)])
    )
    top = 1e3 * max(edges[-1], np.abs(poles).max(initial=1e-3))
    points = np.concatenate([[0.0], middles(np.append(edges, top)), [top]])
    G = values(points)
    least = np.linalg.eigvalsh((G + G.conj().swapaxes(1, 2)) / 2)[:, 0]
    starts, ends = np.concatenate([[0.0], edges, [top]]), np.append(edges, [top, np.inf])
    changes = np.diff(np.concatenate([[0], least < -level, [0]]))
    runs = list(zip(np.flatnonzero(changes > 0), np.flatnonzero(changes < 0), strict=True))
    worst = [a + int(np.argmin(least[a:b])) for a, b in runs]
    bands = np.array([(starts[a], ends[b - 1]) for a, b in runs]).reshape(-1, 2)
    return Violation(bands, points[worst], least[worst])


def _crossings(A: Array, B: Array, C: Array, D: Array, poles: Array) -> Array:
    """The imaginary part of every finite eigenvalue, so that none is lost to a tolerance."""
    n, found = len(A), [np.zeros(0)]
    if not n:
        return found[0]
    sizes, zero = np.abs(poles), np.zeros((n, n))
    whole = np.block([[A, zero, B], [zero, -A.T, -C.T], [C, B.T, D + D.T]])
    count = int(np.log10(sizes.max() / sizes.min()) // _DECADES) + 1
    for shift in 1.0371 * np.geomspace(sizes.min(), sizes.max(), 2 * count + 1)[1::2]:
        shifted = whole - shift * np.diag(np.arange(len(whole)) < 2 * n)
        with np.errstate(all="ignore"):
            try:
                inverse = np.linalg.inv(shifted)[: 2 * n, : 2 * n]
            except np.linalg.LinAlgError:  # G + Gᴴ is singular at every frequency, at this level
                inverse = np.linalg.pinv(shifted)[: 2 * n, : 2 * n]
            found.append(np.abs((1 / la.eigvals(inverse)).imag))
    frequencies = np.concatenate([*found, np.abs(poles.imag)])
    return np.asarray(frequencies[np.isfinite(frequencies)])


def boundary_flaw(
    A: Array, B: Array, C: Array, scale: float, size: float
) -> tuple[str, float] | None:
    """Why poles that are not stable rule passivity out, and at which frequency.

    They must be simple poles on the axis with semidefinite residues. `scale` is a typical rate,
    and `size` that of the stable response there.
    """
    if not A.size:
        return None
    # A free body has a double pole at the origin, of which its velocity sees only one.
    radius = max(100 * _RELATIVE * scale, _RELATIVE * spectral_norm(A))
    T, U, count = la.schur(A, sort=lambda re, im: abs(complex(re, im)) <= radius)
    if count:
        origin, rest, B, C = slice(count), slice(count, None), U.T @ B, C @ U
        X = T[origin, rest]
        X = la.solve_sylvester(T[origin, origin], -T[rest, rest], -X) if X.size else X
        parts = T[origin, origin], B[origin] - X @ B[rest], C[:, origin]
        if reason := _flaw_at_origin(*parts, scale, size):
            return reason, 0.0
        A, B, C = T[rest, rest], B[rest], C[:, rest] + C[:, origin] @ X
        if not A.size:
            return None
    poles, V = la.eig(A)
    tolerance = _RELATIVE * np.maximum(np.abs(poles), scale)
    if (poles.real > 100 * tolerance).any():
        pole = poles[np.argmax(poles.real)]
        return f"it has an unstable pole at {pole:.6g}", abs(pole.imag)
    if np.linalg.cond(V) > 1 / _RELATIVE**0.8:
        return _MULTIPLE, float(np.abs(poles.imag).min())
    inputs, outputs = np.linalg.solve(V, B), C @ V
    for pole, near in zip(poles, tolerance, strict=True):
        same = np.abs(poles - pole) <= 100 * near
        noise = 1e-3 * _RELATIVE * spectral_norm(outputs) * spectral_norm(inputs)
        if not _is_semidefinite(outputs[:, same] @ inputs[same], noise):
            return _INDEFINITE, abs(pole.imag)
    return None


def _flaw_at_origin(N: Array, B: Array, C: Array, scale: float, size: float) -> str | None:
    """Of C B/s + C N B/s² + …, only a semidefinite first term may stand above rounding."""
    noise = _RELATIVE * (1e-3 * spectral_norm(C) * spectral_norm(B) + scale * size)
    step, X = N / (max(spectral_norm(N), scale) or 1.0), B
    for _ in N:
        if spectral_norm(C @ (X := step @ X)) > 1e3 * noise:
            return _MULTIPLE
    return None if _is_semidefinite(C @ B, noise) else _INDEFINITE


def growth_flaw(coefficients: list[Array], discrete: bool) -> tuple[str, float] | None:
    """Why the coefficients M₁, M₂, … of the polynomial part are not passive, if they are not."""
    if len(coefficients) > 1 - discrete:
        return "it is not causal" if discrete else "its response grows faster than ω", np.inf
    if coefficients and not _is_semidefinite(coefficients[0], 0.0):
        return "the part that grows like ω is not symmetric and semidefinite", np.inf
    return None


def _is_semidefinite(R: Array, noise: float) -> bool:
    tolerance = _RELATIVE * spectral_norm(R) + noise
    return bool(spectral_norm(R - R.conj().T) <= tolerance and la.eigvalsh(R)[0] >= -tolerance)


def to_half_plane(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The bilinear transform s = (z − 1)/(z + 1) of a discrete-time model."""
    inverse = np.linalg.inv(np.eye(len(A)) + A)
    return inverse @ (A - np.eye(len(A))), 2 * inverse @ B, C @ inverse, D - C @ inverse @ B
