"""Models that keep G(0), by singular perturbation where the method's model is balanced.

See Liu and Anderson, "Singular perturbation approximation of balanced systems": the bound is that
of truncation, in both time domains.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sparsemor._util.arrays import spectral_norm
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Model


def residualised(balanced: Model, order: int, surrogate: Surrogate) -> Iterator[Model]:
    """The other states are at rest: they follow the first ones and the input."""
    origin, m = float(surrogate.domain.discrete), balanced.B.shape[1]
    A, first, rest = balanced.A - origin * balanced.E, slice(order), slice(order, None)
    with suppress(np.linalg.LinAlgError):
        follow = -np.linalg.solve(A[rest, rest], np.hstack([A[rest, first], balanced.B[rest]]))
        states = np.vstack([np.eye(order, order + m), follow])
        V, static, E = states[:, first], states[:, rest], balanced.E[first, first]
        right = balanced.right
        model = Model(
            E, A[first] @ V + origin * E, balanced.B[first] + A[first] @ static, balanced.C @ V,
            None, right and right.times(V), balanced.C @ static, {"projection": "sr"},
            static=right and right.times(static),
        )  # fmt: skip
        yield with_gain(model, surrogate)


def with_gain(model: Model, surrogate: Surrogate) -> Model:
    """What the model still misses at s = 0 goes into D."""
    origin = surrogate.domain.from_half_plane(0.0)
    gain = surrogate.model.response(origin) if surrogate.gain is None else surrogate.gain
    if surrogate.own_reference[0].outputs is not None:
        model = _with_static_states(model, surrogate.model, origin)
    missing = gain - model.response(origin)
    return replace(model, D=model.D + missing, correction=model.correction + spectral_norm(missing))


def _with_static_states(model: Model, whole: Model, origin: float) -> Model:
    """Add the steady state that `model` lacks, as states of `whole` that follow the input.

    With very many outputs, errors are measured in the coordinates of the right basis. A part of D
    that lies in this basis is measured with them, where any other part must be added to the bound.
    """
    if model.right is None or model.right.coefficients is None or whole.right is None:
        return model
    full, own = (np.linalg.solve(origin * M.E - M.A, M.B) for M in (whole, model))
    states = full - model.right.coefficients @ own
    return replace(model, D=whole.C @ states, static=whole.right.times(states), correction=0.0)


def valid_model(surrogate: Surrogate, order: int) -> Model:
    """The surrogate without the states that are rounding errors, unless the order needs them."""
    return surrogate.model.leading(max(order, surrogate.valid_order))
