"""Galerkin projections of a model on a band, which keep its symmetry, definiteness and passivity.

The basis holds the dominant directions of the states and the dual states over the band. Each
model's distance from the surrogate is bounded directly. A second-order model that is not symmetric
may be balanced instead, or come from a first-order fit.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, numerical_rank
from sparsemor.errors import InputError
from sparsemor.interpolation.projection import BandProjection, SmallPolynomial
from sparsemor.linalg.quadrature import gramian_factor, trapezoid_weights
from sparsemor.reduction.methods.band_fit import band_fit
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.fitted_structure import second_order_form
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.interpolant import Interpolant
from sparsemor.statespace.model import Basis, Model
from sparsemor.system import SecondOrder

# Tuned on tied plates: a departure from the form below this fraction of a projected matrix is
# rounding. It is removed before the model's distance is bounded.
_ROUNDING = 1e-8


def second_order_projection(surrogate: Surrogate, options: Options) -> Approximations:
    """A small M, D and K, which are symmetric where those of the system are."""
    if len(_polynomial_projection(surrogate).small.terms) != 3:
        raise InputError("Method 'second-order' needs a second-order model. Use method 'bt'.")
    return _projections(surrogate, options, None)


def passive_projection(surrogate: Surrogate, options: Options) -> Approximations:
    """A model that is passive by its form, at every frequency."""
    D = surrogate.direct[0]
    if surrogate.domain.discrete or la.eigvalsh(D + D.T)[0] < -_ROUNDING * frobenius(D):
        raise _not_in_passive_form()
    if options.match_dc:
        raise InputError("On a band this model cannot be both passive and exact at zero.")
    return _projections(surrogate, options, _passive_form)


def _polynomial_projection(surrogate: Surrogate) -> BandProjection:
    projection = surrogate.required(Interpolant).projection
    assert isinstance(projection, BandProjection)
    return projection


def _projections(
    surrogate: Surrogate,
    options: Options,
    form: Callable[[SmallPolynomial], SmallPolynomial] | None,
) -> Approximations:
    projection, powers = _polynomial_projection(surrogate), surrogate.required(Interpolant).powers
    if surrogate.domain.is_complex or surrogate.unstable.order:
        raise InputError(
            "This method needs a real model with no unstable or undamped pole in the band. Use "
            "method 'bt'."
        )
    small, points = projection.small, projection.points
    weights = trapezoid_weights(points, surrogate.domain)
    if options.emphasis is not None:
        weights = weights * options.emphasis.normalised(points)
    solutions = projection.solutions(points)
    factors = [gramian_factor(side, weights) for side in solutions]
    U, values, _ = la.svd(np.hstack([R / frobenius(R) for R in factors]), full_matrices=False)
    degree = len(small.terms) - 1

    pairs, fits = [(U, U)], None
    if form is None and not all(map(_is_symmetric, small.terms)):
        pairs += _balancing_bases(small, *factors)
        fits = band_fit(surrogate, options) if len(small.outputs) == 2 else None

    def on(W: Array, V: Array) -> SmallPolynomial:
        terms, outputs = [W.T @ T @ V for T in small.terms], [C @ V for C in small.outputs]
        projected = SmallPolynomial(terms, W.T @ small.B, outputs)
        return projected if form is None else form(projected)

    @cache
    def models(order: int) -> list[Model]:
        (count, odd), found = divmod(order, degree), []
        for pair in () if odd else pairs:
            W, V = (X[:, :count] for X in pair)
            with suppress(la.LinAlgError):  # the mass is singular on these directions
                if V.shape[1] == count:
                    model = _model(on(W, V), V, powers)
                    if pair[0] is U or (surrogate.domain.margin(model.poles()) > 0).all():
                        found.append(model)
        if fits is not None and not odd and 2 * small.B.shape[1] <= order < len(fits.bounds):
            with suppress(la.LinAlgError):
                fit = next(iter(fits.models(order)))
                if converted := second_order_form(fit, small, points, weights, solutions[0]):
                    found.append(_model(*converted, powers))
        return found

    leading = U[:, values > 1e-3 * values[0]]
    on(leading, leading)  # refuses a system that lacks the form
    return Approximations(np.zeros(degree * numerical_rank(values) + 1), models, guaranteed=False)


def _balancing_bases(small: SmallPolynomial, R: Array, L: Array) -> list[tuple[Array, Array]]:
    """Test and trial bases that balance the position Gramians through M, and through K."""
    pairs = []
    for T in small.terms[2], small.terms[0]:
        X, values, Yt = la.svd(L.T @ T @ R)
        count = numerical_rank(values)
        W, V = (la.qr(Z[:, :count], mode="economic")[0] for Z in (L @ X, R @ Yt.T))
        pairs.append((W, V))
    return pairs


def _model(small: SmallPolynomial, V: Array, powers: int) -> Model:
    """The first-order form, with the right basis in the coordinates (x, sx, …) of the surrogate."""
    count, report = V.shape[1], {"projection": "congruence"}
    if len(small.terms) == 2:
        return Model(
            small.terms[1],
            -small.terms[0],
            small.B,
            small.outputs[0],
            None,
            Basis(V),
            report=report,
        )
    K, D, M = small.terms
    if (
        count and _is_symmetric(M) and _is_symmetric(K)
    ):  # then in its undamped modes, with unit masses
        squares, X = la.eigh(K + K.T, M + M.T)
        X, K, M = np.sqrt(2) * X, np.diag(squares), np.eye(count)
        small = SmallPolynomial([K, X.T @ D @ X, M], X.T @ small.B, [C @ X for C in small.outputs])
        (K, D, M), V = small.terms, V @ X
    accelerations = np.linalg.solve(M, np.hstack([-K, -D, small.B]))
    C, feedthrough = (
        np.hstack(small.outputs[:2]),
        np.zeros((len(small.outputs[0]), small.B.shape[1])),
    )
    if len(small.outputs) == 3:
        C = C + small.outputs[2] @ accelerations[:, : 2 * count]
        feedthrough = small.outputs[2] @ accelerations[:, 2 * count :]
    # Positions are scaled by their frequencies, which balances the two halves of the state.
    rates = (
        np.sqrt(np.abs(K.diagonal() / M.diagonal()) + (D.diagonal() / M.diagonal()) ** 2) + 1e-300
    )
    units, zero = np.append(1 / rates, np.ones(count)), np.zeros((count, count))
    A = np.block([[zero, np.eye(count)], [-K, -D]]) * units / units[:, None]
    states = np.vstack([la.block_diag(V, V), V @ accelerations[:, : 2 * count]])[: powers * len(V)]
    static = np.vstack(
        [np.zeros((2 * len(V), small.B.shape[1])), V @ accelerations[:, 2 * count :]]
    )
    parts = SecondOrder(M, D, K, small.B, C[:, :count], C[:, count:])
    return Model(
        la.block_diag(np.eye(count), M), A, np.vstack([0 * small.B, small.B]), C * units, None,
        Basis(states * units), feedthrough, report, static=Basis(static[: powers * len(V)]),
        second_order=(parts, np.pad(V, [(0, (powers - 1) * len(V)), (0, 0)])),
    )  # fmt: skip


def _is_symmetric(matrix: Array) -> bool:
    return frobenius(matrix - matrix.T) <= _ROUNDING * frobenius(matrix)


def _passive_form(small: SmallPolynomial) -> SmallPolynomial:
    """E = Eᵀ ⪰ 0 ⪰ A + Aᵀ and C = γBᵀ; or M = Mᵀ ⪰ 0, K = Kᵀ ⪰ 0, D + Dᵀ ⪰ 0 and Cv = γBᵀ."""
    dissipative, B = len(small.terms) - 2, small.B
    if not B.size:
        return small
    gain = max(float(np.sum(small.outputs[dissipative] * B.T) / (np.sum(B**2) + 1e-300)), 0.0)
    outputs = [gain * B.T if k == dissipative else 0 * C for k, C in enumerate(small.outputs)]
    terms = []
    for k, term in enumerate(small.terms):
        values, vectors = la.eigh((term + term.T) / 2)
        kept = term if k == dissipative else (term + term.T) / 2
        terms.append(kept - (vectors * values.clip(None, 0)) @ vectors.T)
    for given, changed in zip([*small.terms, *small.outputs], [*terms, *outputs], strict=True):
        if frobenius(given - changed) > _ROUNDING * frobenius(given):
            raise _not_in_passive_form()
    return replace(small, terms=terms, outputs=outputs)


def _not_in_passive_form() -> InputError:
    return InputError(
        "On a band, method 'passive' needs a continuous-time model that is passive by its form: "
        "E = Eᵀ ⪰ 0, A + Aᵀ ⪯ 0 and C = Bᵀ; or symmetric M and K with the velocity output Bᵀ. "
        "Other methods take any system."
    )
