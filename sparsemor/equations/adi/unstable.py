"""Where an ADI iteration meets poles that are not stable: at its start, and in its residual."""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.equations.adi.iteration import AdiIteration
from sparsemor.errors import NumericalError, SingularMatrixError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.solvers.base import Factor
from sparsemor.spectrum import poles
from sparsemor.spectrum.origin import without_hidden_poles

# Tuned: a slowest pole below this fraction of A's size may be a pole at the origin, and is looked
# into.
_NEAR_ORIGIN = 1e-7
# Tuned: a Ritz value is looked into if it is about this accurate and has less damping than this.
_SETTLED, _UNDAMPED = 1e-3, 1e-6
# Tuned: strong convection gives such values without end. After so many, the residual must stall
# too.
_FALSE_ALARMS = 1


def clear_the_origin(pencil: Pencil, problem: Problem, B: Array) -> tuple[Pencil, Factor, float]:
    """The pencil without poles at s = 0, its factor there, and about its smallest |pole|."""
    domain, origin = problem.domain, problem.domain.from_half_plane(0.0)
    with problem.manager.first_attempts():
        found, scale, is_clear = _at_origin(pencil, domain)
    if not is_clear and pencil.deflation is None and not problem.is_mechanical:
        pencil = without_hidden_poles(pencil, domain, B, problem.C) or pencil
    if found is not None and found[0] is not pencil and pencil.redundant and not origin:
        problem.pencil.keep(0.0, found[1])  # the proof for a semidefinite model takes it
    if found is None or found[0] is not pencil:
        found, scale, is_clear = _at_origin(pencil, domain)
    while not is_clear:
        # Far enough from the origin to be regular, near enough to tell its poles from others.
        most_slow = problem.most_slow_poles if pencil.deflation is None else 0
        tries = (
            poles.deflate_near(pencil, domain, origin, step * scale, most_slow)
            for step in (1e-6, 1e-9)
        )
        if (deflated := next(filter(None, tries), None)) is None:
            break
        found, scale, is_clear = _at_origin(pencil := deflated, domain)
    if found is None:
        raise NumericalError(
            f"The matrix at {origin:g} is singular, but no pole could be set apart there. Use "
            "gramians='dense' if the model has a few thousand states at most."
        )
    return found


def _at_origin(
    pencil: Pencil, domain: Domain
) -> tuple[tuple[Pencil, Factor, float] | None, float, bool]:
    """The answer unless A is singular; the size of A against E; and whether no pole is near."""
    working = continuous(pencil, domain)
    try:
        factor = working.factor(0.0)
        if pencil.finite_size == 0:
            return (pencil, factor, 0.0), 0.0, True
        rates, scale = poles.slowest_rates(working, factor)
    except SingularMatrixError:
        return None, poles.slowest_rates(working, None)[1], False
    is_clear = min(rates) > _NEAR_ORIGIN * scale or pencil.origin_shift is not None
    return (pencil, factor, float(np.sqrt(rates).prod())), scale, is_clear


def without_poles_near(pencil: Pencil, domain: Domain, value: complex) -> Pencil | None:
    """None if the pencil has no unstable pole near this point of the half-plane."""
    centre = domain.from_half_plane(complex(value))
    return poles.deflate_near(pencil, domain, centre, _SETTLED * min(abs(centre), abs(value)))


def suspects(adi: AdiIteration, cleared: list[complex]) -> list[complex]:
    """Every step amplifies an unstable mode, so the Ritz values soon point at it."""
    found: list[complex] = []
    falling = len(adi.residuals) > 1 and adi.residuals[-1] < 0.98 * adi.residuals[-2]
    if falling and len(cleared) >= _FALSE_ALARMS:
        return found
    for modes in (side.modes for side in adi.sides):
        values, sizes = modes.values, np.abs(modes.values)
        settled = (not adi.residuals[-1] < 1e12) | (modes.residuals < _SETTLED * sizes)
        weighty = modes.weights > 1e-3 * modes.weights.sum()
        for value in values[settled & weighty & (values.real > -_UNDAMPED * sizes)]:
            known = any(abs(value - seen) < _SETTLED * abs(value) for seen in cleared + found)
            found += [complex(value)] * int(value.imag >= 0 and not known)
    return found
