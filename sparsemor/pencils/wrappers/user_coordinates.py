"""The detected pencil, in the user's own coordinates."""

import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor.algebra import takes_results
from sparsemor.errors import SingularPencilError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem, prepare
from sparsemor.pencils.sparse_pencil import SplitPencil
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System


@takes_results
def detect(system: System, *, solver: str = "auto") -> Pencil:
    """The pencil sE − A of a system, with its `structure`, its `index` and its projectors.

    Parameters
    ----------
    system
        The model.
    solver
        As in `reduce`.

    Returns
    -------
    Pencil
        In the coordinates of the system.

    Raises
    ------
    SingularPencilError
        If det(sE − A) vanishes for every s.
    StructureError
        If finite and infinite poles cannot be told apart.

    Examples
    --------
    >>> pencil = detect(System([[-1, 1], [1, 0]], [1, 0], [0, 1], E=[[1, 0], [0, 0]]))
    >>> pencil.structure, pencil.index, pencil.finite_size
    ('Stokes-like', 2, 0)
    """
    problem = prepare(system, SolverManager(solver))
    if problem.pencil.size != system.n:  # redundant unknowns, or supports, were taken out
        plain = System(system.A, system.B, system.C, system.D, system.E, system.dt)
        problem = prepare(plain, SolverManager(solver), checkpoint_version=1)
    if problem.pencil.size != system.n:
        raise SingularPencilError(
            "The pencil sE − A is singular, so it has no spectral projectors."
        )
    return _LiftedPencil(system, problem)


class _LiftedPencil(SplitPencil):
    """If the working pencil is Lᵀ(E, A)R, the user's has S = R S_working Lᵀ."""

    def __init__(self, system: System, problem: Problem) -> None:
        super().__init__(sp.csr_array(system.E), sp.csr_array(system.A), problem.manager)
        working, self._problem = problem.pencil, problem
        self.index, self.structure = working.index, working.structure
        self.finite_size, self.accuracy = working.finite_size, working.accuracy

    def solve_infinite(self, X: Array, transposed: bool = False) -> Array:
        problem = self._problem.T if transposed else self._problem
        coordinates = problem.coordinates
        return coordinates.lift_right(problem.pencil.solve_infinite(coordinates.inputs(X)))
