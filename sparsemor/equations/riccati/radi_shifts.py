"""The shifts of RADI, and the number of steps with each.

A symmetric pencil starts with a sweep over its real spectrum. Otherwise, and after that, the
equation is projected on the latest columns. The poles of that small closed loop are the residual
Hamiltonian shifts of Benner, Bujanović, Kürschner and Saak.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.equations.adi.ritz import Modes
from sparsemor.equations.adi.shifts.adaptive import AdaptiveShifts
from sparsemor.equations.adi.shifts.base import ResidualSpectrum, damping
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.equations.riccati.small import SmallRiccati
from sparsemor.errors import NumericalError
from sparsemor.pencils.wrappers.closed_loop import ClosedLoopPencil
from sparsemor.solvers.runtime.products import product

# Tuned: the Gram matrix squares the condition number; directions below this eigenvalue are noise.
_GRAM_CUTOFF = 1e-13
_FIRST_STEPS = 4  # tuned: enough for the first Ritz values
_STEP_WORK = 1.5  # tuned on the rail: a step in units of its solves

#: A shift, and the number of steps with it.
Round = tuple[complex, int]


def first_rounds(equation: RiccatiEquation, tol: float, rate: float) -> list[Round]:
    """For real poles, evenly spaced shifts from the slowest to the fastest, at the least cost."""
    pencil, pair = equation.pencil, equation.pencil.sparse_pair()
    if equation.domain.discrete or pair is None or not pencil.self_adjoint:
        return [(_off_infinity(complex(-3 * rate), equation.domain), _FIRST_STEPS)]
    mass, loss = (np.abs(M.diagonal()) for M in pair)
    low, high = rate / 2, max((loss[mass > 0] / mass[mass > 0]).max() / 3, 5 * rate)
    plans = []
    for count in range(2, int(np.log(high / low)) + 3):
        shifts = -np.geomspace(low, high, count)
        worst = damping(shifts, -np.geomspace(low, high, 8 * count)).prod(axis=0).max()
        steps = max(1, round(np.log(tol) / 2 / np.log(worst)))
        plans.append((count * (_factor_cost(equation) + steps), shifts, steps))
    _, shifts, steps = min(plans, key=lambda plan: plan[0])
    return [(complex(float(f"{shift:.1e}")), steps) for shift in shifts]


def _factor_cost(equation: RiccatiEquation) -> float:
    """In steps. A factorisation also solves with H, and a step also works on its columns."""
    solves = equation.pencil.factor_cost() + equation.H.shape[1]
    return solves / (_STEP_WORK * equation.B.shape[1])


def adaptive_round(
    equation: RiccatiEquation,
    poles: Array,
    weights: Array,
    target: float,
    used: list[complex],
    current: complex | None,
) -> Round:
    """The round that best lowers these weights, which are to add up to `target` at most.

    A Ritz value may be a mean of poles to both sides of it. So no weight is taken to be above what
    the shifts that were `used` leave of a pole there, and the sum is restored afterwards.
    """
    modes = Modes(poles, weights, 0 * weights)
    left = np.minimum(weights, remaining(used, modes.stable_values)) + 1e-200
    spectrum = ResidualSpectrum(
        modes=[replace(modes, weights=left * (weights.sum() / left.sum()))],
        target=target,
        current=current,
        factor_cost=_factor_cost(equation),
        real_spectrum=False,
        rounds=len(used),
    )
    shift, steps = AdaptiveShifts().next(spectrum)
    return _off_infinity(shift, equation.domain), steps


def remaining(used: list[complex], poles: Array) -> Array:
    """The squared amplitude that steps with these shifts leave of each pole."""
    return np.asarray(damping(np.array(used), poles).prod(axis=0) ** 2)


def _off_infinity(shift: complex, domain: Domain) -> complex:
    """In discrete time the shift −1 stands for z = ∞, at which a singular E cannot be factored."""
    return complex(-1.05) if domain.discrete and abs(shift + 1) < 0.02 else shift


def residual_modes(
    loop: ClosedLoopPencil, domain: Domain, V: Array, W: Array, H: Array
) -> tuple[Array, Array, Array]:
    """Poles in the half-plane, with weights that add up to one; and the response near each.

    That response is ‖Hᵀ(sE − A + L Hᵀ)⁻¹W‖², the relative error in Kalman's identity.
    """
    U = loop.apply_E(V)
    gram = product(U.T, U)
    norms = np.sqrt(gram.diagonal()) + 1e-300
    values, vectors = la.eigh(gram / norms / norms[:, None])
    kept = values > _GRAM_CUTOFF * values[-1]
    Q = vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]  # U Q is orthonormal
    A, B = Q.T @ product(U.T, loop.apply_A(V)) @ Q, Q.T @ product(U.T, W)
    seen = Q.T @ product(V.T, H)
    small = SmallRiccati(A, B, seen, np.zeros((B.shape[1], seen.shape[1])), domain)
    try:
        A = small.closed_loop(small.solution(refined=False))
    except NumericalError:  # the poles of the present closed loop serve nearly as well
        A = small.A
    poles, X = la.eig(A)
    loads = la.lstsq(X, B)[0]
    weights = np.linalg.norm(loads, axis=1) ** 2 + 1e-300
    with np.errstate(all="ignore"):
        mapped = np.nan_to_num(domain.to_half_plane(poles), nan=-1e16, posinf=1e16, neginf=-1e16)
        mapped = np.where(mapped == 0, -1e-16 * np.abs(mapped).max() - 1e-300, mapped)
        points = domain.from_half_plane(1j * mapped.imag + 1e-2 * np.abs(mapped.real))
        residues = np.linalg.norm(X.T @ seen, axis=1) ** 2 * weights / np.abs(points - poles) ** 2
        responses = (seen.T @ X) @ (loads / (points[:, None] - poles)[:, :, None])
    peaks = np.fmin(residues, largest_singular_values(responses) ** 2)
    return mapped, weights / weights.sum(), np.nan_to_num(peaks, posinf=1e30)
