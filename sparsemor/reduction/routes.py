"""Which method and which Gramian solver a reduction takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.dense import DENSE_CHOICE, DENSE_LIMIT
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import InputError
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.staircase import StaircasePencil
from sparsemor.reduction.balanced import BalancedTruncation
from sparsemor.reduction.dense_source import DenseSource
from sparsemor.reduction.factors import Approximations, Factors, Source
from sparsemor.reduction.low_rank_source import LowRankSource
from sparsemor.reduction.options import Options
from sparsemor.reduction.run import Monitor

_DENSE_FALLBACK = 3000  # finite poles, up to which the dense path is tried after ADI has failed
_DENSE_ENTRIES = 3e7  # in the bases of the finite part

_METHODS: dict[str, Callable[[Factors, Options], Approximations]] = {"bt": BalancedTruncation}


@dataclass(frozen=True)
class Route:
    """`options` has no "auto" left. If `transposed`, `problem` is the dual of the user's."""

    problem: Problem
    options: Options
    may_fall_back: bool = False
    transposed: bool = False
    #: Scales the allowance that the target would grant.
    strictness: float = 1.0

    def source(self, polynomial: Polynomial, monitor: Monitor) -> Source:
        options = self.options
        if options.gramians == "dense":
            return DenseSource(self.problem, polynomial)
        settings = AdiSettings(options.shifts, options.gramians == "smith", options.method == "cross")
        return LowRankSource(self.problem, polynomial, settings, options.target, monitor)

    def approximations(self, factors: Factors) -> Approximations:
        return _METHODS[self.options.method](factors, self.options)


def plan(problem: Problem, options: Options) -> Route:
    method = "bt" if options.method == "auto" else options.method
    gramians = options.gramians
    free_choice = gramians == "auto" and options.shifts == "adaptive"
    if gramians == "dense" and _finite_size(problem) > DENSE_LIMIT:
        raise InputError(
            f"The dense path takes up to {DENSE_LIMIT:,} dynamic states, and this model has "
            f"{_finite_size(problem):,}. Use gramians='auto'."
        )
    if gramians == "auto":
        small = isinstance(problem.pencil, StaircasePencil) or _fits_dense(problem, DENSE_CHOICE)
        gramians = "dense" if free_choice and small else "adi"
    return Route(problem, replace(options, method=method, gramians=gramians), free_choice)


def dense_fallback(route: Route) -> Route | None:
    """The same route with dense Gramians, if the user left that choice open and it is feasible."""
    is_open = route.may_fall_back and route.options.gramians != "dense"
    if not (is_open and _fits_dense(route.problem, _DENSE_FALLBACK)):
        return None
    return replace(route, options=replace(route.options, gramians="dense"))


def _finite_size(problem: Problem) -> int:
    pencil = problem.pencil
    return pencil.size if pencil.finite_size is None else pencil.finite_size


def _fits_dense(problem: Problem, limit: int) -> bool:
    finite = _finite_size(problem)
    dynamic = problem.pencil.size if problem.pencil.index > 1 else finite
    return finite <= limit and dynamic * problem.pencil.size <= _DENSE_ENTRIES
