"""Recognises the forms in which finite-element programs export a boundary condition.

Each form prescribes one unknown as xⱼ = Xⱼu, where Xⱼ is zero for a support. Where the form has a
reaction force, the outputs may read Yⱼᵀ times that force. All forms but the penalty are exact, and
are recognised by the pattern of T and by equal entries, with no threshold.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, entry_rows, is_diagonal
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.pencils.preprocess.penalties import penalised, penalties, strength

# Tuned on clamped sheets: a signal through a penalty loses digits from a far smaller penalty on
# than a support does. This only proposes the elimination; its effect on the response decides.
_SLACK = 1e4
_SAME_PENALTY = 1e-6  # derived: a penalty that passes the test is far above its row's own stiffness


@dataclass(frozen=True)
class BoundaryRows:
    """The rows of one form. Their equations and their unknowns leave the model together."""

    #: The key of the form in the report.
    form: str
    rows: Array
    #: X and Y, with a row for each unknown of the model; None stands for zero.
    prescribed: Sparse | None = None
    reactions: Sparse | None = None
    #: The index that these rows give the pencil at least, and how many of them are unstable.
    index: int = 0
    unstable: Array = field(default_factory=lambda: np.zeros(0, int))
    #: Whether no algorithm can be trusted with the model as long as it has these rows.
    must_go: bool = False


class Pattern:
    """Where the terms of a model have entries. No row in `protected` is a boundary row.

    `stiffness` and `mass` are the diagonals of the first and the last power of s at these `values`.
    """

    def __init__(self, model: AffineModel, values: Array, protected: Array) -> None:
        self.values = values
        self.model, self.constant = model, model.T.terms(0)[0]
        self.B, self.Ct = model.B.terms(0)[0], model.Ct.terms(0)[0]
        self.masses = list(model.T.terms(model.T.degree).values())
        self._diagonals = model.T.mapped(lambda X: X.diagonal())
        self.stiffness, *self.damping, self.mass = self._diagonals.coefficients(values)
        self.is_free = np.ones(model.size, dtype=bool)
        self.is_free[protected] = False
        self.has_mass, self.is_driven = _filled(self.masses), _filled(model.B.matrices)
        self.is_read = _filled(model.Ct.matrices)
        self.is_coupled_row = self._is_coupled(by_column=False)

    def _is_coupled(self, by_column: bool) -> Array:
        pairs = zip(self.model.T.matrices, self._diagonals.matrices, strict=True)
        return np.asarray(np.any([_counts(X, by_column) > (d != 0) for X, d in pairs], axis=0))

    def in_other_equations(self, rows: Array) -> Array:
        """Whether the unknown of each of these rows occurs in another row."""
        return self._is_coupled(by_column=True)[rows] if rows.size else np.zeros(0, bool)

    def is_constant(self, rows: Array) -> Array:
        """Whether each of these equations, and its input, is free of s and of the parameters."""
        terms = *self.model.T.matrices, *self.model.B.matrices
        others = [X for X in terms if X is not self.constant and X is not self.B]
        return ~_filled(others)[rows]


def _counts(matrix: Sparse, by_column: bool = False) -> Array:
    if by_column:
        return np.bincount(matrix.indices, minlength=matrix.shape[1])
    return np.asarray(np.diff(matrix.indptr))


def _filled(matrices: Iterable[Sparse], by_column: bool = False) -> Array:
    return np.asarray(np.any([_counts(X, by_column) > 0 for X in matrices], axis=0))


def _placed(values: Sparse, rows: Array, divisors: Array, size: int) -> Sparse:
    """A matrix with `size` rows, of which `rows` hold the values over the divisors."""
    places = sp.csr_array((1 / divisors, (rows, np.arange(len(rows)))), shape=(size, len(rows)))
    return sp.csr_array(places @ values)


def empty_rows(pattern: Pattern) -> BoundaryRows:
    """Unknowns that occur in no equation and no output, as those of a node that no element uses."""
    is_used = _filled(pattern.model.T.matrices) | pattern.is_driven | pattern.is_read
    rows = np.flatnonzero(pattern.is_free & ~is_used)
    return BoundaryRows("empty", rows[~pattern.in_other_equations(rows)])


def algebraic_rows(pattern: Pattern, driven: bool) -> BoundaryRows:
    """Equations k xⱼ = bᵀu, with an input if `driven` and without one otherwise."""
    is_chosen = pattern.is_free & ~pattern.has_mass & ~pattern.is_coupled_row
    rows = np.flatnonzero(is_chosen & (pattern.stiffness != 0) & (pattern.is_driven == driven))
    if rows.size:  # an equation with no mass of its own that holds xⱼ′ raises the index
        is_massless = pattern.mass == 0
        rows = rows[~_filled([X[is_massless] for X in pattern.masses], by_column=True)[rows]]
    if not driven:
        return BoundaryRows("identity", rows, index=1)
    # An unknown that no other equation holds is a feedthrough, and no boundary value.
    rows = rows[pattern.in_other_equations(rows) & pattern.is_constant(rows)]
    prescribed = _placed(pattern.B[rows], rows, pattern.stiffness[rows], pattern.model.size)
    return BoundaryRows("driven", rows, prescribed, index=1)


def dynamic_rows(pattern: Pattern, domain: Domain, for_feedback: bool) -> BoundaryRows:
    """Equations m xⱼ′ + k xⱼ = 0, or m xⱼ″ + d xⱼ′ + k xⱼ = 0, which give xⱼ = 0 from rest.

    A mode of a model in modal form reads the same, and the user may want to see its pole. So such a
    row counts only if another has the same k/m; or if other equations hold its unknown, and it is
    stable or has |k| = |m|. A feedback acts on initial states too, so there the stable rows stay.
    """
    mass = pattern.mass
    is_candidate = pattern.is_free & ~pattern.is_coupled_row & ~pattern.is_driven
    is_candidate &= (pattern.stiffness != 0) & (mass != 0)
    rows = np.flatnonzero(is_candidate & pattern.is_coupled_row.any())
    ratios = -pattern.stiffness[rows] / mass[rows]
    _, groups, counts = np.unique(ratios, return_inverse=True, return_counts=True)
    is_restoring, is_chosen = domain.margin(ratios) > 0, counts[groups] > 1
    if not for_feedback:
        is_chosen |= (is_restoring | (np.abs(ratios) == 1)) & pattern.in_other_equations(rows)
    elif pattern.damping:
        is_chosen &= ~(is_restoring & (pattern.damping[0][rows] * mass[rows] > 0))
    else:
        is_chosen &= ~is_restoring
    return BoundaryRows("identity", rows[is_chosen], unstable=rows[is_chosen & ~is_restoring])


def multipliers(pattern: Pattern, with_signals: bool) -> BoundaryRows:
    """Lagrange multipliers that each fix one unknown, and those unknowns.

    If `with_signals`, those that an input drives or an output reads; otherwise all the others.
    """
    model, K, size = pattern.model, pattern.constant, pattern.model.size
    sums = _constraint_sums(pattern)
    if not sums.shape[0]:
        return BoundaryRows("multiplier", np.zeros(0, int))
    constraints, forces = sp.csr_array(sums @ K), sp.csr_array((K @ sums.T).T)
    varying = [(sums @ X, (X @ sums.T).T) for X in model.T.matrices if X is not K]
    further = sp.csr_array(sum(abs(rows) + abs(columns) for rows, columns in varying))
    is_chosen = (_counts(constraints) == 1) & (_counts(forces) == 1)
    is_chosen &= _counts(sp.csr_array(further + abs(constraints) + abs(forces))) == 1
    is_driven, is_read = (sums @ (1.0 * mask) > 0 for mask in (pattern.is_driven, pattern.is_read))
    is_chosen &= (is_driven | is_read) == with_signals
    if with_signals:  # one that is driven and read is the port of a network
        terminals = [X for side in (model.B, model.Ct) for X in side.matrices[1:]]
        is_chosen &= (_counts(further) == 0) & ~(is_driven & is_read).any()
        is_chosen &= sums @ (np.zeros(size) + _filled(terminals)) == 0
    sums, constraints, forces = (X[is_chosen] for X in (sums, constraints, forces))
    fixed = constraints.indices
    is_chosen = pattern.is_free[fixed] & (np.bincount(fixed, minlength=size)[fixed] == 1)
    is_chosen &= ~np.isin(fixed, sums.indices)
    sums, fixed = sums[is_chosen], fixed[is_chosen]
    return BoundaryRows(
        "multiplier",
        np.append(fixed, sums.indices),
        _placed(sums @ pattern.B, fixed, constraints.data[is_chosen], size),
        _placed(sums @ pattern.Ct, fixed, forces.data[is_chosen], size),
        index=1 + model.T.degree * bool(pattern.has_mass[fixed].any()),
    )


def _constraint_sums(pattern: Pattern) -> Sparse:
    """One row for each candidate, with a 1 at its multiplier or at each of its two.

    Code_Aster gives each constraint two multipliers, with the block [[−a, a], [a, −a]]. The sum of
    their equations is then the equation of a single one.
    """
    K, diagonal, size = pattern.constant, pattern.constant.diagonal(), pattern.model.size
    is_candidate = pattern.is_free & ~pattern.has_mass
    is_candidate &= _counts(K) == np.where(diagonal == 0, 1, 3)
    if not (own := np.flatnonzero(is_candidate)).size:
        return sp.csr_array((0, size))
    block = K[own]
    first, second = own[entry_rows(block)], block.indices
    is_twin = is_candidate[second] & (first < second) & (block.data == -diagonal[first])
    is_twin &= diagonal[first] == diagonal[second]
    identity, first, second = sp.eye_array(size, format="csr"), first[is_twin], second[is_twin]
    # The two must have the same input, and the same entry for the unknown that they fix.
    differences = identity[first] - identity[second]
    outside = sp.diags_array(1.0 * ~is_candidate)
    terms = [*pattern.model.B.matrices, *(X @ outside for X in pattern.model.T.matrices)]
    is_alike = ~_filled(sp.csr_array(differences @ X) for X in terms)
    twins = (identity[first] + identity[second])[is_alike]
    return sp.vstack([identity[own[diagonal[own] == 0]], twins], format="csr")


def penalty_rows(pattern: Pattern) -> BoundaryRows:
    """Every row with a penalty, if a signal goes through some of them or they hold multipliers.

    Other penalties do no harm to a Galerkin projection, and the response of a row that is both
    driven and read is as large as the penalty. Both are left to `pencils.preprocess`.
    """
    K, diagonal, mass = pattern.constant, pattern.stiffness, pattern.masses[0]
    if pattern.values.size:
        K, *_, mass = pattern.model.T.coefficients(pattern.values)
    test = partial(penalised if pattern.model.T.degree == 2 else penalties, mass, K)
    is_penalised = test(slack=_SLACK)
    # A program gives all its rows one penalty, which may pass the test in only some of them.
    least = np.abs(diagonal[is_penalised]).min(initial=np.inf)
    is_penalised |= np.abs(np.abs(diagonal) / least - 1) < _SAME_PENALTY
    rows = np.flatnonzero(is_penalised := is_penalised & pattern.is_free)
    none = BoundaryRows("penalty", rows[:0])
    if not 0 < len(rows) < len(diagonal) or is_diagonal(K):
        return none
    sides = []
    for terminals in (pattern.B, pattern.Ct):
        is_through = strength(terminals, np.abs(diagonal), is_penalised) > 1
        values = terminals[rows] @ sp.diags_array(1.0 * is_through)
        sides.append(_placed(values, rows, diagonal[rows], len(diagonal)))
    is_driven, is_read = (_counts(X) > 0 for X in sides)
    is_usual, is_beside_multipliers = test().any(), test(slack=1.0).sum() > test().sum()
    if (is_driven & is_read).any() or not ((is_driven | is_read).any() or is_beside_multipliers):
        return none
    is_crossed = is_driven.any() and is_read.any()
    return BoundaryRows("penalty", rows, sides[0], sides[1], must_go=bool(is_crossed and is_usual))
