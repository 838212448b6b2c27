"""`Solves` by a few steps of an iteration that multigrid preconditions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.galerkin.products import Term
from sparsemor.parametric.basis import ParametricBasis, supports_of
from sparsemor.parametric.loose.gram_norms import GramNorms
from sparsemor.parametric.loose.norm import LooseNorm
from sparsemor.parametric.loose.preconditioning import Preconditioning, composed
from sparsemor.parametric.loose.unknowns import NotForLooseSolves, Unknowns
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.solvers import conjugate_gradients as cg
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.rigid_modes import RigidModes

# Tuned on the steel block and the power module: the factor by which a solve lowers its residual. A
# structure has one shift, at which later vectors mend the earlier ones. Other models have many, and
# a looser solve would need a second vector at each.
_WITH_ONE_SHIFT, _WITH_MANY = 0.03, 1e-4
_IN_A_STEP = 1e-2  # tuned on Stokes flow: the accuracy of a projection, over that of its solve
# Tuned on thin shells: a cycle that needs more Lanczos steps than this is slower than a factor.
_BEFORE_A_FACTOR = 200
_REUSED = 8.0  # tuned on the power module: a cycle serves the weights within this factor of its own


@dataclass(frozen=True)
class _LooseFactor(Factor):
    """Solves with a real matrix, which stands in for T at a complex point too."""

    solve_column: Callable[[Array, bool], Array]
    manager: SolverManager
    direct = False

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        if rhs.dtype.kind == "c":
            real, imaginary = (self.solve(X, transposed=transposed) for X in (rhs.real, rhs.imag))
            return np.asarray(real + 1j * imaginary)
        self.manager.usage.solves += rhs.shape[1]
        with self.manager.timed():
            return np.column_stack([self.solve_column(np.array(x), transposed) for x in rhs.T])


class LooseSolves:
    """The basis, the weight of the remainder and the solves, for a dissipative model."""

    is_calibrated = has_cheap_shifts = False

    def __init__(
        self,
        model: AffineModel,
        ranges: Ranges,
        domain: Domain,
        modes: RigidModes | None,
        manager: SolverManager,
    ) -> None:
        self.unknowns = unknowns = Unknowns.of(model)
        self._is_symmetric = all(unknowns.is_symmetric)
        may_be_skew = (model.T.keys[:, 0] == 0) & (model.T.degree == 1 and bool(model.rows.comm))
        if (skew_terms := np.flatnonzero(~(unknowns.is_symmetric | may_be_skew))).size:
            name = ("AE" if model.T.degree == 1 else "KDM")[model.T.keys[skew_terms[-1], 0]]
            raise NotForLooseSolves(
                f"Loose solves need a symmetric {name}. If an input drives a boundary row, move "
                "that unknown's column into B."
            )
        self._model = model = replace(model, known_symmetry=self._is_symmetric)
        self._manager, skew = manager, np.zeros(len(model.T.keys))
        self.scaled = ScaledModel(model, np.ones(model.size), skew, unknowns.is_multiplier)
        with manager.timed():
            self._space = Preconditioning(model, unknowns, modes, manager)
            self._norm = norm = self._definite_norm(ranges, domain.limits[0])
            self.coercivity = norm.coercivity(domain)
        manager.usage.solver = norm.cycles.name
        manager.usage.reason = "loose solves need no factorisation"
        pairs = zip(model.T.matrices, unknowns.is_symmetric, strict=True)
        terms = [Term(X, symmetric=is_symmetric) for X, is_symmetric in pairs]
        norms = GramNorms(model, terms, norm, self._space, manager)
        # The masses are semidefinite, so their diagonals show which of their rows are empty.
        diagonals = model.T.mapped(lambda X: sp.diags_array(X.diagonal(), shape=(model.size,) * 2))
        supports = supports_of(
            replace(model, T=diagonals), unknowns.is_free, ranges.may_vanish, model.rows
        )
        self.basis = ParametricBasis(self.scaled, terms, norms, supports)
        #: The latest cycles: the weights of T's matrices in each, and whether it is transposed.
        self._kept: list[tuple[Array, bool, cg.Action]] = []

    def _definite_norm(self, ranges: Ranges, low: float) -> LooseNorm:
        """A free body or an insulated one needs a shift, and so a band that starts above zero."""
        has_way_out = self._manager.name == "auto" and self._model.rows.comm is None
        steps = _BEFORE_A_FACTOR if has_way_out else cg.MOST_STEPS
        try:
            return LooseNorm(self._model, self._space, ranges, 0.0, steps)
        except cg.PoorPreconditioner:
            if not (low and self._is_symmetric):
                raise
        return LooseNorm(self._model, self._space, ranges, low, steps)

    def shift(self, point: complex) -> complex:
        """A real shift gives one real vector for each solve."""
        return complex(abs(point))

    def check_point(self, point: complex) -> complex:
        """Loose solves take real matrices alone, so the bound is checked at the norm's shift."""
        return complex(self.coercivity.shift)

    def factor(self, values: Array, point: complex, is_check: bool = False) -> Factor:
        """A second-order model is solved at one shift alone, as in the Lanczos algorithm."""
        T, space, cycles = self._model.T, self._space, self._norm.cycles
        weights = T.factors(values, abs(point) if T.degree == 1 else self.coercivity.shift)
        accuracy = _WITH_MANY if T.degree == 1 else _WITH_ONE_SHIFT * self._norm.quality**0.5
        project = partial(space.projected, tolerance=_IN_A_STEP * accuracy)

        def solve(rhs: Array, transposed: bool) -> Array:
            transposed = transposed and not self._is_symmetric
            cycle = self._cycle(weights, transposed, 1.0 if is_check else _REUSED)
            times = composed(project, space.product(weights, cycles, transposed))
            return cycles.solve(times, composed(project, cycle), space.projected(rhs), accuracy)

        return _LooseFactor(solve, self._manager)

    def _cycle(self, weights: Array, transposed: bool, reach: float) -> cg.Action:
        """A multigrid cycle for these weights. One within the factor `reach` of them is reused."""
        norm, sizes = self._norm, np.abs(weights[self._norm.varying])
        for own, side, cycle in self._kept:
            if side == transposed and (own <= reach * sizes).all() and (sizes <= reach * own).all():
                return cycle
        cycle = None  # type: ignore[assignment]  # the oldest is freed before the next is made
        del self._kept[norm.cycles.kept - 1 :]
        changes = np.append(1.0, (weights - norm.base)[norm.varying])
        cycle = self._space.embedded(norm.cycles.for_solves(changes, transposed), weights)
        self._kept.insert(0, (sizes, transposed, cycle))
        return cycle

    def multipliers(self, forces: Array) -> Array:
        """The unknowns, zero but for the multipliers, that balance these forces best."""
        result = np.zeros(forces.shape)
        for j, column in enumerate(forces[self.unknowns.is_free].T):
            result[self.unknowns.is_multiplier, j] = self._space.multipliers(np.array(column))
        return result
