"""Balanced truncation of periodic descriptor systems (Benner, Hossain and Stykel)."""

from typing import Any

import numpy as np

from sparsemor.arrays import EPS, RANK_TOLERANCE, Array, frobenius, random_block, singular_triples
from sparsemor.equations.tall import orthonormalise
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.detection import split
from sparsemor.periodic.factors import causal_factors
from sparsemor.periodic.monodromy import require_stable
from sparsemor.periodic.noncausal import Noncausal, noncausal_part
from sparsemor.periodic.response import simulate
from sparsemor.periodic.result import PeriodicResult, Truncations
from sparsemor.periodic.splitting import Splitting
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.reduction.options import Demand, Target
from sparsemor.reduction.progress import Monitor
from sparsemor.reduction.report import describe_work
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.resources import serial_blas

_FIRST_ACCURACY, _BEST_ACCURACY = 1e-8, 1e-14
_EXPERIMENT_STEPS = 60  # at least; and at least three periods


def reduce_periodic(
    system: PeriodicData,
    target: Target,
    orders: list[int] | None,
    projection: str,
    gramians: str,
    manager: SolverManager,
    monitor: Monitor,
) -> PeriodicResult:
    with serial_blas():
        monitor.enter("structure")
        splitting = split(system, manager, gramians)
        radius = require_stable(splitting)
        monitor.enter("gramians")
        noncausal, experiments = noncausal_part(splitting), _experiments(splitting)
        accuracy = max(
            min(_FIRST_ACCURACY, 1e-3 * (target.rtol or 1)) / system.period, _BEST_ACCURACY
        )
        while True:
            source = _truncations(splitting, accuracy, radius, projection, noncausal, experiments)
            values = np.sort(np.concatenate(source.hsv))[::-1]
            wanted = Demand(target).error(values)
            if splitting.small or source.allowance <= wanted or accuracy <= _BEST_ACCURACY:
                break
            accuracy = max(accuracy * wanted / source.allowance / 2, _BEST_ACCURACY)
            del source
    monitor.enter(None)
    report: dict[str, Any] = {
        "states": system.n,
        "period": system.period,
        "structure": splitting.structure,
        "index": splitting.depth,
        "method": "bt",
        "projection": projection,
        "gramians": "dense" if splitting.small else "smith",
        "largest_multiplier": radius,
        **describe_work(manager, monitor.times),
    }
    return source.result(target, orders, report)


def balanced_realisation(system: PeriodicData) -> PeriodicSystem:
    """The minimal balanced realisation of a small system, causal states first.

    Parameters
    ----------
    system
        A periodically stable model.

    Returns
    -------
    PeriodicSystem
        With the same response.

    Raises
    ------
    UnstableError
        If the model is not periodically stable.

    References
    ----------
    Benner, Hossain and Stykel, "Model Reduction of Periodic Descriptor Systems Using Balanced
    Truncation".
    """
    with managed_solvers() as manager:
        splitting = split(system, manager, "dense")
        noncausal = noncausal_part(splitting, balanced=True)
        source = _truncations(splitting, EPS, require_stable(splitting), "sr", noncausal, [])
    return source.model([basis.shape[1] for basis in source.right])


def _experiments(splitting: Splitting) -> list[tuple[list[Array], list[Array]]]:
    """A steady and a random input. No output error may exceed the bound times their energy."""
    system = splitting.system
    count = max(_EXPERIMENT_STEPS, 3 * system.period)
    widths = [system.B[t % system.period].shape[1] for t in range(count)]
    signals = [
        [np.ones((m, 1)) for m in widths],
        [random_block(m, 1, seed=t) for t, m in enumerate(widths)],
    ]
    return [(inputs, simulate(splitting, inputs)) for inputs in signals]


def _truncations(
    splitting: Splitting,
    accuracy: float,
    radius: float,
    projection: str,
    noncausal: Noncausal,
    experiments: list[tuple[list[Array], list[Array]]],
) -> Truncations:
    system, steps, K = splitting.system, range(splitting.period), splitting.period
    right, left = causal_factors(splitting, accuracy, radius)
    triples, scale = [], 0.0
    for k in steps:
        image = system.E[k - 1] @ right[k]
        triples.append(singular_triples(left[k].T @ image))
        scale += frobenius(left[k]) * frobenius(image)
    largest = max(values.max(initial=0) for _, values, _ in triples)
    for k, (U, values, Vt) in enumerate(triples):
        rank = np.count_nonzero(values > max(RANK_TOLERANCE * largest, EPS * scale / K))
        weights = 1 / np.sqrt(values[:rank])
        left[k], right[k] = left[k] @ (U[:, :rank] * weights), right[k] @ (Vt[:rank].T * weights)
        if projection == "bfsr":
            left[k], right[k] = orthonormalise(left[k]), orthonormalise(right[k])
    left = left[1:] + left[:1]
    rounding = 100 * EPS * scale / (1 - radius**2)
    return Truncations(
        E=[left[k].T @ (system.E[k] @ right[(k + 1) % K]) for k in steps],
        A=[left[k].T @ (system.A[k] @ right[k]) for k in steps],
        B=[left[k].T @ system.B[k] for k in steps],
        C=[system.C[k] @ right[k] for k in steps],
        left=left,
        right=right,
        hsv=[values for _, values, _ in triples],
        noncausal=noncausal,
        allowance=rounding + (0.0 if splitting.small else 4 * accuracy * scale),
        proved=splitting.small,
        experiments=experiments,
    )
