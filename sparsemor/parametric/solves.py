"""All that the search asks of vectors of length n, and how sparse factorisations provide it."""

from typing import Protocol

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.errors import InputError
from sparsemor.galerkin.products import Term
from sparsemor.parametric.basis import ParametricBasis, supports_of
from sparsemor.parametric.coercivity import Coercivity, find_coercivity
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.residual_norms import ResidualSpace
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.solvers import choice
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import Combinations
from sparsemor.solvers.manager import SolverManager, Usage, managed_solvers

_CHEAP = 130.0  # tuned on the chip package: the predicted cost of a factorisation, in solves


class Solves(Protocol):
    """A basis with the norms of its residuals, the weight that makes them a bound, and solves."""

    scaled: ScaledModel
    basis: ParametricBasis
    coercivity: Coercivity
    #: Whether the weight is only a guess, which true solves must calibrate.
    is_calibrated: bool
    #: Whether a new solver for each vector costs less than the further vectors of a kept one.
    has_cheap_shifts: bool

    def shift(self, point: complex) -> complex:
        """Where to solve for a residual that is large at this point."""

    def check_point(self, point: complex) -> complex:
        """Where a true solve should test a bound that is largest at this point."""

    def factor(self, values: Array, point: complex, is_check: bool = False) -> Factor:
        """A solver for T at this point. For a check, it must be built for this very point."""


class Factorisations:
    """Factors of T(s, p) at any pair, after one analysis of the shared pattern."""

    def __init__(
        self, model: AffineModel, manager: SolverManager, values: Array, may_iterate: bool = False
    ) -> None:
        self._model = model
        self._family = Combinations(model.T.matrices, [model.T.factors(values, 0.0)])
        self._solver = manager.prepare(self._family, "main")
        if manager.name == "amg" or (manager.name == "auto" and not may_iterate):
            reason = "a parametric model takes many solves for each factorisation"
            self._solver.use(choice.best_direct(self._family), reason)

    @property
    def cost(self) -> float:
        """Of a factorisation, in solves."""
        return self._solver.backend.factor_cost()

    def factor(self, values: Array, point: complex) -> Factor:
        return self._solver.factor(self._family.named(self._model.T.factors(values, point)))


class DirectSolves:
    """`Solves` by sparse factorisations, which also prove the weight if the model allows."""

    def __init__(
        self, model: AffineModel, ranges: Ranges, domain: Domain, manager: SolverManager
    ) -> None:
        if not model.T.coefficients(ranges.middle)[-1].nnz:
            raise InputError("The model has no dynamics: its E or M is zero.")
        self.scaled = scaled = ScaledModel.of(model, ranges.middle)
        self.coercivity, norm = find_coercivity(scaled, ranges, domain, manager)
        self.is_calibrated, T = self.coercivity.missing_property is not None, scaled.model.T
        terms = [Term(X, accurate=power < T.degree) for (power, _), X in T.items().items()]
        supports = supports_of(scaled.model, ~scaled.is_multiplier, ranges.may_vanish, model.rows)
        norms = ResidualSpace(scaled.model, norm, manager)
        self.basis = ParametricBasis(scaled, terms, norms, supports)
        has_real_poles = not self.is_calibrated and scaled.model.is_symmetric and T.degree == 1
        self._is_real = has_real_poles and not np.isfinite(domain.limits[1])
        self._low, varies = domain.limits[0], bool(ranges.low.size)
        may_iterate = self._is_real and varies and not scaled.is_multiplier.any()
        self._factors = Factorisations(scaled.model, manager, ranges.middle, may_iterate)
        self.has_cheap_shifts = varies and self._factors.cost < _CHEAP

    def shift(self, point: complex) -> complex:
        """Real poles are served as well by a real shift, which costs far less."""
        return complex(abs(point)) if self._is_real else point

    def check_point(self, point: complex) -> complex:
        """After real shifts, a complex factorisation would need an analysis of its own."""
        return 0j if self._is_real and not self._low else point

    def factor(self, values: Array, point: complex, is_check: bool = False) -> Factor:
        return self._factors.factor(values, point)


def moments(model: AffineModel, factor: Factor, values: Array, point: complex, count: int) -> Array:
    """The states and the dual states at this point, and further vectors of their Krylov spaces."""
    point, blocks = point if point.imag else point.real, []
    theta, masses = np.append(1.0, values), model.T.terms(model.T.degree).items()
    for loads, is_dual in [(model.B, False), (model.Ct, True)][: 2 - model.is_collocated]:
        blocks.append(factor.solve(loads.at(values, point), transposed=is_dual))
        for _ in range(count - 1):
            last = blocks[-1] / (model.rows.norm(blocks[-1]) + 1e-300)
            load = sum(theta[j] * ((X.T if is_dual else X) @ last) for j, X in masses)
            blocks.append(factor.solve(np.asarray(load), transposed=is_dual))
    return np.hstack(blocks)


def moments_apart(
    model: AffineModel, values: Array, point: complex, count: int, solver: str
) -> tuple[Array, Usage]:
    """`moments` as the task of a worker, which has a solver of its own."""
    with managed_solvers(solver, threads=1) as manager:
        factor = Factorisations(model, manager, values).factor(values, point)
        return moments(model, factor, values, point, count), manager.usage
