"""A first-order fit in second-order form, for a structure that is not symmetric, such as a rotor.

With T B = 0, the states q = T x and q′ = T A x obey q″ + D q′ + K q = T A B u. T is chosen so that
q follows the dominant displacements of the structure.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor.interpolation.projection import SmallPolynomial
from sparsemor.statespace.model import Model

# Tuned on rotors: the part of the displacements on the band that the basis may miss.
_MISFIT = 0.05


def second_order_form(
    fit: Model, small: SmallPolynomial, points: Array, weights: Array, solutions: Array
) -> tuple[SmallPolynomial, Array] | None:
    """The matrices and the basis of displacements; None if no such basis is accurate."""

    def columns(stack: Array) -> Array:
        flat = np.hstack(list(stack * np.sqrt(weights)[:, None, None]))
        return np.hstack([flat.real, flat.imag])

    def fitted(wanted: Array, known: Array) -> Array:
        norms = la.norm(known, axis=1) + 1e-300
        return np.asarray(la.lstsq(known.T / norms, wanted.T)[0].T / norms)

    count, x, X = fit.order // 2, columns(fit.quick_states(points)), columns(solutions)
    allowed = la.null_space(fit.B.T).T
    T = la.svd(fitted(X, allowed @ x) @ allowed @ x, full_matrices=False)[2][:count]
    T = fitted(T, allowed @ x) @ allowed
    V = fitted(X, T @ x)
    if len(T) < count or frobenius(X - V @ T @ x) > _MISFIT * frobenius(X):
        return None
    states = np.vstack([T, T @ fit.A])
    K, D = np.hsplit(-np.linalg.solve(states.T, (T @ fit.A @ fit.A).T).T, 2)
    # The outputs are fitted anew, so that the model needs no feedthrough.
    values = (small.outputs[0] + points[:, None, None] * small.outputs[1]) @ solutions
    outputs = np.hsplit(fitted(columns(values), states @ x), 2)
    return SmallPolynomial([K, D, np.eye(count)], T @ fit.A @ fit.B, outputs), V
