"""Balanced truncation of periodic descriptor systems (Benner, Hossain and Stykel)."""

from typing import Any

import numpy as np

from sparsemor._util import stopping
from sparsemor._util.arrays import (
    EPS,
    RANK_TOLERANCE,
    Array,
    frobenius,
    random_block,
    times_columns,
)
from sparsemor.checkpoints.store import Checkpoint
from sparsemor.equations.tall import orthonormalise
from sparsemor.linalg.balancing import Balancing
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.detection import split
from sparsemor.periodic.monodromy import require_stable
from sparsemor.periodic.noncausal import Noncausal, noncausal_part
from sparsemor.periodic.response import simulate
from sparsemor.periodic.result import PeriodicResult, Truncations
from sparsemor.periodic.splitting import Splitting
from sparsemor.periodic.sweeps import CausalFactors
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.progress import Monitor
from sparsemor.reduction.options import AccuracyTarget, Target
from sparsemor.reduction.report import describe_work
from sparsemor.solvers.manager import SolverManager, managed_solvers
from sparsemor.solvers.runtime.resources import serial_blas

# Tuned: the relative accuracy of the factors at first, and at best.
_FIRST_ACCURACY, _BEST_ACCURACY = 1e-8, 1e-14
_INTERVAL = 5.0  # seconds between two saves (tuned)
_EXPERIMENT_STEPS = 60  # at least; and at least three periods (tuned)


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
        accuracy = max(
            min(_FIRST_ACCURACY, 1e-3 * (target.rtol or 1)) / system.period, _BEST_ACCURACY
        )
        factors = _resumed(splitting, accuracy, monitor.checkpoint)
        radius, resumed_steps = factors.radius, factors.steps
        monitor.enter("gramians")
        noncausal, experiments = noncausal_part(splitting), _experiments(splitting)
        while True:
            _complete(factors, manager, monitor)
            source = _truncations(splitting, factors, projection, noncausal, experiments)
            values = np.sort(np.concatenate(source.hsv))[::-1]
            wanted, accuracy = AccuracyTarget(target).error(values), factors.accuracy
            if splitting.small or source.allowance <= wanted or accuracy <= _BEST_ACCURACY:
                break
            accuracy = max(accuracy * wanted / source.allowance / 2, _BEST_ACCURACY)
            factors = CausalFactors(splitting, accuracy, radius)
            del source
    monitor.enter(None)
    algorithm = "dense" if splitting.small else "smith"
    monitor.record("succeeded", "The Gramian factors have converged.", algorithm)
    report: dict[str, Any] = {
        "states": system.n,
        "period": system.period,
        "structure": splitting.structure,
        "index": splitting.depth,
        "method": "bt",
        "projection": projection,
        "gramians": algorithm,
        "attempts": monitor.attempts,
        "largest_multiplier": radius,
        "resumed_steps": resumed_steps,
        **describe_work(manager, monitor.times),
    }
    return source.result(target, orders, report)


def _resumed(splitting: Splitting, accuracy: float, checkpoint: Checkpoint | None) -> CausalFactors:
    """The saved sweeps, if there are any that are close enough; else new ones."""
    if not (state := checkpoint and checkpoint.resume({"structure": splitting.structure})):
        return CausalFactors(splitting, accuracy, require_stable(splitting))
    if state["accuracy"] <= accuracy:
        return CausalFactors.restored(splitting, state)
    return CausalFactors(splitting, accuracy, state["radius"])


def _complete(factors: CausalFactors, manager: SolverManager, monitor: Monitor) -> None:
    saved = monitor.seconds
    while not factors.is_done:
        with stopping.deferred(monitor.checkpoint is not None):
            factors.advance()
            is_due = factors.is_done or stopping.requested() or monitor.seconds > saved + _INTERVAL
            if monitor.checkpoint is not None and is_due:
                monitor.checkpoint.save(factors.state())
                saved = monitor.seconds
        monitor.tell("gramians", steps=factors.steps, factorisations=manager.usage.factorisations)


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
        factors = CausalFactors(splitting, EPS, require_stable(splitting))
        source = _truncations(splitting, factors, "sr", noncausal, None)
    return source.model([basis.shape[1] for basis in source.right])


def _experiments(splitting: Splitting) -> tuple[list[Array], list[Array]]:
    """A steady and a random input. No output error may exceed the bound times their energy."""
    system = splitting.system
    count = max(_EXPERIMENT_STEPS, 3 * system.period)
    widths = [system.B[t % system.period].shape[1] for t in range(count)]
    inputs = [np.hstack([np.ones((m, 1)), random_block(m, 1, t)]) for t, m in enumerate(widths)]
    return inputs, simulate(splitting, inputs)


def _truncations(
    splitting: Splitting,
    factors: CausalFactors,
    projection: str,
    noncausal: Noncausal,
    experiments: tuple[list[Array], list[Array]] | None,
) -> Truncations:
    system, steps, K = splitting.system, range(splitting.period), splitting.period
    (right, left), accuracy, radius = factors.take(), factors.accuracy, factors.radius
    balancings, scale = [], 0.0
    for k in steps:
        image = times_columns(system.E[k - 1], right[k])
        balancings.append(Balancing.of(left[k].T @ image))
        scale += frobenius(left[k]) * frobenius(image)
    largest = max(balancing.values.max(initial=0) for balancing in balancings)
    noise = max(RANK_TOLERANCE * largest, EPS * scale / K)
    for k, balancing in enumerate(balancings):
        U, V = balancing.coefficients(int(np.count_nonzero(balancing.values > noise)))
        left[k], right[k] = (U.T @ left[k].T).T, (V.T @ right[k].T).T  # column-major
        if projection == "bfsr":
            left[k], right[k] = orthonormalise(left[k]), orthonormalise(right[k])
    left = left[1:] + left[:1]
    rounding = 100 * EPS * scale / (1 - radius**2)
    return Truncations(
        E=[left[k].T @ times_columns(system.E[k], right[(k + 1) % K]) for k in steps],
        A=[left[k].T @ times_columns(system.A[k], right[k]) for k in steps],
        B=[left[k].T @ system.B[k] for k in steps],
        C=[system.C[k] @ right[k] for k in steps],
        left=left,
        right=right,
        hsv=[balancing.values for balancing in balancings],
        noncausal=noncausal,
        allowance=rounding + (0.0 if splitting.small else 4 * accuracy * scale),
        proved=splitting.small,
        experiments=experiments,
    )
