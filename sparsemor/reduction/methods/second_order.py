"""A small symmetric definite M, D, K: a Galerkin projection on the motions that matter most."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius
from sparsemor.linalg.quadrature import gramian_factor
from sparsemor.reduction.methods.band_limited import band_quadrature
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.statespace.model import Model


def second_order_reduction(surrogate: Surrogate, options: Options) -> Approximations:
    """The dominant directions of both position Gramians.

    The weights make each mode's entry its Hankel value, where input and output are collocated.
    """
    modal = surrogate.required(Vibration).modal
    elastic, own = slice(modal.rigid, None), modal.frequencies
    points, weights = band_quadrature(modal.poles, surrogate.domain, options.emphasis)
    points = np.where(points == 0, 1e-6j * own.min(initial=1.0), points)
    sides = [side[:, elastic] for side in modal.terminal_states(points)]
    sizes = np.sqrt(1 / own + np.abs(modal.damping.diagonal()[elastic]))[:, None]
    factors = [sizes * gramian_factor(side, weights) for side in sides] if own.size else [sizes]
    U = (
        la.svd(np.hstack([R / (frobenius(R) or 1.0) for R in factors]))[0]
        if own.size
        else sizes.T[:0]
    )
    V = la.qr(U / sizes)[0] if own.size else U

    def models(order: int) -> list[Model]:
        count = elastic_count(surrogate, order)
        return [] if count is None else [projection(surrogate, V[:, :count], np.zeros(0))]

    return Approximations(np.zeros(largest_order(surrogate) + 1), models, guaranteed=False)


def largest_order(surrogate: Surrogate) -> int:
    return 2 * len(surrogate.required(Vibration).modal.mass) - surrogate.unstable.order


def elastic_count(surrogate: Surrogate, order: int) -> int | None:
    """How many elastic degrees of freedom give so many stable states, if any number does."""
    count, odd = divmod(order + surrogate.unstable.order, 2)
    count -= surrogate.required(Vibration).modal.rigid
    return None if odd or count < 0 else count


def projection(surrogate: Surrogate, V: Array, modes: Array) -> Model:
    """`modes` are the numbers of the surrogate's modes that lie in the span of V."""
    modal = surrogate.required(Vibration).modal.on(V)
    return replace(surrogate.required(Vibration).models(modal)[1], modal=(modal, modes))
