"""Where an ADI iteration meets poles that are not stable: at its start, and in its residual."""

import numpy as np

from sparsemor.domain import Domain
from sparsemor.equations import poles
from sparsemor.equations.adi.iteration import AdiIteration
from sparsemor.errors import SingularMatrixError, UnstableError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.cayley import continuous
from sparsemor.solvers.base import Factor

# A slowest pole below this share of A's size may be a pole at the origin, and is looked into.
_NEAR_ORIGIN = 1e-7
# A Ritz value is looked into if it is about this accurate and has less damping than this.
_SETTLED, _UNDAMPED = 1e-3, 1e-6


def clear_the_origin(pencil: Pencil, domain: Domain) -> tuple[Pencil, Factor, float]:
    """The pencil without poles at s = 0, its factor there, and about its smallest |pole|."""
    origin = domain.from_half_plane(0.0)
    while True:
        working, found = continuous(pencil, domain), None
        try:
            factor = working.factor(0.0)
            if pencil.finite_size == 0:
                return pencil, factor, 0.0
            rates, scale = poles.slowest_rates(working, factor)
            found = pencil, factor, float(np.sqrt(rates).prod())
            if min(rates) > _NEAR_ORIGIN * scale:
                return found
        except SingularMatrixError:
            scale = poles.slowest_rates(working, None)[1]
        # Far enough from the origin to be regular, near enough to tell its poles from others.
        tries = (poles.deflate_near(pencil, domain, origin, step * scale) for step in (1e-6, 1e-9))
        if (deflated := next(filter(None, tries), None)) is None:
            if found is None:
                raise UnstableError(
                    f"The model has a pole at {origin:g} that could not be set apart from the "
                    "others. Use gramians='dense' if it has a few thousand states at most."
                )
            return found
        pencil = deflated


def without_poles_near(pencil: Pencil, domain: Domain, value: complex) -> Pencil | None:
    """None if the pencil has no unstable pole near this point of the half-plane."""
    centre = domain.from_half_plane(complex(value))
    return poles.deflate_near(pencil, domain, centre, _SETTLED * min(abs(centre), abs(value)))


def suspects(adi: AdiIteration, cleared: list[complex]) -> list[complex]:
    """Every step amplifies an unstable mode, so the Ritz values soon point at it."""
    found: list[complex] = []
    for modes in (side.modes for side in adi.sides):
        values, sizes = modes.values, np.abs(modes.values)
        settled = (not adi.residuals[-1] < 1e12) | (modes.residuals < _SETTLED * sizes)
        weighty = modes.weights > 1e-3 * modes.weights.sum()
        for value in values[settled & weighty & (values.real > -_UNDAMPED * sizes)]:
            known = any(abs(value - seen) < _SETTLED * abs(value) for seen in cleared + found)
            found += [complex(value)] * int(value.imag >= 0 and not known)
    return found
