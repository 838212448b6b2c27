"""Finds the structure of a pencil."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse
from sparsemor._util.domain import Domain
from sparsemor.errors import SingularMatrixError, StructureError
from sparsemor.pencils.blocks import Blocks
from sparsemor.pencils.closed_form.dirichlet import DirichletPencil
from sparsemor.pencils.closed_form.hessenberg import HessenbergPencil
from sparsemor.pencils.closed_form.mixed_index import MixedIndexPencil
from sparsemor.pencils.closed_form.regular import RegularPencil
from sparsemor.pencils.closed_form.semi_explicit import SemiExplicitPencil
from sparsemor.pencils.closed_form.zero_rows import OneSidedPencil
from sparsemor.pencils.general.contour import ContourPencil
from sparsemor.pencils.general.far_shift import WORST_ACCURACY, FilteredPencil
from sparsemor.pencils.general.staircase import StaircasePencil
from sparsemor.pencils.preprocess.conditioning import SMALL
from sparsemor.pencils.preprocess.null_spaces import expose
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.pencils.preprocess.redundant import SEMIDEFINITE_RAISE, raise_for
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, equilibrate_evenly
from sparsemor.pencils.preprocess.singular import is_free_gauge
from sparsemor.pencils.preprocess.working import Working, without_null_space
from sparsemor.pencils.sparse_pencil import MatrixPencil
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System

# Tuned: if the projectors are less accurate than this, a second scaling is tried.
_WELL_SPLIT = 1e-12
# Tried in this order; each returns a pencil, or None if the structure is not its own.
CLOSED_FORMS = (RegularPencil.recognise, SemiExplicitPencil.recognise, HessenbergPencil.recognise)


Found = tuple[MatrixPencil, Coordinates]


@dataclass
class _Search:
    """What the steps of detection work on. Removing a null space replaces `working`."""

    system: System
    working: Working
    blocks: Blocks | None
    manager: SolverManager
    #: Whether the model is too large for the dense staircase.
    is_sparse: bool
    #: Whether the forms for large models are tried, and those that older checkpoints lack.
    is_large: bool
    is_current: bool
    is_pinned: bool = False

    @property
    def matrices(self) -> tuple[Sparse, Sparse]:
        return self.working.E, self.working.A

    def found(self, pencil: MatrixPencil | None) -> Found | None:
        return None if pencil is None else (pencil, self.working.coordinates)

    def found_after(self, changed: Found | None) -> Found | None:
        return changed and (changed[0], self.working.coordinates.then(changed[1]))


def detect_structure(
    system: System, working: Working, manager: SolverManager, dense_limit: int, version: int
) -> Found:
    """The pencil of the first step in `STEPS` that finds one, and the coordinates it works in.

    Only the forms of that version are tried, since a checkpoint is in one of those.
    """
    blocks, is_large = Blocks.find(working.E, working.A, manager), system.n > SMALL and version > 1
    is_sparse = working.A.shape[0] > dense_limit
    search = _Search(system, working, blocks, manager, is_sparse, is_large, version > 2)
    return next(filter(None, (step(search) for step in STEPS)))


def _by_pattern(search: _Search) -> Found | None:
    """The closed forms that the zero rows and columns of E show."""
    pencil = closed_form(search.blocks)
    if pencil is None and search.is_large:
        pencil = OneSidedPencil.find(*search.matrices, search.manager)
    if pencil is None and search.is_large and search.is_current and not search.blocks:
        pencil = dirichlet_form(*search.matrices, search.manager)
    return search.found(pencil)


def _by_null_vectors_of_E(search: _Search) -> Found | None:
    search.is_large &= 4 * search.working.A.nnz < search.system.n**2  # the next steps need sparsity
    if not (search.is_large and search.is_sparse) or search.blocks:
        return None
    return search.found_after(exposed_form(*search.matrices, None, search.manager))


def _by_gauge(search: _Search) -> Found | None:
    """For a symmetric semidefinite A, the factor of its algebraic block shows the null space."""
    blocks, system, coordinates = search.blocks, search.system, search.working.coordinates
    if not (search.is_large and search.is_sparse and search.is_current and blocks):
        return None
    if not blocks.A.diagonal().all() or raise_for(*search.matrices) != SEMIDEFINITE_RAISE:
        return None
    with suppress(SingularMatrixError):
        pencil = SemiExplicitPencil.recognise_redundant(blocks)
        B, C = coordinates.inputs(system.B), coordinates.outputs(system.C)
        if pencil and is_free_gauge(pencil.null_vectors, B, C):
            return search.found(pencil)
    return None


def _by_common_null_space(search: _Search) -> Found | None:
    """A large null space of both E and A stays. A small one is pinned, before a new search."""
    manager = search.manager
    regular, is_redundant = without_null_space(
        search.system, search.working, manager, search.is_large
    )
    if is_redundant:
        return search.found(redundant_form(*search.matrices, search.blocks, manager))
    if regular is search.working:
        return None
    search.working, search.is_pinned = regular, True
    search.blocks = Blocks.find(regular.E, regular.A, manager)
    return _by_pattern(search)


def _by_hidden_constraints(search: _Search) -> Found | None:
    if not (search.is_large and search.is_sparse and (search.blocks or search.is_pinned)):
        return None
    return search.found_after(exposed_form(*search.matrices, search.blocks, search.manager))


def _by_far_shift_or_contour(search: _Search) -> Found | None:
    if not search.is_sparse:
        return None
    general = large_form if search.is_large else ContourPencil
    return search.found(general(*search.matrices, search.manager))


def _by_staircase(search: _Search) -> Found | None:
    """Dense rank decisions. If one is in doubt, a closed form may still settle it."""
    (E, A), manager = search.matrices, search.manager
    try:
        return search.found_after(small_form(E, A, Domain(search.system.dt), manager))
    except StructureError:
        found = search.found(OneSidedPencil.find(E, A, manager))
        if found := found or search.found_after(exposed_form(E, A, search.blocks, manager)):
            return found
        raise


#: Tried in this order. Each gives a pencil or None; one of the last two gives a pencil or raises.
STEPS = (
    _by_pattern,
    _by_null_vectors_of_E,
    _by_gauge,
    _by_common_null_space,
    _by_hidden_constraints,
    _by_far_shift_or_contour,
    _by_staircase,
)


def closed_form(blocks: Blocks | None) -> MatrixPencil | None:
    """A pencil whose projectors have a closed form. Such a pencil is regular."""
    found = (recognise(blocks) for recognise in CLOSED_FORMS) if blocks else ()
    return next(filter(None, found), None)


def dirichlet_form(E: Sparse, A: Sparse, manager: SolverManager) -> MatrixPencil | None:
    """A closed form inside Dirichlet rows, whose unknowns still have their columns of E."""
    return DirichletPencil.find(
        E, A, manager, lambda blocks: closed_form(blocks) or MixedIndexPencil.recognise(blocks)
    )


def exposed_form(
    E: Sparse, A: Sparse, blocks: Blocks | None, manager: SolverManager
) -> tuple[MatrixPencil, Coordinates] | None:
    """A closed form, once a sparse change of basis has turned null vectors into unit vectors.

    Those of E come first, and then those of the algebraic block, which are the constraints.
    """
    coordinates = Coordinates()
    if blocks is None:
        if (exposure := expose(E, manager)) is None:
            return None
        E, A, coordinates = _rescaled(exposure.without(E), A, exposure.coordinates)
        if (blocks := Blocks.find(E, A, manager)) is None:
            return None
        if pencil := closed_form(blocks):
            return pencil, coordinates
    if pencil := MixedIndexPencil.recognise(blocks):
        return pencil, coordinates
    rows, columns = (sp.diags_array(1.0 * ~mask) for mask in filled(E))
    if (exposure := expose(sp.csr_array(rows @ A @ columns), manager)) is None:
        return None
    E, A, change = _rescaled(E, A, exposure.coordinates)
    blocks = Blocks(E, A, manager, *filled(E))
    found = HessenbergPencil.recognise(blocks) or MixedIndexPencil.recognise(blocks)
    return (found, coordinates.then(change)) if found else None


def _rescaled(E: Sparse, A: Sparse, change: Coordinates) -> tuple[Sparse, Sparse, Coordinates]:
    A = change.matrix(A)
    scaling = equilibrate(E, A)
    return scaling.matrix(E), scaling.matrix(A), change.then(scaling)


def redundant_form(
    E: Sparse, A: Sparse, blocks: Blocks | None, manager: SolverManager
) -> MatrixPencil:
    """For E and A that share a large null space."""
    if pencil := blocks and SemiExplicitPencil.recognise_redundant(blocks):
        return pencil
    filtered = FilteredPencil(E, A, manager, True)
    if not filtered.accuracy <= WORST_ACCURACY:
        raise StructureError(
            "E and A share a large null space, and the finite poles of the rest cannot be told "
            "from the infinite ones. Remove the null space; a vector potential needs a gauge."
        )
    return filtered


def large_form(E: Sparse, A: Sparse, manager: SolverManager) -> MatrixPencil:
    """For any regular E and A. The contour integral is the last resort."""
    filtered = FilteredPencil(E, A, manager)
    if filtered.accuracy <= WORST_ACCURACY:
        return filtered
    reach = filtered.reach
    del filtered
    return ContourPencil(E, A, manager, reach)


def small_form(
    E: Sparse, A: Sparse, domain: Domain, manager: SolverManager
) -> tuple[MatrixPencil, Coordinates]:
    """The pencil from dense rank decisions, and the further scaling that it works in."""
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
