"""Takes boundary rows out of a model, and moves what they prescribe into B, C and D.

For any X and Y, the response is exactly

    G = C X + Yᵀ(B − T X) + (C − YᵀT) T⁻¹(B − T X).

With the boundary values in X and the weights of the reaction forces in Y, the last term involves
the free unknowns alone. Where E or M couples those to the boundary, B − T X has a term in the
highest power of s. A solve with the mass matrix extends X to the free unknowns so that it cancels,
and likewise Y.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array, Sparse, dense, is_diagonal, others
from sparsemor.affine import Affine, AffineModel
from sparsemor.errors import SingularMatrixError
from sparsemor.frontend.boundary_rows import BoundaryRows
from sparsemor.pencils.preprocess.elimination import Elimination, Residual
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager


class NotRepresentable(Exception):
    """A term would remain that a system cannot hold, such as the derivative of an input."""


class MassSolver:
    """Solves with the block of a mass matrix that has a nonzero diagonal, and gives zero elsewhere.

    That block is factored only if a load needs it.
    """

    def __init__(self, mass: Sparse, manager: SolverManager) -> None:
        self._rows, self._manager = np.flatnonzero(mass.diagonal()), manager
        self._mass = mass
        self._factor: Factor | None = None

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        solution, own = np.zeros_like(loads), loads[self._rows]
        if not own.any():
            return solution
        if is_diagonal(self._mass):
            solution[self._rows] = own / self._mass.diagonal()[self._rows, None]
            return solution
        if self._factor is None:
            family = MatrixFamily([sp.csr_array(self._mass[self._rows][:, self._rows])])
            self._factor = self._manager.prepare(family).factor()
        solution[self._rows] = self._factor.solve(own, transposed=transposed)
        return solution


@dataclass(frozen=True)
class PenaltyResiduals:
    """What the clean model leaves in the equations of the penalties, and in their dual equations.

    Each residual is loads − terms·x. `pencils.preprocess.elimination` has their effect.
    """

    loads: tuple[Affine, Affine]
    terms: tuple[Affine, Affine]
    diagonal: Affine

    def elimination(self, name: str) -> Elimination:
        """For a model with no parameters."""
        none = np.zeros(0)
        primal, dual = (
            Residual(tuple(loads.coefficients(none)), tuple(-X for X in terms.coefficients(none)))
            for loads, terms in zip(self.loads, self.terms, strict=True)
        )
        diagonal = np.abs(np.column_stack(self.diagonal.coefficients(none)))
        return Elimination(name, primal, dual, np.pad(diagonal, [(0, 0), (0, 3 - len(diagonal.T))]))


@dataclass(frozen=True)
class Substitution:
    """The unknowns of the given model are X u, plus those of `model` in the rows `free`."""

    model: AffineModel
    free: Array
    X: Sparse
    penalties: PenaltyResiduals | None
    #: The coefficient of s in D, if the response of `model` must get that term back.
    slope: Array | None = None

    @classmethod
    def of(
        cls,
        given: AffineModel,
        found: Sequence[BoundaryRows],
        manager: SolverManager,
        may_grow: bool,
    ) -> "Substitution":
        """Between penalties, a term of D in s counts as their effect, unless D `may_grow`."""
        assert given.D is not None
        free = others(given.size, np.concatenate([form.rows for form in found]))
        T, B, Ct = given.T, given.B, given.Ct
        mass = sp.csr_array(sum(T.terms(T.degree).values()))[free][:, free]
        solver, Tt = MassSolver(mass, manager), T.mapped(lambda X: sp.csr_array(X.T))
        X = _extended(T, [form.prescribed for form in found], B, free, solver, False)
        Y = _extended(Tt, [form.reactions for form in found], Ct, free, solver, True)
        forces, dual_forces = T.mapped(lambda M: -M @ X), Tt.mapped(lambda M: -M @ Y)
        loads, dual_loads = B + forces, Ct + dual_forces
        added = (Ct.mapped(lambda M: M.T @ X) + loads.mapped(lambda M: Y.T @ M)).items()
        constant, growing = (
            Affine.of({key: dense(M) for key, M in added.items() if M.nnz and bool(key[0]) == side})
            for side in (False, True)
        )
        rows = np.concatenate([free[:0], *(f.rows for f in found if f.form == "penalty")])
        if (growing.matrices and not rows.size) or (T.degree > 1 and constant.keys[:, 1].any()):
            raise NotRepresentable
        model = AffineModel(
            T.mapped(lambda M: sp.csr_array(M[free][:, free])),
            (B + _up_to(0, forces, T, X, free)).mapped(lambda M: M[free]),
            (Ct + _up_to(T.degree - 1, dual_forces, Tt, Y, free)).mapped(lambda M: M[free]),
            given.D + constant,
            int(np.count_nonzero(free >= given.size - given.constraints)),
        )
        if not rows.size:
            return cls(model, free, X, None)
        penalties = PenaltyResiduals(
            (loads.mapped(lambda M: M[rows]), dual_loads.mapped(lambda M: M[rows])),
            (T.mapped(lambda M: M[rows][:, free]), Tt.mapped(lambda M: M[rows][:, free])),
            T.mapped(lambda M: M.diagonal()[rows]),
        )
        if may_grow and growing.keys.tolist() == [[1, 0]]:
            return cls(model, free, X, penalties, growing.matrices[0])
        return cls(model, free, X, _with_growing_part(penalties, growing))


def _extended(
    T: Affine,
    boundary_values: list[Sparse | None],
    terminals: Affine,
    free: Array,
    solver: MassSolver,
    transposed: bool,
) -> Sparse:
    """The boundary values, and free values under which the mass term gives no free row a load."""
    X = sp.csr_array(terminals.matrices[0].shape)
    X = sp.csr_array(sum((own for own in boundary_values if own is not None), X))
    loads = sp.csc_array((sum(T.terms(T.degree).values()) @ X)[free])
    if not (columns := np.flatnonzero(np.diff(loads.indptr))).size:
        return X
    try:
        values = sp.coo_array(-solver.solve(dense(loads[:, columns]), transposed))
    except SingularMatrixError:
        raise NotRepresentable from None
    return X + sp.csr_array((values.data, (free[values.row], columns[values.col])), shape=X.shape)


def _up_to(degree: int, forces: Affine, T: Affine, X: Sparse, free: Array) -> Affine:
    """The terms of −T X up to this degree. In the free rows, the others must be rounding error."""
    kept = {}
    for (key, force), term in zip(forces.items().items(), T.matrices, strict=True):
        if not force.nnz or not (own := force[free]).nnz:
            continue
        if key[0] <= degree:
            kept[key] = force
            continue
        left, summed = (dense(M.max(axis=0)) for M in (abs(own), abs(term[free]) @ abs(X)))
        if (left > ACCUMULATED_ROUNDING * summed).any():
            raise NotRepresentable
    return Affine.of(kept)


def _with_growing_part(penalties: PenaltyResiduals, growing: Affine) -> PenaltyResiduals:
    """Counts the terms of D in s, which the model leaves out, as the residuals of further rows."""
    if not growing.matrices:
        return penalties
    count = len(growing.matrices[0])
    root = np.sqrt(max(np.abs(M).max() for M in growing.matrices))

    def stacked(top: Affine, bottom: Affine) -> Affine:
        rows = top.matrices[0].shape[0]
        upper = top.mapped(lambda M: sp.eye_array(rows + count, rows, format="csr") @ M)
        lower = sp.eye_array(rows + count, count, k=-rows, format="csr")
        return upper + bottom.mapped(lambda M: lower @ (M if M.ndim == 1 else sp.csr_array(M)))

    none, identity = Affine.of({}), Affine.of({(0, 0): root * np.eye(count)})
    (primal, dual), (terms, dual_terms) = penalties.loads, penalties.terms
    return PenaltyResiduals(
        (stacked(primal, growing.mapped(lambda M: M / root)), stacked(dual, identity)),
        (stacked(terms, none), stacked(dual_terms, none)),
        stacked(penalties.diagonal, Affine.of({(0, 0): np.ones(count)})),
    )
