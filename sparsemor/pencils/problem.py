"""A system made ready for computation: equilibrated, and with its structure found."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor.arrays import Array, Matrix, others
from sparsemor.domain import Domain
from sparsemor.errors import InputError, SingularPencilError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.conditioning import SMALL, best_coordinates
from sparsemor.pencils.detection import closed_form, general_form
from sparsemor.pencils.projected import ProjectedPencil
from sparsemor.pencils.regular import RegularPencil
from sparsemor.pencils.scaling import Coordinates, equilibrate, selection
from sparsemor.pencils.singular import is_singular, pin_null_space
from sparsemor.pencils.supports import supports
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

    @property
    def T(self) -> "Problem":
        """The dual problem, whose transfer function is the transpose."""
        swapped = Coordinates(self.coordinates.right, self.coordinates.left)
        return Problem(
            self.pencil.T, self.C.T, self.B.T, self.D.T, self.domain, swapped, self.manager
        )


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
    return Problem(pencil, B, C, system.D, Domain(system.dt), coordinates, manager)


def _check_range(system: System, B: Matrix, C: Matrix) -> None:
    for name, matrices in (("B", (B, system.B)), ("C", (C, system.C))):
        size, given = (max(M.max(), -M.min()) if M.size else 0.0 for M in matrices)
        limit = _EXTREME if given and not 1 / _EXTREME < given < _EXTREME else 1e10 * _EXTREME
        if size and not 1 / limit < size < limit:
            raise InputError(
                f"The entries of {name} are about {size:.0e} beside those of E, so the Gramians "
                "would leave the range of double precision. Choose other units for it."
            )


def working_matrices(system: System, plain: bool = False) -> tuple[Matrix, Matrix, Coordinates]:
    """The equilibrated sparse E and A. Unless `plain`, a small model's scaling sees B and C."""
    E, A = sp.csr_array(system.E), sp.csr_array(system.A)
    outer = Coordinates() if plain else _without_supports(system)
    if outer.right is not None:
        E, A = outer.matrix(E), outer.matrix(A)
    if plain or system.n > SMALL:
        coordinates = equilibrate(E, A, plain)
    else:
        terminals = outer.inputs(system.B), outer.outputs(system.C)
        coordinates = best_coordinates(E, A, *terminals, system.dt is not None)
    return coordinates.matrix(E), coordinates.matrix(A), outer.then(coordinates)


def _without_supports(system: System) -> Coordinates:
    if (parts := system.mechanical) is None:
        return Coordinates()
    if parts.is_implicit:
        raise InputError(
            "This model has a damping ratio, and is too large for the dense matrix of that "
            "damping. It can be reduced on the default route, verified, and swept in frequency."
        )
    held = np.flatnonzero(supports(parts.M, parts.K, parts.B, abs(parts.Cp) + abs(parts.Cv)))
    if not held.size:
        return Coordinates()
    kept = selection(system.n, others(system.n, np.append(held, held + parts.M.shape[0])))
    return Coordinates(kept, kept)


def regular_matrices(system: System, manager: SolverManager) -> tuple[Matrix, Matrix, Coordinates]:
    """Equilibrated E and A that can be factored, for work that needs no projector."""
    E, A, coordinates = working_matrices(system)
    if is_singular(E, A, manager):
        return _without_null_space(system, E, A, coordinates, manager)
    return E, A, coordinates


def _without_null_space(
    system: System, E: Matrix, A: Matrix, coordinates: Coordinates, manager: SolverManager
) -> tuple[Matrix, Matrix, Coordinates]:
    """A regular pencil with the transfer function of this singular one."""
    B, C = coordinates.inputs(system.B), coordinates.outputs(system.C)
    pinned = pin_null_space(E, A, B, C, manager)
    if pinned.right is None:
        return E, A, coordinates
    E, A = pinned.matrix(E), pinned.matrix(A)
    if not np.size(A.diagonal()) or is_singular(E, A, manager):
        raise SingularPencilError(
            "The pencil sE − A is singular: its determinant vanishes for every s, also after its "
            "redundant unknowns were removed. Look for missing or repeated equations."
        )
    return E, A, coordinates.then(pinned)


def _detect(
    system: System, manager: SolverManager, dense_limit: int, plain: bool
) -> tuple[Pencil, Coordinates]:
    if not system.n:
        return RegularPencil(sp.csr_array((0, 0)), sp.csr_array((0, 0)), manager), Coordinates()
    E, A, coordinates = working_matrices(system, plain)
    pencil = closed_form(E, A, manager)
    if pencil is None and is_singular(E, A, manager):
        E, A, coordinates = _without_null_space(system, E, A, coordinates, manager)
        pencil = closed_form(E, A, manager)
    if pencil is None:
        pencil, scaling = general_form(E, A, Domain(system.dt), manager, dense_limit)
        coordinates = coordinates.then(scaling)
    return pencil, coordinates
