"""Preconditioned conjugate gradients, and what their Lanczos matrix says of the preconditioner."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.rows import Rows, rows_of
from sparsemor.errors import NumericalError

Action = Callable[[Array], Array]

# Tuned on distorted meshes: the most steps, and how often the Lanczos matrix is looked at.
MOST_STEPS, _CHECKED_EVERY = 500, 10
_GAIN = 2.5  # tuned on the steel block: the factor by which a step lowers the residual
_PROBE = 40  # tuned: the steps that look for a direction of negative energy
#: The probability with which `eigenvalue_range` may start too high.
FAILURE_PROBABILITY = 1e-3


class PoorPreconditioner(NumericalError):
    """Conjugate gradients converge too slowly, or show that the matrix is not definite."""


def _steps(
    times: Action, inverse: Action, rhs: Array, rows: Rows | None, enough: float = 0.0
) -> Iterator[tuple[float, Array, float]]:
    """Each step's length and direction, and the squared norm in P⁻¹ of the residual after it.

    The first item is the start, with a length of zero. The step that follows a fall of the norm by
    the factor `enough` is the last. It applies no P⁻¹, and gives its norm as zero.
    """
    dot, residual, direction = (rows or rows_of(rhs)).dot, rhs.copy(), inverse(rhs)
    yield 0.0, direction, (square := dot(residual, direction))
    last = enough**2 * square
    while square > 0:
        if not (energy := dot(direction, image := times(direction))) > 0:
            raise PoorPreconditioner("Conjugate gradients show that the stiffness is not definite.")
        residual -= (length := square / energy) * image
        if square <= last:
            yield length, direction, 0.0
            return
        before, square = square, dot(residual, smoothed := inverse(residual))
        yield length, direction, abs(square)
        direction = smoothed + square / before * direction


def solve(
    times: Action,
    inverse: Action,
    rhs: Array,
    tolerance: float,
    scale: float = 0,
    rows: Rows | None = None,
) -> Array:
    """Stops when the norm in P⁻¹ of the residual is this fraction of `scale`.

    With no scale, that is its norm at the start, and the last step is not tested.
    """
    solution, enough = np.zeros(len(rhs)), 0.0 if scale else _GAIN * tolerance
    for count, (length, direction, square) in enumerate(_steps(times, inverse, rhs, rows, enough)):
        solution += length * direction
        scale = scale or np.sqrt(abs(square))
        if square <= (tolerance * scale) ** 2:
            break
        if count == MOST_STEPS:
            raise PoorPreconditioner(
                f"Multigrid has lowered a residual only to {np.sqrt(square) / scale:.0e} in "
                f"{count} steps."
            )
    return solution


def finds_negative_curvature(times: Action, inverse: Action, start: Array, rows: Rows) -> bool:
    """Whether some steps meet a direction of negative energy."""
    try:
        steps = _steps(times, inverse, start, rows)
        first = next(steps)[2]
        for _, _, square in islice(steps, _PROBE):
            if square <= EPS * first:
                break
    except PoorPreconditioner:
        return True
    return False


def eigenvalue_range(
    times: Action, inverse: Action, start: Array, rows: Rows | None = None, steps: int = MOST_STEPS
) -> tuple[float, float]:
    """Half the least Ritz value of P⁻¹K, and the largest, once the first is likely a lower bound.

    After k Lanczos steps from a random start, the largest eigenvalue of a semidefinite matrix is
    missed by a fraction ε with a probability of at most 1.648 √n exp(−√ε (2k − 1)); see Kuczyński
    and Woźniakowski, "Estimating the largest eigenvalue by the power and Lanczos algorithms with a
    random start". Here that matrix is λ_max I − P⁻¹K.
    """
    lengths, squares, size = [], [], (rows or rows_of(start)).size
    for count, (length, _, square) in enumerate(
        islice(_steps(times, inverse, start, rows), steps + 1)
    ):
        lengths.append(length)
        squares.append(square)
        is_exhausted = square <= EPS * squares[0]  # no eigenvector is left in the residual
        if not count or (count % _CHECKED_EVERY and not is_exhausted):
            continue
        ratios, pivots = np.divide(squares[1:-1], squares[:-2]), 1 / np.array(lengths[1:])
        diagonal = pivots + np.append(0, ratios * pivots[:-1])
        ritz = la.eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) * pivots[:-1])
        exponent = np.sqrt(max(ritz[0], 0) / 2 / ritz[-1]) * (2 * count - 1)
        if is_exhausted or 1.648 * np.sqrt(size) * np.exp(-exponent) <= FAILURE_PROBABILITY:
            return float(ritz[0] / 2), float(ritz[-1])
    raise PoorPreconditioner(
        f"Multigrid is a poor preconditioner for this model: {steps} Lanczos steps do not "
        "bound its least eigenvalue. The model may be thin, nearly incompressible, free or "
        "unstable."
    )


def chebyshev(times: Action, inverse: Action, low: float, high: float, degree: int) -> Action:
    """So many Chebyshev steps from zero, for eigenvalues of P⁻¹K in this range.

    Unlike conjugate gradients they are a linear and symmetric map, and at an odd degree a definite
    one.
    """
    centre, radius = (high + low) / 2, (high - low) / 2

    def action(residual: Array) -> Array:
        solution = step = inverse(residual) / centre
        ratio = radius / centre
        for _ in range(degree - 1):
            residual = residual - times(step)
            before, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step = ratio * (before * step + 2 / radius * inverse(residual))
            solution = solution + step
        return solution

    return action
