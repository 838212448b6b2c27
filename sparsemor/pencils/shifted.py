"""Solves with A + pE, on the smallest and most symmetric matrix that gives them."""

import numpy as np

from sparsemor._util.arrays import Sparse
from sparsemor.pencils.preprocess.redundant import ConsistentFactor, raise_for, raised
from sparsemor.pencils.quadratic import Kinematics
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.symmetry import RowScaledFactor, symmetrised


class ShiftedSolver:
    """Eliminates the velocities of a second-order model, and uncovers hidden symmetry.

    If the pencil is `redundant`, E and A share a null space that no right-hand side touches.
    """

    def __init__(
        self, E: Sparse, A: Sparse, manager: SolverManager, redundant: bool = False
    ) -> None:
        self._exact = (E, A) if redundant else None
        self._raise = raise_for(E, A) if redundant else 0.0
        E, A = (raised(E, self._raise), raised(A, self._raise)) if redundant else (E, A)
        self.kinematics = Kinematics.find(E, A, manager)
        family = MatrixFamily([A, E] if self.kinematics is None else self.kinematics.take_terms())
        family, self._rows = symmetrised(family)
        self._solver = manager.prepare(family, "main")
        #: Factors that their first user has left for the next one.
        self.spare: dict[complex, Factor] = {}
        #: The number of rows of the matrices that are factored.
        self.size = family.size
        mass = family.terms[1].diagonal()[np.diff(family.terms[1].indptr) > 0]
        one_sign = bool((mass > 0).all() or (mass < 0).all())
        is_exact = family.symmetric and not family.is_nearly_symmetric and self.kinematics is None
        #: Row factors that make both E and A symmetric, if there are any.
        self.mirror = (
            (np.ones(family.size) if self._rows is None else self._rows) if is_exact else None
        )
        self.self_adjoint = family.symmetric and self.kinematics is None and one_sign

    def factor(self, shift: complex) -> Factor:
        if shift in self.spare:
            return self.spare.pop(shift)
        factor = self._solver.factor(shift)
        if self._rows is not None:
            factor = RowScaledFactor(factor, self._rows[:, None])
        if self.kinematics is not None:
            factor = self.kinematics.expand(factor, shift)
        if self._exact is None:
            return factor
        return ConsistentFactor(factor, self._exact[1] + shift * self._exact[0], self._raise)

    def factor_cost(self) -> float:
        return self._solver.backend.factor_cost()
