"""Products and multigrid cycles that keep a vector on the free unknowns and on its constraints.

With constraints Gᵀx = 0, as in Stokes flow, a cycle lies between two orthogonal projections onto
their null space. Each projection is an accurate solve with GᵀG.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor._util.distributed import block_of, compressed, diagonal_matrix
from sparsemor._util.rows import rows_of
from sparsemor.affine import AffineModel
from sparsemor.parametric.loose.unknowns import NotForLooseSolves, Unknowns
from sparsemor.solvers import conjugate_gradients as cg
from sparsemor.solvers.backends.petsc import PetscCycles
from sparsemor.solvers.cycles import Cycles, ThreadedCycles
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.rigid_modes import RigidModes

ACCURATE = 1e-11  # tuned on Stokes flow: the accuracy of a projection for the basis or a norm
# Tuned: the cycle for GᵀG gets this much more diagonal, since an enclosed flow makes it singular.
_RAISED = 1e-7


class Preconditioning:
    """Every vector has an entry for each of this rank's unknowns."""

    def __init__(
        self,
        model: AffineModel,
        unknowns: Unknowns,
        modes: RigidModes | None,
        manager: SolverManager,
    ) -> None:
        self.rows, self._T, self._unknowns, self._manager = model.rows, model.T, unknowns, manager
        self.is_free, self._are_all_free = unknowns.is_free, self.rows.all(unknowns.is_free)
        #: The unknowns of the multigrid cycles, whose coarse grids would spoil a penalty.
        self._is_cycled = self.is_free & ~unknowns.is_penalised
        self._are_all_cycled = self.rows.all(self._is_cycled)
        self._modes = modes and modes.restricted(self._is_cycled, self.rows)
        self._G: Matrix = None
        if self.rows.any(unknowns.is_multiplier):
            self._find_constraints(model.T.terms(0)[0])

    def _find_constraints(self, K: Matrix) -> None:
        is_free, is_multiplier = self.is_free, self._unknowns.is_multiplier
        self._G = block_of(K, is_free, is_multiplier)
        self._Gt = compressed(self._G.T)
        if self.rows.any((laplacian := compressed(self._Gt @ self._G)).diagonal() == 0):
            raise NotForLooseSolves("Loose solves need a free unknown in every constraint.")
        raised = laplacian + diagonal_matrix(_RAISED * laplacian.diagonal(), rows_of(laplacian))
        cycles = self._cycles([raised], None, True)
        self._laplacian = cycles.product(laplacian), cycles.for_norm()
        x = self.rows.random(1)[:, 0] * is_free
        before, after = ((K @ y)[is_multiplier] for y in (x, self.projected(x)))
        if self.rows.norm(after) > 1e3 * ACCURATE * self.rows.norm(before):
            raise NotForLooseSolves("The constraints are not the transposes of their forces.")

    def multipliers(self, forces: Array, tolerance: float = ACCURATE) -> Array:
        """Those that best balance these forces on the free unknowns."""
        scale = float(self.rows.norm(forces))
        return cg.solve(*self._laplacian, self._Gt @ forces, tolerance, scale, self.rows)

    def projected(self, x: Array, tolerance: float = ACCURATE) -> Array:
        """The nearest vector that is zero but for the free unknowns, and meets the constraints."""
        x = x if self._are_all_free else x * self.is_free
        if self._G is not None:
            x[self.is_free] -= self._G @ self.multipliers(x[self.is_free], tolerance)
        return x

    def cycles(self, base: Array, varying: Sequence[int] = ()) -> Cycles:
        """For the sum of T's matrices with the weights `base`, plus multiples of the `varying`."""
        pairs = zip(base, self._T.matrices, strict=True)
        first, *rest = (X if weight == 1 else weight * X for weight, X in pairs if weight)
        terms = [sum(rest, first), *(self._T.matrices[k] for k in varying)]
        if not self._are_all_cycled:
            terms = [block_of(X, self._is_cycled, self._is_cycled) for X in terms]
        if not self.rows.all(terms[0].diagonal() > 0):
            raise NotForLooseSolves("Loose solves need a positive stiffness at every unknown.")
        return self._cycles(terms, self._modes, all(self._unknowns.is_symmetric))

    def _cycles(self, terms: list[Matrix], modes: RigidModes | None, is_symmetric: bool) -> Cycles:
        if self.rows.comm is None:
            return ThreadedCycles(terms, modes, self._manager)
        return PetscCycles(terms, modes, is_symmetric, self.rows)

    def product(self, weights: Array, cycles: Cycles, transposed: bool = False) -> cg.Action:
        """With the sum of T's matrices under these weights."""
        triples = zip(weights, self._T.matrices, self._unknowns.is_symmetric, strict=True)
        terms = [
            (weight, cycles.product(X.T if transposed and not is_symmetric else X))
            for weight, X, is_symmetric in triples
            if weight
        ]
        return lambda x: np.asarray(sum(weight * times(x) for weight, times in terms))

    def symmetric_product(self, weights: Array, cycles: Cycles) -> cg.Action:
        """With the symmetric part of that sum, and then projected."""
        if all(self._unknowns.is_symmetric):
            return composed(self.projected, self.product(weights, cycles))
        first, second = (self.product(weights / 2, cycles, side) for side in (False, True))
        return lambda x: self.projected(first(x) + second(x))

    def embedded(self, cycle: cg.Action, weights: Array) -> cg.Action:
        """The cycle for these weights, on all unknowns. A penalised one gets a Jacobi step."""
        if self._are_all_cycled:
            return cycle
        diagonal = weights @ np.array([X.diagonal() for X in self._T.matrices])
        jacobi = 1 / np.where(self._unknowns.is_penalised & (diagonal > 0), diagonal, np.inf)

        def action(x: Array) -> Array:
            result = jacobi * x
            result[self._is_cycled] = cycle(x[self._is_cycled])
            return np.asarray(result)

        return action


def composed(*actions: cg.Action) -> cg.Action:
    """The last action comes first."""
    return lambda x: reduce(lambda vector, action: action(vector), reversed(actions), x)
