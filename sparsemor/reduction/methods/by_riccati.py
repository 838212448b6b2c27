"""Truncation of the surrogate, balanced by other Gramians than those of Lyapunov's equations."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor.errors import InputError, NumericalError
from sparsemor.reduction.methods.balanced import balancing_free
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.steady_state import valid_model
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel


def truncations(
    surrogate: Surrogate, options: Options, factors: Callable[[StandardModel], tuple[Array, Array]]
) -> Approximations:
    """`factors` takes a model in continuous time. The bilinear transform keeps its Gramians."""
    if not surrogate.direct:
        raise InputError(f"Method '{options.method}' takes few inputs and outputs only.")
    model = valid_model(surrogate, 0).with_unit_mass()
    if not model.order:
        return Approximations(np.zeros(1), lambda order: [model], guaranteed=False)
    standard = replace(StandardModel.of(model), D=surrogate.direct[0])
    balanced, values = model.balanced(
        *factors(standard.in_continuous_time(surrogate.domain.discrete))
    )

    def models(order: int) -> Iterator[Model]:
        if options.projection == "bfsr":
            yield balancing_free(balanced, order)
        yield balanced.leading(order, projection="sr")

    report = {"characteristic_values": values.tolist()}
    return Approximations(np.zeros(balanced.order + 1), models, report=report, guaranteed=False)


def stabilising_solution(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """Of AᵀX + X A + Q − (X B + S) R⁻¹ (X B + S)ᵀ = 0."""
    try:
        return np.asarray(la.solve_continuous_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=S))
    except (la.LinAlgError, ValueError):
        raise NumericalError(
            "The Riccati equation of this method has no stabilising solution in double precision, "
            "as when the system has a zero on the stability boundary. Use method 'bt'."
        ) from None
