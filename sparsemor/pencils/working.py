"""E and A in working coordinates: paired, scaled, and without penalties or redundant unknowns."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemor.arrays import Sparse, others
from sparsemor.errors import InputError, SingularPencilError
from sparsemor.pencils.conditioning import SMALL, best_coordinates
from sparsemor.pencils.mirroring import judged_coordinates
from sparsemor.pencils.penalties import penalties, without_penalties
from sparsemor.pencils.scaling import Coordinates, equilibrate, selection
from sparsemor.pencils.singular import is_singular, pin_null_space
from sparsemor.pencils.supports import supports
from sparsemor.solvers.conditioning import is_plainly_regular
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System


class Working(NamedTuple):
    E: Sparse
    A: Sparse
    coordinates: Coordinates

    def changed(self, change: Coordinates) -> "Working":
        if change.left is None and change.right is None:
            return self
        return Working(change.matrix(self.E), change.matrix(self.A), self.coordinates.then(change))


def working_matrices(system: System, plain: bool = False) -> Working:
    """Unless `plain`, a small model's scaling sees B and C, and penalties are taken out."""
    given = Working(sp.csr_array(system.E), sp.csr_array(system.A), Coordinates())
    if plain:
        return given.changed(equilibrate(given.E, given.A, True))
    working = _scaled(system, given := given.changed(_without_supports(system)))
    if system.dt is None and (held := penalties(working.E, working.A)).any():
        # Their size has spoilt the scaling, so only its order of the rows is kept.
        left = working.coordinates.left
        given = (
            given
            if left is None or given.coordinates.left is not None
            else given.changed(Coordinates(left.sign()))
        )
        B = given.coordinates.inputs(system.B)
        E, A, change = without_penalties(given.E, given.A, B, held)
        working = _scaled(system, Working(E, A, given.coordinates.then(change)))
    return working


def _scaled(system: System, given: Working) -> Working:
    E, A, outer = given
    terminals = outer.inputs(system.B), outer.outputs(system.C)
    if system.n > SMALL:
        return given.changed(judged_coordinates(E, A, *terminals))
    return given.changed(best_coordinates(E, A, *terminals, system.dt is not None))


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


def regular_matrices(system: System, manager: SolverManager) -> tuple[Working, bool]:
    """For work that needs no projector; and whether E and A still share a null space."""
    working, large = working_matrices(system), system.n > SMALL
    if large and is_plainly_regular(working.E):
        return working, False
    return without_null_space(system, working, manager, large)


def without_null_space(
    system: System, given: Working, manager: SolverManager, may_stay: bool
) -> tuple[Working, bool]:
    """A pencil with the same transfer function: a regular one, or else a redundant one."""
    E, A, coordinates = given
    if not is_singular(E, A, manager, points=slice(1 if may_stay else None)):
        return given, False
    B, C = coordinates.inputs(system.B), coordinates.outputs(system.C)
    pinned = pin_null_space(E, A, B, C, manager, may_stay)
    if pinned is None or pinned.right is None:
        return given, pinned is None
    working = given.changed(pinned)
    if not np.size(working.A.diagonal()) or is_singular(working.E, working.A, manager):
        raise SingularPencilError(
            "The pencil sE − A is singular: its determinant vanishes for every s, also after its "
            "redundant unknowns were removed. Look for missing or repeated equations."
        )
    return working, False
