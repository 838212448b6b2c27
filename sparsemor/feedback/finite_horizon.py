"""The differential Riccati equation, projected on a rational Krylov space."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, frobenius, random_block
from sparsemor._util.summaries import Summarised
from sparsemor._util.validation import real_matrix
from sparsemor.equations.riccati.differential import (
    amplified_rounding,
    largest_norm,
    solution_after,
)
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.errors import ConvergenceError, InputError, NumericalError, SingularMatrixError, warn
from sparsemor.solvers.base import Factor

# Tuned on heat flow and convection: the ratio of two shifts, the most shifts, the solves with each
# between two tests of the gain, and the most columns.
_RATIO, _MOST_SHIFTS, _REPEATS, _MOST_COLUMNS = 100.0, 4, 3, 800
_DEPENDENT = 1e-10  # tuned: a solution with a smaller new part adds nothing to the basis
_CLEAR = 1e-3  # tuned: a shift that is nearer to a pole than this fraction sees that pole alone
_TRIES = 6  # tuned: so many points are tried for each shift
_FRACTIONS = (1.0, 1 / 8, 1 / 64, 1 / 512)  # tuned: the times left at which the gain is tested
_BALANCING_GAIN = 10.0  # tuned: a balancing that shrinks A by less than this factor is undone
# Tuned: a gain gets a warning above the first relative rounding error, and is refused above the
# second.
_UNCERTAIN, _USABLE = 1e-6, 1e-2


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
    equation: RiccatiEquation, final: Array, horizon: float, tol: float, similarity: Array
) -> tuple[Array, SmallRiccati, Array, float]:
    """The basis V, the small equation and its Y(0), and the last change of the gain.

    X(0) is E⁻¹·final·finalᵀ·E⁻ᵀ, and `similarity` is `Design.similarity`. The change is the larger
    of those in the coordinates of the basis and in the user's.
    """
    pencil, domain = equation.pencil, equation.domain
    scales = _inner_product_scales(equation, similarity)
    to_user = _user_scales(equation) / scales
    V, EV, AV = np.zeros((3, pencil.size, 0))  # EV and AV hold scales·E V and scales·A V
    loads, scaled_loads = np.hstack([equation.B, final]), (scales * equation.B, scales * final)
    factors, gains = _factors(equation, horizon) if loads.any() else [], None
    times = [horizon * fraction for fraction in _FRACTIONS]
    while True:
        blocks = [(V, EV)]
        for factor in factors * _REPEATS:
            if loads.size:
                blocks.append(_new_columns(equation, scales, blocks, factor.solve(loads)))
                loads = blocks[-1][1] / scales
        known, (V, EV) = V.shape[1], (np.hstack(side) for side in zip(*blocks, strict=True))
        AV = np.hstack([AV, scales * pencil.apply_A(V[:, known:])])
        # Galerkin's condition keeps a dissipative model stable. Otherwise the residual is least.
        mass = (W := scales * V).T @ EV
        is_definite = np.allclose(mass, mass.T) and (la.eigvalsh(mass) > 0).all()
        A, B, root = (
            la.solve(mass, W.T @ X) if is_definite else EV.T @ X for X in (AV, *scaled_loads)
        )
        small = SmallRiccati(A, B, V.T @ equation.H, equation.F, domain)
        Y = np.array([solution_after(small, root @ root.T, time) for time in times])
        new = Y @ small.H
        old = 0 * new if gains is None else np.pad(gains, [(0, 0), (0, len(A) - known), (0, 0)])
        gain_size = largest_norm(to_user * (EV @ new))
        change = max(
            largest_norm(new - old) / (largest_norm(new) or 1.0),
            largest_norm(to_user * (EV @ (new - old))) / (gain_size or 1.0),
        )
        if (change <= tol and new.any()) or not (loads.size and factors):
            break
        if len(A) > _MOST_COLUMNS:
            raise ConvergenceError(
                f"With {len(A)} columns, the gain still changes by {change:.1e}. Raise tol, give "
                "a shorter horizon, or reduce the model first."
            )
        gains = new
    invariance_error = range_error = 0.0
    if not loads.size:  # after a breakdown, the basis should be invariant and span B and `final`
        invariance_error = largest_norm((AV - EV @ A) @ Y) / (largest_norm(AV @ Y) or 1.0)
        pairs = zip(scaled_loads, (B, root), strict=True)
        range_error = max(frobenius(X - EV @ own) / (frobenius(X) or 1.0) for X, own in pairs)
    solution_error = max(invariance_error, EPS) * largest_norm(Y)
    gain_error = _gain_error(equation, scales, solution_error, gain_size, horizon)
    _check_rounding(max(gain_error, range_error, amplified_rounding(small, root, horizon)), tol)
    return V, small, root @ root.T, (change if loads.size else 0.0)


def _user_scales(equation: RiccatiEquation) -> Array:
    """The row scales that lead from the equation to the user's coordinates, as a column."""
    given = equation.scalings[-1]
    return np.ones((equation.pencil.size, 1)) if given is None else given


