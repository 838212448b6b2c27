"""Ritz values from both ends of the finite spectrum, for shifts that are fixed in advance."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor.linalg.arnoldi import arnoldi
from sparsemor.pencils.base import Pencil
from sparsemor.solvers.base import Factor

# Tuned: the Arnoldi steps at the slow and at the fast end of the spectrum.
_SLOW_STEPS, _FAST_STEPS = 20, 30
# Tuned: the shift for the fast end is this many times a typical pole.
_FAR_OUT = 100.0
_BREAKDOWN = 1e-5  # tuned: what is left of a vector below this is drift into the infinite part


def ritz_values(pencil: Pencil, static_factor: Factor) -> Array:
    """Stable Ritz values of the projected pencil and of its inverse.

    The slow end comes from A⁻¹E. For the fast end E has no inverse to offer, so (A − sE)⁻¹E takes
    its place, with s well beyond the poles.
    """
    x = pencil.project_right(random_block(pencil.size, 1))
    far = _FAR_OUT * frobenius(pencil.apply_A(x)) / frobenius(pencil.apply_E(x))
    far_factor = pencil.factor(-far)

    def slow(v: Array) -> Array:
        return pencil.project_right(static_factor.solve(pencil.apply_E(v)))

    def fast(v: Array) -> Array:  # eigenvalues λ/(λ − s)
        return pencil.project_right(far_factor.solve(pencil.apply_A(v)))

    inverse, ratio = _ritz(slow, x, _SLOW_STEPS), _ritz(fast, x, _FAST_STEPS)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.concatenate([1 / inverse, far * ratio / (ratio - 1)])
    values = values[np.isfinite(values) & (values.real != 0)]
    values = values[np.abs(values) < far]  # what lies beyond is drift into the infinite part
    return np.asarray(-np.abs(values.real) + 1j * values.imag)


def _ritz(operator: Callable[[Array], Array], start: Array, steps: int) -> Array:
    return np.asarray(la.eigvals(arnoldi(operator, start, steps, _BREAKDOWN)[1][:-1]))
