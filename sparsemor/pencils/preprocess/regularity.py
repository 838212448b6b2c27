"""The test of whether det(sE − A) vanishes for every s."""

from sparsemor._util.arrays import Sparse
from sparsemor.pencils.preprocess.conditioning import SMALL
from sparsemor.pencils.preprocess.scaling import typical_rate
from sparsemor.pencils.quadratic import Kinematics
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.invertibility import regular_factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.symmetry import symmetrised


def is_singular(
    E: Sparse, A: Sparse, manager: SolverManager, surely: bool = False, points: slice = slice(None)
) -> bool:
    """Whether sE − A is singular at unremarkable points of several magnitudes."""
    rate, factors = typical_rate(E, A), [0.731, 1.9e-3, 57.1]
    shifts = [-factor * rate for factor in factors[points]]
    if not surely and A.shape[0] > SMALL and (kinematics := Kinematics.find(E, A, manager)):
        # Without the velocities, the factor is several times smaller.
        manager.left_for_later = E, A, kinematics  # the shifted solves need the same elimination
        family, _ = symmetrised(MatrixFamily([kinematics.at(shifts[0])]))
        if regular_factor(manager, family.terms[0]) is not None:
            return False
    return all(regular_factor(manager, A + shift * E, surely=surely) is None for shift in shifts)