def _gain_error(
    equation: RiccatiEquation, scales: Array, error: float, gain_size: float, horizon: float
) -> float:
    """The relative error of the gain, in the user's coordinates, for this absolute error in Y.

    A gain below 1/(T‖H‖) hardly changes the state within the horizon T, so the error is relative
    to that size at least.
    """
    user_scales, step = _user_scales(equation), equation.domain.dt or 1.0
    error *= frobenius(equation.H / scales) * (user_scales / scales).max(initial=0)
    negligible = step / (horizon * frobenius(equation.H / user_scales) or np.inf)
    return float(error / (max(gain_size, negligible) or np.inf))


def _inner_product_scales(equation: RiccatiEquation, similarity: Array) -> Array:
    """The diagonal S for which the columns of S E V are made orthonormal, as a column.

    Balancing spreads the states of a convection-dominated model over many decades, and does not
    lower ‖A‖/‖E‖. So S undoes the balancing, or else all row scaling, unless that raises ‖A‖/‖E‖
    much. The ratio is estimated with one random vector.
    """
    pencil = equation.pencil

    def rate(scales: Array) -> float:
        x = pencil.project_right(random_block(pencil.size, 1) / scales)
        return frobenius(scales * pencil.apply_A(x)) / (frobenius(scales * pencil.apply_E(x)) or 1)

    ones = np.ones_like(similarity)
    limit = _BALANCING_GAIN * rate(ones)
    return next((X for X in (similarity, _user_scales(equation)) if rate(X) <= limit), ones)


def _check_rounding(error: float, tol: float) -> None:
    """Warns of this relative error in the gain, or refuses the gain."""
    text = (
        f"Rounding changes the gain by about {min(error, 1):.0e} of its size. If the inputs hardly "
        "reach an unstable pole, or the cost hardly sees it, give a shorter horizon, or add an "
        "input or a weight for it. Otherwise give the states units that are more alike."
    )
    if error > max(tol, _USABLE):
        raise NumericalError(text)
    if error > max(tol, _UNCERTAIN):
        warn(text)


def _new_columns(
    equation: RiccatiEquation, scales: Array, blocks: list[tuple[Array, Array]], X: Array
) -> tuple[Array, Array]:
    pencil = equation.pencil
    for least in _DEPENDENT, 0.1:
        image = scales * pencil.apply_E(X := pencil.project_right(X))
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
        for tries_left in range(_TRIES - 1, -1, -1):
            point = np.exp(min(rate, 3 / domain.dt) * domain.dt) if domain.dt else rate
            with suppress(SingularMatrixError):
                found, x = pencil.factor(-point), start
                for _ in range(2):
                    load = pencil.apply_E(x)
                    x = found.solve(load / (frobenius(load) or 1.0))
                distance = 1 / (frobenius(pencil.apply_E(x)) or 1.0)
                if distance > _CLEAR * (point - domain.discrete) or not tries_left:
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
