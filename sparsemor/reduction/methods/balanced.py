"""Balanced truncation (Stykel, "Gramian based model reduction for descriptor systems")."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.steady_state import residualised, valid_model, with_gain
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import DenseFindings, Surrogate
from sparsemor.statespace.model import Model


def balanced_truncation(surrogate: Surrogate, options: Options) -> Approximations:
    """The error is at most twice the sum of the discarded Hankel values."""
    if options.match_dc:
        return Approximations(surrogate.tails, partial(_at_rest, surrogate), guaranteed=False)
    return Approximations(surrogate.tails, partial(_realisations, surrogate, options.projection))


def _at_rest(surrogate: Surrogate, order: int) -> Iterator[Model]:
    yield from residualised(valid_model(surrogate, order), order, surrogate)
    for model in _realisations(surrogate, "bfsr", order):  # where that is ill-conditioned
        yield with_gain(model, surrogate)


def _realisations(surrogate: Surrogate, projection: str, order: int) -> Iterator[Model]:
    if projection == "bfsr":
        yield balancing_free(surrogate.model, order)
    yield surrogate.model.leading(order, projection="sr")
    if (surrogate.found(DenseFindings) or DenseFindings()).input_normal is not None:
        yield _graded(surrogate, order)


def balancing_free(model: Model, order: int) -> Model:
    """Steps 8 and 9 of Stykel's Algorithm 3.2: project on orthonormal bases of the first states.

    With left = Q_L L and right = Q_R R, those are the first columns of left L⁻¹ and right R⁻¹.
    """
    first = np.eye(model.order, order)
    W, V = (
        la.solve_triangular(basis.triangle, first) if basis and order else first
        for basis in (model.left, model.right)
    )
    return model.projected(W, V, projection="bfsr")


def _graded(surrogate: Surrogate, order: int) -> Model:
    """Project on an orthonormal basis in which each vector is slower than the one before it."""
    input_normal = surrogate.required(DenseFindings).input_normal
    assert input_normal is not None
    (model, directions), origin = input_normal, float(surrogate.domain.discrete)
    V, A = directions[:, :order], model.A - origin * model.E
    rates = np.sqrt(np.abs(A * A.T).sum(axis=1))
    V = V @ la.qr(V.T * np.sqrt(rates), pivoting=True)[0] if order else V
    graded = replace(model, A=A).projected(V, V, projection="graded")
    return replace(graded, E=np.eye(order), A=graded.A + origin * np.eye(order))
