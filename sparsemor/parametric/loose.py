"""Loose solves for the search, where a factorisation would cost too much.

A Galerkin projection is exact whatever its vectors are, so each new vector needs only a few steps
of conjugate gradients on the residual. The norms of the residuals come from one multigrid cycle P⁻¹
for K. If λ is the least eigenvalue of P⁻¹K, then rᵀK⁻¹r ≤ rᵀP⁻¹r/λ. That λ is bounded from a random
start, and so the bound is an estimate.

With constraints Gᵀx = 0, as in Stokes flow, the cycle lies between two projections onto their null
space. Each projection is an accurate solve with GᵀG.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array, Sparse, frobenius, random_block
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.errors import NumericalError
from sparsemor.galerkin.products import Term
from sparsemor.parametric.basis import ParametricBasis, supports_of
from sparsemor.parametric.coercivity import Coercivity, lowest_eigenvalue
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.residual_norms import GramNorms
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.solvers import conjugate_gradients as cg
from sparsemor.solvers.backends.amg import Multigrid
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

# Tuned on the steel block and the power module: the factor by which a solve lowers its residual. A
# structure has one shift, at which later vectors mend the earlier ones. Other models have many, and
# a looser solve would need a second vector at each. A check takes the second factor too.
_WITH_ONE_SHIFT, _WITH_MANY = 0.03, 1e-4
# Tuned on Stokes flow: the accuracy of a projection in a step, over that of the solve; and the
# accuracy of that of a basis vector.
_IN_A_STEP, _FOR_THE_BASIS = 1e-2, 1e-11
_REUSED = 8.0  # tuned on the power module: a cycle serves the shifts within this factor of its own
_MISSING = (
    "the norms come from multigrid, whose least eigenvalue Lanczos steps have bounded; that fails "
    f"with a probability of about {cg.FAILURE_PROBABILITY:g}"
)


class NotForLooseSolves(NumericalError):
    """The model lacks a property that loose solves need."""


@dataclass(frozen=True)
class _LooseFactor(Factor):
    """Conjugate gradients for a definite matrix, which stands in for T at a complex point too."""

    times: cg.Action
    inverse: cg.Action
    project: cg.Action
    accuracy: float
    manager: SolverManager
    direct = False

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        if rhs.dtype.kind == "c":
            return np.asarray(self.solve(rhs.real) + 1j * self.solve(rhs.imag))
        self.manager.usage.solves += rhs.shape[1]
        with self.manager.timed():
            columns = (self.project(np.ascontiguousarray(column)) for column in rhs.T)
            return np.column_stack(
                [cg.solve(self.times, self.inverse, x, self.accuracy) for x in columns]
            )


class LooseSolves:
    """The basis, the weight of the remainder and the solves, for a symmetric definite model."""

    is_calibrated = False

    def __init__(
        self,
        model: AffineModel,
        ranges: Ranges,
        domain: Domain,
        coordinates: Array | None,
        manager: SolverManager,
    ) -> None:
        self._is_free = is_free = _free_unknowns(model)
        self._model = model = replace(model, is_taken_as_symmetric=True)
        self._manager = manager
        self.scaled = ScaledModel(model, np.ones(model.size), np.zeros(len(model.T.keys)), ~is_free)
        damping = _rayleigh_damping(model, domain)
        weakest, self._is_banded = _weakest(model, 0, ranges), domain.band is not None
        K = self._free_block(self._sum(0, weakest))
        if not (K.diagonal() > 0).all():
            raise NotForLooseSolves("Loose solves need a positive stiffness at every unknown.")
        _require_semidefinite(self._sum(model.T.degree, _weakest(model, model.T.degree, ranges)))
        masses = [self._free_block(self._sum(1, ranges.middle))] if damping is None else []
        manager.require(40 * K.nnz, "multigrid")
        self._grids = _multigrid([K, *masses], coordinates, manager)
        manager.usage.solver, manager.usage.reason = "amg", "loose solves need no factorisation"
        self._projected = self._constraints()
        with manager.timed():
            cycle, product = (
                self._cycle(0.0, single=False),
                self._on_free(self._grids.split(K).times),
            )
            project = partial(self._projected, tolerance=_FOR_THE_BASIS)
            inverse, times = _composed(project, cycle, project), _composed(project, product)
            start = project(random_block(model.size, 1)[:, 0] * self._roots(K))
            least = cg.least_eigenvalue(times, _composed(project, cycle), start)
        if damping is not None and not damping[0]:  # half of βK is traded for a mass part
            lowest = lowest_eigenvalue(
                K, lambda x: inverse(x[:, 0])[:, None], self._sum(2, weakest)
            )
            weights = damping[1] / 2 * np.array([0.8 * lowest, 1.0])
        else:
            weights = np.zeros(0) if damping is None else damping
        self.coercivity = Coercivity(weakest, 0 * weakest, weights, 0.0, 1 / least, _MISSING)
        terms = [Term(X, symmetric=True) for X in model.T.matrices]
        norms = GramNorms(model, self._timed(inverse), damping, self._admissible)
        self.basis = ParametricBasis(self.scaled, terms, norms, supports_of(self.scaled, ranges))
        if masses and is_free.all() and (diagonal := masses[0].diagonal()).any():
            # A Gram matrix loses the digits that cancel in a residual. In a basis that is
            # orthonormal for the masses, few do, even on a graded mesh.
            lightest = diagonal[diagonal > 0].min()
            self.basis.galerkin.scales = np.sqrt(np.maximum(diagonal / lightest, 1))[:, None]
        self._kept: tuple[float, cg.Action] | None = None

    def shift(self, point: complex) -> complex:
        """A first-order model has real poles, which real shifts serve on the whole axis."""
        return point if self._is_banded or self._model.T.degree > 1 else complex(abs(point))

    def check_point(self, point: complex) -> complex:
        """Only a definite matrix can be solved accurately."""
        return 0j

    def factor(self, values: Array, point: complex, is_check: bool = False) -> Factor:
        """A second-order model is solved with K alone, as in the Lanczos algorithm."""
        shift = abs(point) * (self._model.T.degree == 1)
        if self._kept is None or not self._kept[0] / _REUSED <= shift <= self._kept[0] * _REUSED:
            self._kept = None  # frees the cycle before the next is made
            self._kept = shift, self._cycle(shift, single=True)
        T, split = self._model.T, self._grids.split
        pairs = zip(T.factors(values, shift), T.matrices, strict=True)
        terms = [(weight, split(X)) for weight, X in pairs if weight]

        def times(x: Array) -> Array:
            return np.asarray(sum(weight * X.times(x) for weight, X in terms))

        accuracy = _WITH_MANY if is_check or T.degree == 1 else _WITH_ONE_SHIFT
        project = partial(self._projected, tolerance=_IN_A_STEP * accuracy)
        steps = _composed(project, times), _composed(project, self._kept[1])
        return _LooseFactor(
            *steps, partial(project, tolerance=_FOR_THE_BASIS), accuracy, self._manager
        )

    def multipliers(self, forces: Array) -> Array:
        """The unknowns, zero but for the multipliers, that balance these forces best."""
        result = np.zeros(forces.shape)
        for j, column in enumerate(forces.T):
            result[~self._is_free, j] = self._fitted(column, _FOR_THE_BASIS)
        return result

    def _sum(self, power: int, values: Array) -> Sparse:
        """The matrix of this power of s. With no term of a parameter, it is not copied."""
        first, *rest = (
            X * values[index - 1] if index else X for index, X in self._model.T.terms(power).items()
        )
        return sum(rest, first)

    def _free_block(self, matrix: Sparse) -> Sparse:
        return matrix if self._is_free.all() else matrix[self._is_free][:, self._is_free]

    def _roots(self, K: Sparse) -> Array:
        return self._on_free(lambda _: np.sqrt(K.diagonal()))(np.ones(self._model.size))

    def _on_free(self, action: cg.Action) -> cg.Action:
        """The action on vectors that hold the multipliers too. Those stay zero."""

        def embedded(x: Array) -> Array:
            result = np.zeros(len(x))
            result[self._is_free] = action(x[self._is_free])
            return result

        return action if self._is_free.all() else embedded

    def _cycle(self, shift: float, single: bool) -> cg.Action:
        K, *masses = self._grids.family.terms
        self._grids.allows_single = single
        return self._on_free(
            self._grids.cycle(shift, 1, _shifted(K, shift, *masses) if shift else K)
        )

    def _timed(self, inverse: cg.Action) -> cg.Action:
        def action(x: Array) -> Array:
            with self._manager.timed():
                return inverse(x)

        return action

    def _constraints(self) -> Callable[..., Array]:
        """The orthogonal projection onto their null space, to a given accuracy."""
        if (is_free := self._is_free).all():
            return lambda x, tolerance: x
        constant = self._model.T.terms(0)[0]
        G = sp.csr_array(sp.diags_array(1.0 * is_free) @ constant[:, ~is_free])
        Gt = sp.csr_array(G.T)
        grids = _multigrid([laplacian := sp.csr_array(Gt @ G)], None, self._manager)
        grids.allows_single = False
        times, cycle = grids.split(laplacian).times, grids.cycle(0.0, 1, laplacian)

        def fitted(x: Array, tolerance: float) -> Array:
            return cg.solve(times, cycle, Gt @ x, tolerance, frobenius(x))

        def projected(x: Array, tolerance: float) -> Array:
            return np.asarray((x := x * is_free) - G @ fitted(x, tolerance))

        self._fitted = fitted
        x = projected(random_block(len(is_free), 1)[:, 0], _FOR_THE_BASIS)
        rows = constant[~is_free]
        if frobenius(rows @ x) > 1e3 * _FOR_THE_BASIS * frobenius(abs(rows) @ np.abs(x)):
            raise NotForLooseSolves("The constraints are not the transposes of their forces.")
        return projected

    def _admissible(self, block: Array) -> Array:
        columns = (np.ascontiguousarray(column) for column in block.T)
        return np.column_stack([self._projected(x, _FOR_THE_BASIS) for x in columns])


def _composed(*actions: cg.Action) -> cg.Action:
    """The last action comes first."""
    return lambda x: reduce(lambda vector, action: action(vector), reversed(actions), x)


def _weakest(model: AffineModel, power: int, ranges: Ranges) -> Array:
    """The corner of the ranges at which the matrix of this power is least."""
    values = ranges.high.copy()
    for index, term in model.T.terms(power).items():
        if index and term.trace() >= 0:
            values[index - 1] = ranges.low[index - 1]
    return values


def _require_semidefinite(M: Sparse) -> None:
    """Lanczos steps test the masses as they do the stiffness. Indefinite ones are unstable."""
    has_mass, start = M.diagonal() > 0, random_block(M.shape[0], 1)[:, 0]
    diagonal = np.where(has_mass, M.diagonal(), np.inf)
    with suppress(cg.PoorPreconditioner):
        if has_mass.any() and not (M @ start)[~has_mass].any():
            cg.least_eigenvalue(M.dot, lambda x: x / diagonal, start * np.sqrt(M.diagonal()))
            return
    raise NotForLooseSolves("Loose solves need a mass matrix that is definite but for empty rows.")


def _shifted(K: Sparse, shift: float, M: Sparse) -> Sparse:
    """K + shift·M. Finite elements give both one pattern, and then no index is copied."""
    if np.array_equal(K.indptr, M.indptr) and np.array_equal(K.indices, M.indices):
        return sp.csr_array((shift * M.data + K.data, K.indices, K.indptr), shape=K.shape)
    return K + shift * M


def _multigrid(terms: list[Sparse], coordinates: Array | None, manager: SolverManager) -> Multigrid:
    family = MatrixFamily(terms, symmetric=True)
    is_whole = coordinates is not None and family.size % len(coordinates) == 0
    family.coordinates = coordinates if is_whole else None
    (grids := Multigrid(family)).threads = manager.threads
    return grids


def _free_unknowns(model: AffineModel) -> Array:
    """A mask of those that are no multipliers. Random vectors test the symmetry on them."""
    diagonals = model.T.mapped(lambda X: X.diagonal())
    is_free = np.asarray(np.any(diagonals.matrices, axis=0))
    sides = (*model.B.matrices, *model.Ct.matrices)
    if (model.T.degree > 1 and not is_free.all()) or any(X[~is_free].any() for X in sides):
        raise NotForLooseSolves(
            "Loose solves take constraints only in first-order form, with no signal."
        )
    x, y = random_block(model.size, 2).T * is_free
    for (_, index), X in model.T.items().items():
        first, second = X @ x, X @ y
        size = frobenius(first * y) + frobenius(second * x)
        is_constraint = X is model.T.terms(0)[0] or not first[~is_free].any()
        if abs(y @ first - x @ second) > 100 * ACCUMULATED_ROUNDING * size or not is_constraint:
            raise NotForLooseSolves("Loose solves need symmetric matrices.")
        if not index and (X.diagonal() < 0).any():
            raise NotForLooseSolves("Loose solves need positive masses and stiffnesses.")
    return is_free


def _rayleigh_damping(model: AffineModel, domain: Domain) -> Array | None:
    """α and β of a second-order model, from products with a random vector."""
    if model.T.degree == 1:
        return None
    x, terms = random_block(model.size, 1)[:, 0], model.T.items()
    if len(terms) == 3 and not model.T.keys[:, 1].any():
        parts, force = np.column_stack([terms[2, 0] @ x, terms[0, 0] @ x]), terms[1, 0] @ x
        sizes = np.linalg.norm(parts, axis=0)
        fit = np.linalg.lstsq(parts / sizes, force)[0]
        fit *= np.abs(fit) > ACCUMULATED_ROUNDING * frobenius(force)
        is_exact = frobenius(force - parts @ (fit / sizes)) <= ACCUMULATED_ROUNDING * frobenius(
            force
        )
        if is_exact and fit.min() >= 0 and (fit[1] or np.isfinite(domain.limits[1])):
            return np.asarray(fit / sizes)
    raise NotForLooseSolves(
        "Loose solves need the damping αM + βK, with β > 0 or a band, and no parameter in M, D "
        "or K."
    )
