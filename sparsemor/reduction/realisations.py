"""Minimal and balanced realisations."""

import warnings

from sparsemor.errors import SparsemorWarning
from sparsemor.reduction.driver import reduce_invariant
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.run import Monitor
from sparsemor.solvers.manager import managed_solvers
from sparsemor.system import System


def minimal_realisation(system: System) -> System:
    """The system without the states whose Hankel singular values are lost in rounding.

    Unstable poles are all kept, and a constant polynomial part goes into D.
    """
    return _at_full_rank(system, "bfsr")


def balanced_realisation(system: System) -> System:
    """The minimal realisation whose stable part has E = I and equal, diagonal Gramians."""
    return _at_full_rank(system, "sr")


def _at_full_rank(system: System, projection: str) -> System:
    options = Options(Target(order=system.n), projection=projection)
    with warnings.catch_warnings(), managed_solvers() as manager:
        warnings.filterwarnings("ignore", "Order .* is above", SparsemorWarning)
        return reduce_invariant(system, options, manager, Monitor()).model
