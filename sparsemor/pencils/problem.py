"""A system made ready for computation: equilibrated, and with its structure found."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from sparsemor.arrays import Array, Matrix
from sparsemor.domain import Domain
from sparsemor.errors import InputError, StructureError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.conditioning import SMALL
from sparsemor.pencils.contour import ContourPencil
from sparsemor.pencils.detection import (
    closed_form,
    exposed_form,
    large_form,
    redundant_form,
    small_form,
)
from sparsemor.pencils.one_sided import OneSidedPencil
from sparsemor.pencils.projected import ProjectedPencil
from sparsemor.pencils.regular import RegularPencil
from sparsemor.pencils.scaling import Coordinates
from sparsemor.pencils.working import without_null_space, working_matrices
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System, require_system

logger = logging.getLogger(__name__)

# Up to this size the dense staircase takes seconds, and is more accurate than a contour integral.
STAIRCASE_LIMIT = 1500
# Norms of Gramians hold the fourth power of B or C.
_EXTREME = 1e60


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
    #: Whether its poles at the origin are a structure's rigid motions, which are all kept.
    is_mechanical: bool = False

    @property
    def T(self) -> "Problem":
        """The dual problem, whose transfer function is the transpose."""
        sides = {"B": self.C.T, "C": self.B.T, "D": self.D.T, "coordinates": self.coordinates.T}
        return replace(self, pencil=self.pencil.T, **sides)


def prepare(
    system: System,
    manager: SolverManager,
    pencil: Pencil | None = None,
    projectors: Any = None,
    checkpoint_version: int | None = None,
    dense_limit: int = STAIRCASE_LIMIT,
) -> Problem:
    """Find the structure of a system, unless a pencil or projectors are given.

    A checkpoint is in working coordinates, so one of version 1 gets the scaling that made it.
    """
    require_system(system)
    E, A, coordinates = sp.csr_array(system.E), sp.csr_array(system.A), Coordinates()
    if pencil is not None and projectors is not None:
        raise InputError("Give a pencil or projectors, not both.")
    if projectors is not None:
        pencil = ProjectedPencil(E, A, manager, projectors)
    elif pencil is None:
        pencil, coordinates = _detect(system, manager, dense_limit, checkpoint_version == 1)
    elif not isinstance(pencil, Pencil) or pencil.size != system.n:
        raise InputError(f"pencil must be a sparsemor.Pencil of size {system.n}, as the system is.")
    logger.info("structure: %s, index %d", pencil.structure, pencil.index)
    B, C = coordinates.inputs(system.B), coordinates.outputs(system.C)
    _check_range(system, B, C)
    return Problem(
        pencil,
        B,
        C,
        system.D,
        Domain(system.dt),
        coordinates,
        manager,
        system.mechanical is not None,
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


def _detect(
    system: System, manager: SolverManager, dense_limit: int, plain: bool
) -> tuple[Pencil, Coordinates]:
    """If `plain`, only the forms of release 0.1 are tried, as its checkpoints are in those."""
    if not system.n:
        return RegularPencil(sp.csr_array((0, 0)), sp.csr_array((0, 0)), manager), Coordinates()
    E, A, coordinates = working = working_matrices(system, plain)
    blocks, large = Blocks.find(E, A, manager), system.n > SMALL and not plain
    if pencil := closed_form(blocks) or (large and OneSidedPencil.find(E, A, manager)):
        return pencil, coordinates
    is_sparse, large = A.shape[0] > dense_limit, large and 4 * A.nnz < system.n**2
    if large and is_sparse and not blocks and (found := exposed_form(E, A, None, manager)):
        return found[0], coordinates.then(found[1])
    regular, redundant = without_null_space(system, working, manager, large)
    if redundant:
        return redundant_form(E, A, blocks, manager), coordinates
    if regular is not working:
        E, A, coordinates = regular
        blocks = Blocks.find(E, A, manager)
        if pencil := closed_form(blocks) or (large and OneSidedPencil.find(E, A, manager)):
            return pencil, coordinates
    if is_sparse:
        if (
            large
            and (blocks or regular is not working)
            and (found := exposed_form(E, A, blocks, manager))
        ):
            return found[0], coordinates.then(found[1])
        return (large_form if large else ContourPencil)(E, A, manager), coordinates
    try:
        pencil, change = small_form(E, A, Domain(system.dt), manager)
    except StructureError:
        if pencil := OneSidedPencil.find(E, A, manager):
            return pencil, coordinates
        if (found := exposed_form(E, A, blocks, manager)) is None:
            raise
        pencil, change = found
    return pencil, coordinates.then(change)
