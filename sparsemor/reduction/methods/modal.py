"""The modes that matter, and the static response of all the others."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.second_order import elastic_count, largest_order, projection
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.second_order.modal_model import Projected
from sparsemor.statespace.model import Model

_CONVERGED = 1e-2  # tuned: a Ritz vector with a larger relative residual is not reported as a mode


def modal_truncation(surrogate: Surrogate, options: Options) -> Approximations:
    """The static correction takes up to one degree of freedom for each input."""
    vibration = surrogate.required(Vibration)
    modal, elastic = vibration.modal, slice(vibration.modal.rigid, None)
    own, (low, high) = modal.frequencies, surrogate.domain.limits
    weights = _beyond_static(modal, 1j * own.clip(low, high))
    if options.emphasis is not None and own.size:  # its error then counts at every frequency
        s = options.emphasis.points(modal.poles, surrogate.domain)[:, None]
        weights = (options.emphasis.at(s[:, 0])[:, None] * _beyond_static(modal, s)).max(axis=0)
    weights[: vibration.undamped] = np.inf
    ranking = np.argsort(-weights, kind="stable")
    loads = modal.B[elastic] / (la.norm(modal.B[elastic], axis=0) + 1e-300)

    def models(order: int) -> list[Model]:
        if (count := elastic_count(surrogate, order)) is None:
            return []
        for taken in range(count, max(count - loads.shape[1], vibration.undamped) - 1, -1):
            correction = _static_rest(loads, ranking[:taken])
            if taken + correction.shape[1] <= count:
                break
        V = np.hstack([np.eye(len(own))[:, ranking[:taken]], correction])[:, :count]
        if V.shape[1] < count:
            return []
        modes = np.sort(ranking[:taken])
        return [projection(surrogate, V, modes[vibration.errors[modes] <= _CONVERGED])]

    return Approximations(np.zeros(largest_order(surrogate) + 1), models, guaranteed=False)


def _beyond_static(modal: Projected, s: Array) -> Array:
    """How far each elastic mode is from its static response at s, which is what makes it matter."""
    elastic = slice(modal.rigid, None)
    dynamic = s * modal.damping.diagonal()[elastic] + (s / modal.frequencies) ** 2
    positions, velocities = (la.norm(C[:, elastic], axis=0) for C in (modal.Cp, modal.Cv))
    gains = la.norm(modal.B[elastic], axis=1) * np.hypot(positions, np.abs(s) * velocities)
    return np.asarray(gains * np.abs(dynamic) / (np.abs(1 + dynamic) + 1e-100))


def _static_rest(loads: Array, modes: Array) -> Array:
    rest = loads.copy()
    rest[modes] = 0
    U, values, _ = la.svd(rest, full_matrices=False)
    U[modes] = 0
    return np.asarray(U[:, values > 1e-10])
