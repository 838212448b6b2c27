"""Finds the structure of a pencil."""

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from sparsemor.arrays import Sparse
from sparsemor.domain import Domain
from sparsemor.errors import StructureError
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.contour import ContourPencil
from sparsemor.pencils.hessenberg import HessenbergPencil
from sparsemor.pencils.matrices import MatrixPencil
from sparsemor.pencils.regular import RegularPencil
from sparsemor.pencils.scaling import Coordinates, equilibrate_evenly
from sparsemor.pencils.semi_explicit import SemiExplicitPencil
from sparsemor.pencils.staircase import StaircasePencil
from sparsemor.solvers.manager import SolverManager

_WELL_SPLIT = 1e-12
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


def general_form(
    E: Sparse, A: Sparse, domain: Domain, manager: SolverManager, dense_limit: int
) -> tuple[MatrixPencil, Coordinates]:
    """A pencil for any regular E and A, and the further scaling that it works in."""
    if A.shape[0] > dense_limit:
        return ContourPencil(E, A, manager), Coordinates()
    pencil = _staircase(E, A, domain, manager)
    if pencil.accuracy > _WELL_SPLIT:
        # A unit diagonal of E makes its rank clear, but with very fast poles it spreads the rows
        # of A over many decades. Scaling both alike then gives the better subspaces.
        scaling = equilibrate_evenly(E, A)
        with suppress(StructureError):
            other = _staircase(scaling.matrix(E), scaling.matrix(A), domain, manager)
            if other.accuracy < pencil.accuracy and other.finite_size == pencil.finite_size:
                other.index = min(other.index, pencil.index)
                return other, scaling
    return pencil, Coordinates()


def _staircase(E: Sparse, A: Sparse, domain: Domain, manager: SolverManager) -> StaircasePencil:
    """A tiny singular value of E is a parasitic element if its pole is stable, and else noise.

    Noise comes from the digits that an export has lost, and puts poles on both sides.
    """
    pencil = StaircasePencil(E, A, manager)
    if pencil.doubtful:
        with suppress(StructureError), np.errstate(all="ignore"):
            strict = StaircasePencil(E, A, manager, strict=True)
            poles = la.eigvals(A.toarray(), E.toarray())
            further = poles[np.argsort(np.abs(poles))][pencil.finite_size : strict.finite_size]
            if (np.isfinite(further) & (domain.margin(further) > 0)).all():
                return strict
    return pencil
