"""Minimal and balanced realisations."""

import warnings

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.algebra import takes_results
from sparsemor.errors import SparsemorWarning
from sparsemor.linalg.balancing import Balancing
from sparsemor.pencils.preprocess.working import working_matrices
from sparsemor.progress import Monitor
from sparsemor.reduction.driver import reduce_invariant, warn_if_unstable
from sparsemor.reduction.job import Job
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import managed_solvers
from sparsemor.statespace.model import Model
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System, require_system

# Tuned: an unstable state is redundant if its Hankel value, once mirrored, is below this fraction
# of σ1.
_REDUNDANT = 1e-13
# Tuned: terminals that differ in size by more than this would lose each other's states in rounding.
_UNEVEN = 1e4


@takes_results
def minimal_realisation(system: System) -> System:
    """The system without the states whose Hankel singular values are lost in rounding.

    Redundant unstable states go too, and a constant polynomial part goes into D.

    Parameters
    ----------
    system
        The model.

    Returns
    -------
    System
        A dense model with the same transfer function.

    Raises
    ------
    NumericalError
        If no realisation passes its checks.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".

    Examples
    --------
    >>> minimal_realisation(System(-np.eye(2), [1, 1], [1, 1])).n
    1
    """
    require_system(system)
    if not system.n or max(system.m, system.p) > FEW_TERMINALS:
        return _at_full_rank(system, "bfsr")
    coordinates = working_matrices(system).coordinates
    inputs, outputs = _units(coordinates.inputs(system.B)), _units(coordinates.outputs(system.C).T)
    units = np.outer(outputs, inputs)
    B, C = system.B / inputs, system.C / outputs[:, None]
    model = _at_full_rank(System(system.A, B, C, system.D / units, system.E, system.dt), "bfsr")
    B, C = model.B * inputs, outputs[:, None] * model.C
    return System(model.A, B, C, model.D * units, model.E, model.dt, **system.names)


@takes_results
def balanced_realisation(system: System) -> System:
    """The minimal realisation whose stable part has E = I and equal, diagonal Gramians.

    Parameters
    ----------
    system
        The model.

    Returns
    -------
    System
        A dense model with the same transfer function.

    Raises
    ------
    NumericalError
        If no realisation passes its checks.

    References
    ----------
    Stykel, "Gramian based model reduction for descriptor systems".
    """
    require_system(system)
    return _at_full_rank(system, "sr")


def _units(terminals: Array) -> Array:
    sizes = np.abs(terminals).max(axis=0)
    small = (sizes > 0) & (sizes < sizes.max() / _UNEVEN)
    return np.where(small, np.ldexp(1.0, np.frexp(sizes / (sizes.max() or 1.0))[1]), 1.0)


def _at_full_rank(system: System, projection: str) -> System:
    options = Options(Target(order=system.n), projection=projection, exhaustive=True)
    with warnings.catch_warnings(), managed_solvers() as manager:
        for known in (
            "Order .* is above the numerical rank",
            "The model is (un|marginally )stable",
        ):
            warnings.filterwarnings("ignore", known, SparsemorWarning)
        result = reduce_invariant(Job(system, options, manager, Monitor()))
    model, count = result.model, len(result.unstable_poles)
    if not count:
        return model
    kept, rest = _without_redundant_states(result), slice(count, None)
    warn_if_unstable(kept.poles(), Domain(system.dt))
    return System(
        la.block_diag(kept.A, model.A[rest, rest]),
        np.vstack([kept.B, model.B[rest]]),
        np.hstack([kept.C, model.C[:, rest]]),
        model.D,
        la.block_diag(kept.E, model.E[rest, rest]),
        model.dt,
        **model.names,
    )


def _without_redundant_states(result: Result) -> Model:
    """Mirror and shift the unstable part until it is stable, which changes no subspace."""
    model, first = result.model, slice(len(result.unstable_poles))
    part = Model(
        model.E[first, first], model.A[first, first], model.B[first], dense(model.C[:, first])
    )
    standard, identity = StandardModel.of(part), np.eye(part.order)
    origin, dynamic = float(model.dt is not None), slice(result.order)
    A, poles = standard.A - origin * identity, result.unstable_poles - origin
    rates = np.abs(la.eigvals(model.A[dynamic, dynamic], model.E[dynamic, dynamic]) - origin)
    rates = rates[rates > 1e-6 * np.abs(A).max()]
    shift = max(rates.min() if rates.size else np.abs(A).max() or 1.0, -2 * poles.real.min())
    mirrored = StandardModel(-A - shift * identity, standard.B, standard.C, standard.D)
    R, L = mirrored.gramian_factors()
    balancing = Balancing.of(L.T @ R)
    values = balancing.values
    rank = int((values > _REDUNDANT * max(values[0], result.hsv.max(initial=0))).sum())
    if rank == part.order:
        return part
    left, right = balancing.bases(L, R, rank)
    A = left.T @ A @ right + origin * np.eye(rank)
    return Model(np.eye(rank), A, left.T @ standard.B, standard.C @ right)
