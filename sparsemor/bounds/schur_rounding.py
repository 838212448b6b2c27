"""What the backward error of a Schur form does to the response, to first order.

The form (S, T) is exact for a pencil that differs from the given one by Δ(s), so its response is
off by y(s)ᵀΔ(s) x(s). Write x = Z x̃ and y = Y ỹ with the triangular factors of both Gramians.
Row k of x̃ and of ỹ then has the norm √(2|Re λₖ|)/|s − λₖ| on the axis, however far the pencil is
from normal: these are the orthonormal functions of Takenaka and Malmquist. Yᵀ Δ Z is measured, as
the difference between products with the given matrices and with the form.
"""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.equations.schur import FiniteSchurForm

_STEP = 1.1  # tuned: the ratio of the ends of an interval, over which each norm is bounded
# Derived: Δ changes the whole response, and changes its truncation again.
_TWICE = 2


def schur_rounding(form: FiniteSchurForm, L: Array, R: Array) -> tuple[Array, Array]:
    """For each interval of frequencies, the frequency of its highest peak, and the bound on it.

    `L` and `R` are the factors of the observability and the controllability Gramian of the form.
    """
    domain, R = form.domain, R[:, ::-1]  # so that column k of both belongs to pole k
    Y, Z = form.left @ L, form.right @ R
    change_A = np.abs(Y.T @ form.pencil.apply_A(Z) - L.T @ (form.S @ R))
    change_E = np.abs(Y.T @ form.pencil.apply_E(Z) - L.T @ (form.T @ R))
    poles = form.poles.real + 1j * np.abs(form.poles.imag)
    rates = domain.rates(poles)
    top = np.pi / domain.dt if domain.dt else 10 * np.abs(rates).max()
    bottom = min(np.abs(rates).min(), top) / 10
    ends = np.append(0, np.geomspace(bottom, top, 2 + int(np.log(top / bottom) / np.log(_STEP))))
    nearest = np.abs(rates.imag).clip(ends[:-1, None], ends[1:, None])
    # The two rows of a conjugate pair share the squared norms of both poles.
    squares = 2 * domain.margin(poles) * (1 + (poles.imag > 0))
    norms = np.sqrt(squares) / np.abs(domain.points(nearest) - poles)
    terms = norms * (norms @ change_A + np.abs(domain.points(ends[1:, None])) * (norms @ change_E))
    return nearest[np.arange(len(terms)), terms.argmax(axis=1)], _TWICE * terms.sum(axis=1)
