"""Finds every unstable pole of a large pencil, whether or not an input or an output meets it.

Let y be a left eigenvector of unit length. An ADI step multiplies yᵀW by |λ − p̄|/|λ + p|, which is
at least one if λ is not stable. So ‖W‖ never falls below the first |yᵀW|, which for a random W is
a standard normal number. If ADI drives ‖W‖ below τ, an unstable pole is left with a probability of
about τ at most. Otherwise the steps amplify that mode, and ADI deflates it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsemor._util.arrays import Array, frobenius, random_block
from sparsemor.equations.adi.iteration import AdiSettings
from sparsemor.equations.adi.solver import AdiSolver
from sparsemor.equations.schur import FiniteSchurForm
from sparsemor.equations.tall import TallMatrix
from sparsemor.errors import ConvergenceError
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem

#: Tuned: the probability τ with which a pole may be missed. A tenth of it costs a tenth more steps.
MISS_PROBABILITY = 1e-4
# Tuned on lightly damped structures: the factorisations after which a probe is given up.
_MOST_SHIFTS = 80
# Tuned to take minutes at most: the finite poles of a Schur form, and the entries of its bases.
_MOST_POLES, _MOST_ENTRIES = 3000, 3e7


def without_unstable_poles(
    problem: Problem, pencil: Pencil, tell: Callable[[int], None]
) -> tuple[Pencil, str]:
    """The pencil with the unstable poles that were found deflated, and how they were sought.

    That is "probed", or by all "eigenvalues" if the probe does not finish. It is "partly probed"
    if the model is too large for those. `tell` is given the number of steps after each round.
    """
    found, is_complete = _probed(problem, pencil, tell)
    if is_complete:
        return found, "probed"
    if problem.dynamic_size > _MOST_POLES or pencil.size * problem.dynamic_size > _MOST_ENTRIES:
        return found, "partly probed"
    problem.manager.require(160 * pencil.size * problem.dynamic_size, "all eigenvalues")
    return FiniteSchurForm(pencil, problem.domain).stable_part().pencil, "eigenvalues"


def _probed(problem: Problem, pencil: Pencil, tell: Callable[[int], None]) -> tuple[Pencil, bool]:
    draws = random_block(pencil.size, 1, seed=1)
    probe: Array = pencil.apply_E(draws)
    probe = probe * (frobenius(draws) / (frobenius(probe) or 1.0))
    alone = replace(problem, pencil=pencil, B=probe, C=np.zeros((0, pencil.size)))
    solver, usage = AdiSolver(alone, [probe], AdiSettings(), None), problem.manager.usage
    last = usage.factorisations + _MOST_SHIFTS
    try:
        while (size := frobenius(solver.iteration.sides[0].W)) > MISS_PROBABILITY:
            adi = solver.iteration
            if usage.factorisations > last or not adi.error:
                return solver.pencil, False
            solver.advance(adi.error * (MISS_PROBABILITY / size) ** 2 / 4, {})
            adi.sides[0].Z = TallMatrix(pencil.size)  # the Gramian itself is of no use
            if solver.iteration is not adi:
                last = usage.factorisations + _MOST_SHIFTS
            tell(len(adi.shifts))
    except ConvergenceError:
        return solver.pencil, False
    finally:
        solver.release()
    return solver.pencil, True
