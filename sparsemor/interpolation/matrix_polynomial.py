"""A system as G(s) = C(s) T(s)⁻¹B, where T and C are polynomials in s.

For a first-order system T(s) = sE − A. For a second-order one T(s) = K + sD + s²M, bordered by its
constraints, so that every solve has the size of M. Rows are permuted, and rows and columns are
scaled. No digit of the stiffness is lost to that, nothing is removed, and no structure is
assumed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense, is_symmetric, others
from sparsemor.galerkin.products import Term
from sparsemor.interpolation.scaling import matching, symmetrising_logarithms
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, power_scaling, selection
from sparsemor.pencils.preprocess.symmetrisation import (
    asymmetry,
    judged_coordinates,
)
from sparsemor.pencils.quadratic import kinematic_rows
from sparsemor.system import SecondOrder, System
from sparsemor.weights import Weights

# Tuned on rotors and convection: up to this `asymmetry`, rows and columns get the same scales.
_NEARLY_SYMMETRIC = 0.2
# Tuned on convection: the factor by which the symmetrisation may magnify B and C.
_MOST_GAIN = 1e3


@dataclass(frozen=True)
class MatrixPolynomial:
    """T(s) = Σ sᵏ terms[k] and C(s) = Σ sᵏ outputs[k]. In discrete time, read z for s.

    For the solution x of T(s) x = B, the state of the system is Σ sᵏ states[k] x.
    """

    terms: tuple[Sparse, ...]
    B: Array
    outputs: tuple[Array, ...]
    states: tuple[Sparse, ...]
    #: If the rows have scales that are no powers of two: those, and the first term without them.
    unrounded: tuple[Array, Sparse] | None = None
    #: The penalties that were taken out of the system, in the unknowns of T.
    eliminations: tuple[Elimination, ...] = ()

    @classmethod
    def of(
        cls, system: System, rate: float, eliminations: tuple[Elimination, ...] = ()
    ) -> "MatrixPolynomial":
        """The scaled polynomial of a system, for frequencies of about this size."""
        if system.mechanical is not None:
            given = replace(_second_order(system.mechanical, system.n), eliminations=eliminations)
            return given._scaled(rate)._mirrored(rate)
        E, A = sp.csr_array(system.E), sp.csr_array(system.A)
        identity = sp.eye_array(system.n, format="csr")
        pencil = cls((-A, E), dense(system.B), (dense(system.C),), (identity,))
        pencil = replace(pencil, eliminations=eliminations)._scaled(rate)
        quadratic = None if system.dt or eliminations else pencil._without_velocities()
        return (pencil if quadratic is None else quadratic._scaled(rate))._mirrored(rate)

    @property
    def size(self) -> int:
        return len(self.B)

    @property
    def is_complex(self) -> bool:
        return any(X.dtype.kind == "c" for X in (*self.terms, self.B, *self.outputs))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether T(s) equals its transpose, up to the rounding of an assembly."""
        return all(map(is_symmetric, self.terms))

    @cached_property
    def mass(self) -> float:
        """The size of the entries of the leading term."""
        return float(np.abs(self.terms[-1].diagonal()).max() or np.abs(self.terms[-1].data).max())

    @property
    def output_columns(self) -> Array:
        """The columns of Cᵀ(s) for every s lie in the span of these."""
        columns = np.vstack(self.outputs).T
        return np.asarray(columns[:, columns.any(axis=0)])

    def weighted(self, weights: Weights | None) -> "MatrixPolynomial":
        if weights is None:
            return self
        steps = tuple(step.with_terminals(weights.B, weights.C) for step in self.eliminations)
        outputs = tuple(map(weights.C, self.outputs))
        return replace(self, B=weights.B(self.B), outputs=outputs, eliminations=steps)

    @cached_property
    def products(self) -> list[Term]:
        """The terms, ready for products. Only the first has cancellation that matters."""
        rows, first = self.unrounded or (None, self.terms[0])
        return [Term(first, accurate=True, rows=rows), *map(Term, self.terms[1:])]

    def times(self, point: complex, X: Array, transposed: bool = False) -> Array:
        """T(point) X, or its transpose times X."""
        return np.asarray(
            sum(point**k * term.times(X, transposed) for k, term in enumerate(self.products))
        )

    def output(self, point: complex) -> Array:
        return np.asarray(sum(point**k * C for k, C in enumerate(self.outputs)))

    def _changed(self, change: Coordinates) -> "MatrixPolynomial":
        if change.left is None and change.right is None:
            return self
        return MatrixPolynomial(
            tuple(map(change.matrix, self.terms)),
            change.inputs(self.B),
            tuple(map(change.outputs, self.outputs)),
            tuple(map(change.outputs, self.states)),
            eliminations=tuple(x.in_bases(change.left, change.right) for x in self.eliminations),
        )

    def _scaled(self, rate: float) -> "MatrixPolynomial":
        """Gives the leading term a positive diagonal of one size. Symmetry is kept."""
        mass = abs(self.terms[-1])
        rest = sp.csr_array(sum(rate**k * abs(T) for k, T in enumerate(self.terms[:-1])))
        if not (is_symmetric(mass) and asymmetry(mass, rest) <= _NEARLY_SYMMETRIC):
            change = matching(mass)
            terminals = change.inputs(abs(self.B)), abs(self.output(rate))
            change = change.then(
                judged_coordinates(change.matrix(mass), change.matrix(rest), *terminals)
            )
        elif (change := equilibrate(mass, rest)).left is not None and change.right is not None:
            scales = np.sqrt(change.left.sum(axis=1) * change.right.sum(axis=1))
            change = power_scaling(scales, scales)
        else:
            change = Coordinates()
        scaled = self._changed(change)
        if not (is_negative := scaled.terms[-1].diagonal().real < 0).any():
            return scaled
        return scaled._changed(Coordinates(sp.diags_array(1.0 - 2 * is_negative, format="csr")))

    def _mirrored(self, rate: float) -> "MatrixPolynomial":
        """Scales the rows by what powers of two have left between an entry and its mirror image.

        The states and the dual states are then alike, and share their basis vectors.
        """
        if self.is_symmetric:
            return self
        mass, stiffness = abs(self.terms[-1]), abs(self.terms[0])
        logarithms = symmetrising_logarithms(mass, stiffness, rate ** (len(self.terms) - 1))
        if logarithms is None or np.ptp(logarithms) < 1e-6:
            return self
        halves = np.round(logarithms / 2)
        scaled = self._changed(power_scaling(np.exp2(halves), np.exp2(-halves)))
        rows = np.exp2(logarithms - 2 * halves)
        terms = tuple(sp.csr_array(sp.diags_array(rows) @ term) for term in scaled.terms)
        gains = [abs(P.B).max() * abs(P.output_columns).max() for P in (self, scaled)]
        # Convection can be scaled away too, but that spreads B and C over many decades.
        if len(terms) == 2 and gains[1] > _MOST_GAIN * gains[0]:
            return self
        if asymmetry(terms[-1], terms[0]) > asymmetry(mass, stiffness) + _NEARLY_SYMMETRIC / 10:
            return self
        steps = tuple(x.in_bases(sp.diags_array(rows), None) for x in scaled.eliminations)
        B, unrounded = rows[:, None] * scaled.B, (rows, scaled.terms[0])
        return replace(scaled, terms=terms, B=B, unrounded=unrounded, eliminations=steps)

    def _without_velocities(self) -> "MatrixPolynomial | None":
        """The second-order form of a pencil in which many rows read e q′ = a v, if it has such."""
        (minus_A, E), size = self.terms, self.size
        q, v = kinematic_rows(E, minus_A)
        if 4 * len(q) < size or self.B[q].any():
            return None
        columns = others(size, v)
        where, rows = np.searchsorted(columns, q), columns.copy()
        rows[where] = v  # the equation for v′ takes the place of the one for q′
        ratios = -E.data[E.indptr[q]] / minus_A.data[minus_A.indptr[q]]
        kept = selection(size, columns)
        moving = sp.csr_array((ratios, (v, where)), shape=kept.shape)
        minus_A, E, (C,), (states,) = minus_A[rows], E[rows], self.outputs, self.states
        terms = minus_A @ kept, E @ kept + minus_A @ moving, E @ moving
        return MatrixPolynomial(
            tuple(map(sp.csr_array, terms)),
            self.B[rows],
            (C @ kept, C @ moving),
            (states @ kept, states @ moving),
        )


def _second_order(parts: SecondOrder, states: int) -> MatrixPolynomial:
    """The unknowns are q and then the multipliers λ. The system's states are q, q′, λ and Ca q″."""
    n, k = parts.M.shape[0], 0 if parts.G is None else parts.G.shape[0]
    terms = [parts.K, parts.D, parts.M]
    if parts.G is not None:
        terms[0] = sp.block_array([[parts.K, parts.G.T], [parts.G, None]])
        terms[1:] = (sp.block_diag([X, sp.csr_array((k, k))]) for X in terms[1:])

    def padded(X: Matrix) -> Array:
        return np.pad(dense(X), [(0, 0), (0, k)])

    unknowns = sp.eye_array(n + k, format="csr")
    lifts = [
        selection(states, np.r_[:n, 2 * n : 2 * n + k]),
        selection(states, np.arange(n, 2 * n)) @ unknowns[:n],
    ]
    if parts.Ca is not None:
        lifts.append(selection(states, np.arange(2 * n + k, states)) @ parts.Ca @ unknowns[:n])
    return MatrixPolynomial(
        tuple(map(sp.csr_array, terms)),
        padded(parts.B.T).T,
        tuple(map(padded, parts.outputs)),
        tuple(lifts),
    )
