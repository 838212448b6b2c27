"""The poles that a reduced model keeps exactly."""

import numpy as np

from sparsemor.equations.origin import without_untouched
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.model import Model, project


def unstable_part(pencil: Pencil, problem: Problem) -> Model:
    """The poles that the pencil sets aside, exactly, less the idle ones at the origin."""
    B, C = problem.B, problem.C
    if (kept := pencil.deflation) is not None:
        if problem.is_mechanical:
            return project(kept.pencil, B, C, kept.left, kept.right)
        return project(kept.pencil, B, C, *without_untouched(kept, problem.domain, B, C))
    nothing = np.zeros((pencil.size, 0))
    return project(pencil, B, C, nothing, nothing)
