"""The differential Riccati equation, projected on a rational Krylov space.

In the time τ that is left, the small equation maps Y(0) to Y(τ) = Q + Φ Y(0) (I + G Y(0))⁻¹Φᵀ. Two
such maps compose to a third, so a step that is short enough for the exponential of the Hamiltonian
matrix is doubled up to τ. See Anderson, "Second-order convergent algorithms for the steady-state
Riccati equation".
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor._util.summaries import Summarised
from sparsemor._util.validation import real_matrix
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.errors import ConvergenceError, InputError, SingularMatrixError
from sparsemor.solvers.base import Factor

# Tuned on heat flow and convection: the ratio of two shifts, the most shifts, the solves with each
# between two tests of the gain, and the most columns.
_RATIO, _MOST_SHIFTS, _REPEATS, _MOST_COLUMNS = 100.0, 4, 3, 800
_DEPENDENT = 1e-10  # tuned: a solution with a smaller new part adds nothing to the basis
_CLEAR = 1e-3  # tuned: a shift that is nearer to a pole than this fraction sees that pole alone
_FRACTIONS = (1.0, 1 / 8, 1 / 64, 1 / 512)  # tuned: the times left at which the gain is tested

Map = tuple[Array, Array, Array]


def _then(first: Map, second: Map) -> Map:
    (Phi1, G1, Q1), (Phi2, G2, Q2) = first, second
    carried, weight = np.hsplit(
        np.linalg.solve(np.eye(len(Q1)) + Q1 @ G2, np.hstack([Phi1, Q1])), 2
    )
    return Phi2 @ carried, G1 + Phi1.T @ G2 @ carried, Q2 + Phi2 @ weight @ Phi2.T


def solution_after(small: SmallRiccati, start: Array, time: float) -> Array:
    """Y, after this time or in discrete time after the steps that it holds."""
    cross, size = small.B @ small.F, len(small.A)
    A, G = small.A - cross @ small.H.T, small.H @ small.H.T
    Q = small.B @ small.B.T - cross @ cross.T
    if small.domain.dt is not None:
        step, count = (A, G, Q), int(np.ceil(time / small.domain.dt - 1e-9))
    else:
        unit = np.sqrt((frobenius(Q) or 1.0) / (frobenius(G) or 1.0))
        hamiltonian = time * np.block([[-A.T, unit * G], [Q / unit, A]])
        count = 2 ** max(int(np.frexp(np.abs(hamiltonian).sum(axis=0).max(initial=0))[1]), 0)
        M = la.expm(hamiltonian / count)
        inverse = np.linalg.inv(M[:size, :size])
        step = inverse.T, inverse @ M[:size, size:] / unit, unit * M[size:, :size] @ inverse
    whole = np.zeros((size, size)), np.zeros((size, size)), start
    while count:
        whole = _then(whole, step) if count % 2 else whole
        step = _then(step, step) if (count := count // 2) else step
    return (whole[2] + whole[2].T) / 2


@dataclass(frozen=True, eq=False, repr=False)
class FiniteRegulator(Summarised):
    """What `lqr` returns for a horizon.

    Attributes
    ----------
    horizon
        The final time T.
    change
        How much the last extension of the basis changed the gain, relative to its largest size.
    report
        Structure, counts and times. It is not stored in a file.
    """

    horizon: float
    change: float
    report: dict[str, Any]
    _small: SmallRiccati = field(kw_only=True)
    _final: Array = field(kw_only=True)
    #: Kᵀ = (basis·Y H + offset)·innovation⁻¹·normaliser
    _basis: Array = field(kw_only=True)
    _offset: Array = field(kw_only=True)
    _normaliser: Array = field(kw_only=True)

    def K(self, time: Any) -> Array:
        """The m×n gain of the feedback u(t) = −K(t) x(t).

        Parameters
        ----------
        time
            From 0 to the horizon; in discrete time, to one step before it, and held over each
            step. For several times, there is one gain for each.

        Returns
        -------
        ndarray
            The gain.
        """
        if np.ndim(time):
            return np.array([self.K(one) for one in time])
        last = self.horizon - (self._small.domain.dt or 0.0)
        if not 0 <= (time := real_matrix("time", time).item()) <= last + 1e-12 * self.horizon:
            raise InputError(f"The gain is defined from time 0 to {last:g}, and not at {time:g}.")
        Y = solution_after(self._small, self._final, max(last - time, 0.0))
        load = self._basis @ (Y @ self._small.H) + self._offset
        return np.asarray(load @ la.solve(self._small.innovation(Y), self._normaliser)).T

    def _rows(self) -> dict[str, str]:
        n, m = self._offset.shape
        return {
            "gain K(t)": f"{m:,} × {n:,}, up to t = {self.horizon:g}",
            "basis": f"{self._basis.shape[1]} columns; the last changed K by {self.change:.1e}",
        }


def project(
    equation: RiccatiEquation, final: Array, horizon: float, tol: float
) -> tuple[Array, SmallRiccati, Array, float]:
    """The basis V, the small equation and its Y(0), and the last change of the gain.

    X(0) is E⁻¹·final·finalᵀ·E⁻ᵀ. E V has orthonormal columns.
    """
    pencil, domain = equation.pencil, equation.domain
    V, EV, AV = np.zeros((3, pencil.size, 0))
    loads = np.hstack([equation.B, final])
    factors, gains = _factors(equation, horizon) if loads.any() else [], None
    times = [horizon * fraction for fraction in _FRACTIONS]
    while True:
        blocks = [(V, EV)]
        for factor in factors * _REPEATS:
            if loads.size:
                blocks.append(_new_columns(equation, blocks, factor.solve(loads)))
                loads = blocks[-1][1]
        known, (V, EV) = V.shape[1], (np.hstack(side) for side in zip(*blocks, strict=True))
        AV = np.hstack([AV, pencil.apply_A(V[:, known:])])
        # Galerkin's condition keeps a dissipative model stable. Otherwise the residual is least.
        mass = V.T @ EV
        is_definite = np.allclose(mass, mass.T) and (la.eigvalsh(mass) > 0).all()
        A, B, root = (
            la.solve(mass, V.T @ X) if is_definite else EV.T @ X for X in (AV, equation.B, final)
        )
        small = SmallRiccati(A, B, V.T @ equation.H, equation.F, domain)
        new = np.array([solution_after(small, root @ root.T, time) @ small.H for time in times])
        if not np.isfinite(new).all():
            raise ConvergenceError("The cost grows beyond double precision within the horizon.")
        old = 0 * new if gains is None else np.pad(gains, [(0, 0), (0, len(A) - known), (0, 0)])
        change = la.norm(new - old, axis=(1, 2)).max() / (la.norm(new, axis=(1, 2)).max() or 1.0)
        if (change <= tol and new.any()) or not (loads.size and factors):
            return V, small, root @ root.T, float(change * bool(loads.size))
        if len(A) > _MOST_COLUMNS:
            raise ConvergenceError(
                f"With {len(A)} columns, the gain still changes by {change:.1e}. Raise tol, give "
                "a shorter horizon, or reduce the model first."
            )
        gains = new


def _new_columns(
    equation: RiccatiEquation, blocks: list[tuple[Array, Array]], X: Array
) -> tuple[Array, Array]:
    pencil = equation.pencil
    for least in _DEPENDENT, 0.1:
        image = pencil.apply_E(X := pencil.project_right(X))
        norms = la.norm(image, axis=0) + 1e-300
        X, image = X / norms, image / norms
        for V, EV in blocks:
            overlap = EV.T @ image
            X, image = X - V @ overlap, image - EV @ overlap
        U, values, Vt = la.svd(image, full_matrices=False)
        X, image = X @ (Vt[values > least].T / values[values > least]), U[:, values > least]
        if not X.size:
            break
    return X, image


def _factors(equation: RiccatiEquation, horizon: float) -> list[Factor]:
    """At real points from 2/T, and then from the slowest pole to the fastest one."""
    pencil, domain = equation.pencil, equation.domain

    def factor(rate: float) -> tuple[Factor, float]:
        """Clear of any pole at this rate, and the distance to the nearest pole."""
        for is_last in False, False, True:
            point = np.exp(min(rate, 3 / domain.dt) * domain.dt) if domain.dt else rate
            with suppress(SingularMatrixError):
                found, x = pencil.factor(-point), start
                for _ in range(2):
                    load = pencil.apply_E(x)
                    x = found.solve(load / (frobenius(load) or 1.0))
                distance = 1 / (frobenius(pencil.apply_E(x)) or 1.0)
                if distance > _CLEAR * (point - domain.discrete) or is_last:
                    return found, distance / (domain.dt or 1.0)
            rate = 0.73 * min(rate, 3 / (domain.dt or 1e-300))
        raise SingularMatrixError("The pencil is singular at every shift that was tried.")

    start = pencil.project_right(random_block(pencil.size, 1))
    fastest = frobenius(pencil.apply_A(start)) / (frobenius(pencil.apply_E(start)) or 1.0)
    first, slowest = factor(2 / horizon)
    slowest = max(slowest, 2 / horizon)
    ratio = max((10 / domain.dt if domain.dt else fastest) / slowest, 1.0)
    count = min(int(np.ceil(np.log(ratio) / np.log(_RATIO))), _MOST_SHIFTS - 1)
    return [first, *(factor(slowest * ratio ** ((k + 1) / (count + 0.5)))[0] for k in range(count))]
