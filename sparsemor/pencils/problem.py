"""A system made ready for computation: equilibrated, and with its structure found."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix
from sparsemor._util.domain import Domain
from sparsemor.errors import InputError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.closed_form.regular import RegularPencil
from sparsemor.pencils.detection import (
    detect_structure,
)
from sparsemor.pencils.general.given_projectors import ProjectedPencil
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.preprocess.scaling import Coordinates
from sparsemor.pencils.preprocess.working import (
    COORDINATES_VERSION,
    working_matrices,
)
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System, require_system

logger = logging.getLogger(__name__)

# Tuned: up to this size the dense staircase takes seconds, and is more accurate than a contour
# integral.
STAIRCASE_LIMIT = 1500
# Derived: norms of Gramians hold the fourth power of B or C.
_EXTREME = 1e60
RAISED_DIAGONAL = "a raised diagonal, as E and A share a null space"


@dataclass(frozen=True)
class Problem:
    """`pencil`, `B` and `C` are in working coordinates; `coordinates` leads back to the user's."""

    pencil: Pencil
    B: Matrix
    C: Matrix
    D: Array
    domain: Domain
    coordinates: Coordinates
    manager: SolverManager
    #: Whether its poles at the origin are a second-order model's rigid-body modes, which are all
    #: kept.
    is_mechanical: bool = False
    #: The states that were taken out, in working coordinates.
    eliminations: tuple[Elimination, ...] = ()
    #: The other changes to the model that exceed rounding, in words. Their effect is not known.
    rank_decisions: tuple[str, ...] = ()
    #: The relative precision of the entries of A.
    precision: float = 0.0
    #: How many stable poles may be deflated because they are slow; see `linalg.near_zero`.
    most_slow_poles: int = 0

    @property
    def dynamic_size(self) -> int:
        """The number of finite poles, or the size of the pencil where that is not known."""
        return self.pencil.size if self.pencil.finite_size is None else self.pencil.finite_size

    def with_terminals(
        self, inputs: Callable[[Matrix], Matrix], outputs: Callable[[Matrix], Matrix]
    ) -> "Problem":
        """The problem with inputs(B) and outputs(C). D stays."""
        eliminations = tuple(step.with_terminals(inputs, outputs) for step in self.eliminations)
        return replace(self, B=inputs(self.B), C=outputs(self.C), eliminations=eliminations)

    @property
    def T(self) -> "Problem":
        """The dual problem, whose transfer function is the transpose."""
        sides = {"B": self.C.T, "C": self.B.T, "D": self.D.T, "coordinates": self.coordinates.T}
        eliminations = tuple(step.T for step in self.eliminations)
        return replace(self, pencil=self.pencil.T, eliminations=eliminations, **sides)


def prepare(
    system: System,
    manager: SolverManager,
    pencil: Pencil | None = None,
    projectors: Any = None,
    checkpoint_version: int | None = None,
    dense_limit: int = STAIRCASE_LIMIT,
    keep_penalties: bool = False,
) -> Problem:
    """Find the structure of a system, unless a pencil or projectors are given.

    A checkpoint is in working coordinates, so one of an earlier version gets those that made it.
    """
    require_system(system, may_be_operators=pencil is not None)
    coordinates = Coordinates()
    eliminations: tuple[Elimination, ...] = ()
    if pencil is not None and projectors is not None:
        raise InputError("Give a pencil or projectors, not both.")
    if projectors is not None:
        pencil = ProjectedPencil(
            sp.csr_array(system.E), sp.csr_array(system.A), manager, projectors
        )
    elif pencil is None and not system.n:
        pencil = RegularPencil(sp.csr_array(system.E), sp.csr_array(system.A), manager)
    elif pencil is None:
        version = checkpoint_version or COORDINATES_VERSION
        working = working_matrices(system, version, keep_penalties)
        pencil, coordinates = detect_structure(system, working, manager, dense_limit, version)
        eliminations = working.eliminations
    elif not isinstance(pencil, Pencil) or pencil.size != system.n:
        raise InputError(f"pencil must be a sparsemor.Pencil of size {system.n}, as the system is.")
    logger.info("structure: %s, index %d", pencil.structure, pencil.index)
    B, C = coordinates.inputs(system.B), coordinates.outputs(system.C)
    _check_range(system, B, C)
    decisions = list(coordinates.rank_decisions)
    if pencil._rank_decision is not None:
        decisions.append(pencil._rank_decision)
    if pencil.redundant:
        decisions.append(RAISED_DIAGONAL)
    return Problem(
        pencil,
        B,
        C,
        system.D,
        Domain(system.dt),
        coordinates,
        manager,
        system.mechanical is not None,
        tuple(step.in_bases(coordinates.left, coordinates.right) for step in eliminations),
        tuple(decisions),
    )


def _check_range(system: System, B: Matrix, C: Matrix) -> None:
    for name, matrices in (("B", (B, system.B)), ("C", (C, system.C))):
        size, given = (max(M.max(), -M.min()) if M.size else 0.0 for M in matrices)
        limit = _EXTREME if given and not 1 / _EXTREME < given < _EXTREME else 1e10 * _EXTREME
        if size and not 1 / limit < size < limit:
            raise InputError(
                f"The entries of {name} are about {size:.0e} beside those of E, so the Gramians "
                "would leave the range of double precision. Choose other units for it."
            )
