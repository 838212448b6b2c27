"""First-order equations that a penalty such as 1e30 turns into a boundary condition."""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense, entry_rows, row_maxima
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.errors import counted
from sparsemor.pencils.preprocess.elimination import Elimination, Residual
from sparsemor.pencils.preprocess.scaling import Coordinates, selection

# Tuned on the penalties of common finite-element tools: the ratio of a penalty to its mass is this
# much above the typical ratio, and its couplings are this small beside it. These thresholds only
# propose the simplification; its effect on the response decides whether it is made.
_FASTER, _UNCOUPLED = 1e12, 1e-13
# Derived: an ordinary terminal has a strength of about √_UNCOUPLED at most on a constrained state.
THROUGH = 1e-6


def penalised(
    M: Sparse, K: Sparse, mirror: Sparse | None = None, slack: float | None = None
) -> Array:
    """A mask of the rows in which K has a penalty on its diagonal. No scaling changes the test.

    The coupling of two rows is |K_ij mirror_ij| / |K_ii K_jj|, and `mirror` is K itself by default.
    With a `slack`, a penalty may be smaller than usual by that factor, and its row may hold
    multipliers, as at the wall of a flow.
    """
    diagonal, mass = np.abs(K.diagonal()), np.abs(M.diagonal())
    if not (dynamic := (mass > 0) & (diagonal > 0)).any():
        return dynamic
    typical = np.quantile(diagonal[dynamic] / mass[dynamic], 0.1, method="lower")
    mass = np.where(mass > 0, mass, np.quantile(mass[dynamic], 0.1))
    if (is_fast := diagonal > _FASTER / (slack or 1) * typical * mass).any():
        mirror = K if mirror is None else mirror
        mirror = mirror if slack is None else mirror @ sp.diags_array(np.sign(diagonal))
        is_fast[is_fast] = _couplings(K, mirror, is_fast) <= (slack or 1) * _UNCOUPLED
    return np.asarray(is_fast)


def _couplings(K: Sparse, mirror: Sparse, mask: Array) -> Array:
    """The strongest coupling of each of these rows to another row."""
    inverse = 1 / (np.abs(K.diagonal()) + 1e-300)
    own = sp.diags_array(inverse[mask]) @ sp.csr_array(K)[mask]
    products = sp.csr_array(own.multiply(sp.csr_array(mirror)[mask] @ sp.diags_array(inverse)))
    products.data[np.flatnonzero(mask)[entry_rows(products)] == products.indices] = 0
    return row_maxima(products)


def penalties(E: Sparse, A: Sparse, slack: float | None = None) -> Array:
    """A mask of the first-order equations with a penalty. They must stand beside their unknowns."""
    if not (constrained := penalised(E, A, A.T, slack) & (E.diagonal() != 0)).any():
        return constrained
    constrained[constrained] = _couplings(A, A.T, constrained) > 0  # else it is a mode of its own
    # A state that is fed one way follows that source, however fast it is.
    rows = abs(A[constrained]).sign()
    one_way = np.diff(sp.csr_array(rows - rows.multiply(A.T.tocsr()[constrained] != 0)).indptr) > 0
    constrained[np.flatnonzero(constrained)[one_way]] = False
    return constrained


def without_penalties(
    E: Sparse, A: Sparse, B: Matrix, C: Matrix, constrained: Array, may_be_read: bool
) -> tuple[Sparse, Sparse, Coordinates, Elimination]:
    """E and A with these states algebraic or gone, their coordinates, and the effect of that.

    If `may_be_read`, a state that an output or another state reads through the penalty stays, as a
    function of its neighbours. Otherwise each row becomes 0 = −x + b u, and where no input acts on
    any of those rows, their states go.
    """
    dissipation, free = np.abs(A.diagonal()), sp.diags_array(1.0 * ~constrained)
    own = sp.diags_array(np.where(constrained, A.diagonal(), 0.0))
    scales = sp.diags_array(
        np.where(constrained, np.ldexp(1.0, -np.frexp(dissipation)[1]), 1.0), format="csr"
    )
    name = (
        f"{counted(int(constrained.sum()), 'state')} with a penalty taken as a boundary condition"
    )
    diagonal = np.column_stack([dissipation, np.abs(E.diagonal()), np.zeros(len(constrained))])[
        constrained
    ]
    driven, read = (strength(terminals, dissipation, constrained) for terminals in (B, C.T))
    readers = sp.csr_array(free @ A @ sp.diags_array(1.0 * constrained))
    one_way = sp.csr_array(readers - readers.multiply(A.T != 0))
    is_read = one_way.nnz or (read.max() > THROUGH and driven.min() <= THROUGH)
    if may_be_read and is_read:
        kept = readers if driven.max() > THROUGH else one_way
        simple_E, simple_A, coordinates = E @ free, A @ free + own + kept, Coordinates(None, scales)
        residuals = _algebraic(own, constrained), _dropped((A - simple_A).T, E.T, constrained)
    elif driven.any():
        simple_E, simple_A, coordinates = free @ E, free @ A + own, Coordinates(scales)
        residuals = _dropped(A - own, E, constrained), _algebraic(own, constrained)
    else:
        rest = selection(len(constrained), np.flatnonzero(~constrained))
        simple_E, simple_A, coordinates = E, A, Coordinates(rest, rest)
        residuals = _dropped(A, E, constrained, B), _dropped(A.T, E.T, constrained, C.T)
    simple_E, simple_A = (coordinates.matrix(sp.csr_array(X)) for X in (simple_E, simple_A))
    return simple_E, simple_A, coordinates, Elimination(name, *residuals, diagonal)


def strength(terminals: Matrix, dissipation: Array, constrained: Array) -> Array:
    """The largest entry of each terminal on a constrained state, over its largest elsewhere."""
    sizes = sp.csr_array(
        sp.diags_array(1 / np.sqrt(np.where(dissipation > 0, dissipation, 1.0))) @ abs(terminals)
    )
    on_constrained, on_others = (
        dense(sizes[rows].max(axis=0)).ravel() for rows in (constrained, ~constrained)
    )
    if terminals.shape[1] > FEW_TERMINALS:  # the whole field holds the boundary values too
        on_others = on_others.max()
    return np.asarray(on_constrained / np.maximum(on_others, 1e-100 * on_constrained + 1e-300))


def _dropped(A: Sparse, E: Sparse, constrained: Array, *terminals: Matrix) -> Residual:
    rows = np.flatnonzero(constrained)
    couplings = sp.csr_array(A)[rows], -sp.csr_array(E)[rows]
    return Residual(tuple(sp.csr_array(X)[rows] for X in terminals), couplings)


def _algebraic(own: Sparse, constrained: Array) -> Residual:
    """On this side the state stays, and its value times the penalty is the residual."""
    return Residual((), (sp.csr_array(own)[np.flatnonzero(constrained)],))
