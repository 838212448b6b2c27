"""A least-squares fit of Σ cⱼbⱼᵀ/(s − λⱼ) + D to values on the imaginary axis, with stable poles.

The outputs cⱼ and D enter linearly, and are eliminated (Golub and Pereyra's variable projection,
with Kaufman's Jacobian). The poles and the input directions bⱼ are improved by the
Levenberg–Marquardt method. A step multiplies the real part of a pole, and so keeps it stable.
Nothing rests on the fit: its distance from the function is bounded afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor.statespace.standard import StandardModel

# Tuned on the wake: this ridge keeps the residues of clustered poles from cancelling to no purpose.
_RIDGE = 1e-10
# Tuned on the panel and the brake: the most steps, and the gain below which a step is the last.
_STEPS, _GAIN = 20, 0.97
# Tuned to the cost of the normal equations: the directions vary only up to so many unknowns.
_MOST_UNKNOWNS = 600
# Tuned on improper circuits: no pole is faster than this many times the top of the band.
_FASTEST = 1e5
# Tuned on insulated bodies: a pole outside the band gets at least this fraction of its distance
# from the band as its decay rate.
_OUTER_DAMPING = 1e-7


@dataclass(frozen=True)
class Samples:
    """`values` has one p×m matrix for each point, and each point has a weight.

    If `is_real`, the value at the conjugate of a point is the conjugate value.
    """

    points: Array
    values: Array
    weights: Array
    is_real: bool


@dataclass(frozen=True)
class _Fit:
    """The solution of the linear problem for these poles and directions, and what it leaves."""

    poles: Array
    directions: Array
    outputs: Array
    residual: Array
    Q: Array


def stable_fit(samples: Samples, poles: Array, B: Array, C: Array) -> StandardModel:
    """Starts from the model with these poles, rows of B and columns of C.

    Unstable poles are mirrored. For real samples each complex pole must be followed by its
    conjugate, and the model is then real.
    """
    if B.shape[1] > len(C):
        dual = stable_fit(replace(samples, values=samples.values.swapaxes(1, 2)), poles, C.T, B.T)
        return StandardModel(dual.A.T, dual.C.T, dual.B.T, dual.D.T)
    problem = _Problem(samples, poles)
    fit = problem.solved(problem.stabilised(poles), B / (la.norm(B, axis=1)[:, None] + 1e-300))
    damping = 1e-6
    for _ in range(_STEPS if len(poles) else 0):
        better, damping = problem.improved(fit, damping)
        fit, gain = better, frobenius(better.residual) / (frobenius(fit.residual) + 1e-300)
        if gain > _GAIN:
            break
    return _realisation(fit, problem.partners if samples.is_real else None)


class _Problem:
    def __init__(self, samples: Samples, poles: Array) -> None:
        points, values, weights = samples.points, samples.values, samples.weights
        self._frequencies, self._is_real = points.imag, samples.is_real
        self.partners = np.arange(len(poles))
        if samples.is_real:
            points, values = np.append(points, points.conj()), np.vstack([values, values.conj()])
            weights, first = np.tile(weights, 2), np.flatnonzero(poles.imag != 0)[::2]
            self.partners[first], self.partners[first + 1] = first + 1, first
        self._points, self._weights, self._m = points, weights[:, None, None], values.shape[2]
        self._targets = (self._weights * values).swapaxes(1, 2).reshape(-1, values.shape[1])

    def stabilised(self, poles: Array) -> Array:
        """Mirrors the unstable poles, and brings in those that are as good as infinite."""
        low, high = self._frequencies.min(), self._frequencies.max()
        fastest = _FASTEST * max(abs(low), abs(high))
        # Fast poles get limits that differ, so that they do not fall on each other.
        limits = fastest / 2.0 ** np.minimum(np.arange(len(poles)), self.partners) ** 0.5
        poles = poles * np.minimum(limits / (np.abs(poles) + 1e-300), 1.0)
        frequencies = np.abs(poles.imag) if self._is_real else poles.imag
        outside = np.abs(frequencies - frequencies.clip(low, high))
        rates = np.maximum(np.abs(poles.real), _OUTER_DAMPING * outside + 1e-14 * np.abs(poles))
        return np.asarray(-rates + 1j * poles.imag)

    def _columns(self, gains: Array, directions: Array) -> Array:
        """One row for each point and input, and one column for each of these terms."""
        return (self._weights * gains[:, None, :] * directions.T).reshape(-1, len(directions))

    def solved(self, poles: Array, directions: Array) -> _Fit:
        gains = np.hstack(
            [1 / (self._points[:, None] - poles), np.ones((len(self._points), self._m))]
        )
        design = self._columns(gains, np.vstack([directions, np.eye(self._m)]))
        norms = la.norm(design, axis=0) + 1e-300
        Q, R = la.qr(np.vstack([design / norms, _RIDGE * np.eye(len(norms))]), mode="economic")
        Q = Q[: len(design)]
        coefficients = Q.conj().T @ self._targets
        outputs = la.solve_triangular(R, coefficients) / norms[:, None]
        return _Fit(poles, directions, outputs, self._targets - Q @ coefficients, Q)

    def improved(self, fit: _Fit, damping: float) -> tuple[_Fit, float]:
        """The fit after one step, or the same one if no step gains; and the next damping."""
        r, m = fit.directions.shape
        varied = m if m > 1 and r * (m + 1) <= _MOST_UNKNOWNS else 0
        gains = 1 / (self._points[:, None] - fit.poles)
        units = np.repeat(np.eye(m)[:varied], r, axis=0)
        U = self._columns(
            np.hstack([gains**2, *[gains] * varied]), np.vstack([fit.directions, units])
        )
        U = U - fit.Q @ (fit.Q.conj().T @ U)
        outputs = np.tile(fit.outputs[:r], (1 + varied, 1))
        normal = (U.conj().T @ U) * (outputs.conj() @ outputs.T)
        gradient = ((U.conj().T @ fit.residual) * outputs.conj()).sum(axis=1)
        scales = 1 / np.sqrt(normal.diagonal().real + 1e-30 * normal.diagonal().real.max() + 1e-300)
        normal = scales[:, None] * normal * scales
        for _ in range(6):
            regular = normal + damping * np.eye(len(normal))
            step = (scales * np.linalg.solve(regular, scales * gradient)).reshape(-1, r)
            if self._is_real:
                step = (step + step[:, self.partners].conj()) / 2
            rates = fit.poles.real * np.exp((step[0].real / fit.poles.real).clip(-3, 3))
            poles = self.stabilised(rates + 1j * (fit.poles + step[0]).imag)
            candidate = self.solved(poles, fit.directions + (step[1:].T if varied else 0))
            if frobenius(candidate.residual) < frobenius(fit.residual):
                return candidate, max(damping / 30, 1e-13)
            damping *= 30
        return fit, damping


def _realisation(fit: _Fit, partners: Array | None) -> StandardModel:
    """The modal form, in which each state is as easy to reach as to observe."""
    r = len(fit.poles)
    C, D = fit.outputs[:r].T, fit.outputs[r:].T
    scales = np.sqrt((la.norm(C, axis=0) + 1e-300) / (la.norm(fit.directions, axis=1) + 1e-300))
    A, B, C = np.diag(fit.poles), scales[:, None] * fit.directions, C / scales
    if partners is None:
        return StandardModel(A, B, C, D)
    T = np.eye(r, dtype=complex)  # takes a pair of conjugate states to its real and imaginary part
    for k in np.flatnonzero(partners > np.arange(r)):
        T[k : k + 2, k : k + 2] = np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2)
    return StandardModel((T @ A @ T.conj().T).real, (T @ B).real, (C @ T.conj().T).real, D.real)
