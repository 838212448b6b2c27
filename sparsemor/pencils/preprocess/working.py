"""E and A in working coordinates: paired, scaled, and without penalties or redundant unknowns."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse, others
from sparsemor.errors import SingularPencilError
from sparsemor.pencils.preprocess.conditioning import working_scaling
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.preprocess.penalties import penalties, without_penalties
from sparsemor.pencils.preprocess.regularity import is_singular
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, selection
from sparsemor.pencils.preprocess.singular import pin_null_space
from sparsemor.pencils.preprocess.supports import first_order_support_elimination, supports
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System, require_explicit_damping

#: The version of the working coordinates, which is that of a checkpoint that is written in them.
COORDINATES_VERSION = 4


@dataclass(frozen=True)
class Working:
    """`eliminations` are in the user's coordinates, to which `coordinates` leads back."""

    E: Sparse
    A: Sparse
    coordinates: Coordinates
    eliminations: tuple[Elimination, ...] = ()

    def changed(self, change: Coordinates) -> "Working":
        if change.left is None and change.right is None:
            return self
        E, A = change.matrix(self.E), change.matrix(self.A)
        return replace(self, E=E, A=A, coordinates=self.coordinates.then(change))


def working_matrices(
    system: System, version: int = COORDINATES_VERSION, keep_penalties: bool = False
) -> Working:
    """Version 1 only equilibrates. Version 2 lets nothing read the state of a penalty.

    Up to version 3, the scaling of a small model is judged at a multiple pole at zero too.
    """
    given = Working(sp.csr_array(system.E), sp.csr_array(system.A), Coordinates())
    if version == 1:
        return given.changed(equilibrate(given.E, given.A, True))
    require_explicit_damping(system)
    if keep_penalties:
        return _scaled(system, given, version)
    given = _without_supports(system, given)
    working = _scaled(system, given, version)
    if system.dt is not None or not (constrained := penalties(working.E, working.A)).any():
        return working
    # The penalties have dominated the scaling, so only its order of the rows is kept.
    if working.coordinates.left is not None and given.coordinates.left is None:
        given = given.changed(Coordinates(working.coordinates.left.sign()))
    outer = given.coordinates
    terminals = outer.inputs(system.B), outer.outputs(system.C)
    E, A, change, elimination = without_penalties(
        given.E, given.A, *terminals, constrained, version > 2
    )
    back = (None if basis is None else basis.T for basis in (outer.left, outer.right))
    eliminations = *given.eliminations, elimination.in_bases(*back)
    return _scaled(system, Working(E, A, outer.then(change), eliminations), version)


def _scaled(system: System, given: Working, version: int) -> Working:
    terminals = given.coordinates.inputs(system.B), given.coordinates.outputs(system.C)
    discrete = system.dt is not None
    return given.changed(working_scaling(given.E, given.A, *terminals, discrete, version < 4))


def _without_supports(system: System, given: Working) -> Working:
    if (parts := system.mechanical) is None or parts.Ca is not None:
        return given
    constrained = np.flatnonzero(supports(parts.M, parts.K, parts.B, abs(parts.Cp) + abs(parts.Cv)))
    if not constrained.size:
        return given
    kept = selection(
        system.n, others(system.n, np.append(constrained, constrained + parts.M.shape[0]))
    )
    elimination = first_order_support_elimination(system, constrained)
    return replace(given.changed(Coordinates(kept, kept)), eliminations=(elimination,))


def without_null_space(
    system: System, given: Working, manager: SolverManager, may_stay: bool
) -> tuple[Working, bool]:
    """A pencil with the same transfer function: a regular one, or else a redundant one."""
    E, A, coordinates = given.E, given.A, given.coordinates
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
