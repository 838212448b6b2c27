"""Finds the structure of a pencil."""

from sparsemor.arrays import Sparse
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.contour import ContourPencil
from sparsemor.pencils.hessenberg import HessenbergPencil
from sparsemor.pencils.matrices import MatrixPencil
from sparsemor.pencils.regular import RegularPencil
from sparsemor.pencils.semi_explicit import SemiExplicitPencil
from sparsemor.pencils.staircase import StaircasePencil
from sparsemor.solvers.manager import SolverManager

# Tried in this order; each returns a pencil, or None if the structure is not its own.
CLOSED_FORMS = (RegularPencil.recognise, SemiExplicitPencil.recognise, HessenbergPencil.recognise)


def closed_form(E: Sparse, A: Sparse, manager: SolverManager) -> MatrixPencil | None:
    """A pencil whose projectors have a closed form. Such a pencil is regular."""
    blocks = Blocks.find(E, A, manager)
    if blocks is not None:
        for recognise in CLOSED_FORMS:
            if (pencil := recognise(blocks)) is not None:
                return pencil
    return None


def general_form(E: Sparse, A: Sparse, manager: SolverManager, dense_limit: int) -> MatrixPencil:
    """A pencil for any regular E and A."""
    return (StaircasePencil if A.shape[0] <= dense_limit else ContourPencil)(E, A, manager)
