"""The kinds of models for which an energy is sought, in order.

| Kind | Module | It is tried for |
|---|---|---|
| K is definite | `energy` | any pencil with no pole set apart |
| K is definite but for the poles that are kept | `semidefinite` | a symmetric one with kept poles |
| K is semidefinite, and B and Cᵀ lie in its range | `semidefinite` | a symmetric one with a gauge |
| the static unknowns can be condensed | `quasi_static` | one whose E has more columns than rows |
| K + U Uᵀ is definite | `few_directions` | any other whose E is symmetric |
"""

from contextlib import suppress

import scipy.sparse as sp

from sparsemor.bounds.dissipativity.energy import Energy, NoProof, definite_energy
from sparsemor.bounds.dissipativity.few_directions import energy_with_few_directions
from sparsemor.bounds.dissipativity.quasi_static import condensed_energy
from sparsemor.bounds.dissipativity.semidefinite import semidefinite_energy
from sparsemor.errors import NumericalError, UnstableError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.wrappers.cayley import continuous
from sparsemor.solvers.base import Factor


def find_energy(
    problem: Problem, pencil: Pencil, at_zero: list[Factor], one_sided: bool, has_static: bool
) -> Energy:
    """Finds D and tests K. The proof also needs `with_semidefinite_mass`.

    `at_zero` holds the factor of A, if ADI still has one. A resumed iteration has none, but may
    have A⁻¹B. All kinds but the first need that, continuous time, and a direct solver.
    """
    working = continuous(pencil, problem.domain)
    if (matrices := working.sparse_pair()) is None:
        raise NoProof("the pencil is known only by its action")
    E, A = (sp.csr_array(matrix) for matrix in matrices)
    is_direct = problem.manager.usage.solver != "amg"
    is_plain = has_static and is_direct and not (one_sided or problem.domain.discrete)
    if pencil.deflation is not None or pencil.redundant or pencil.origin_shift:
        if is_plain and not pencil.accuracy:
            with suppress(NoProof):
                return semidefinite_energy(problem, pencil, E, A)
        if pencil.deflation is not None:
            raise NoProof("it has poles on or beyond the stability boundary")
        raise NoProof("A has a null space, so it is only semidefinite")
    if pencil.accuracy:
        raise NoProof("its projectors have no closed form")
    try:
        return definite_energy(problem, working, E, A, at_zero, one_sided, has_static)
    except NoProof:
        for other in (condensed_energy, energy_with_few_directions) if is_plain else ():
            with suppress(NoProof, NumericalError, UnstableError):
                return other(problem, E, A)
        raise
