"""Which method and which Gramian solver a reduction takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sparsemor.arrays import Array, dense
from sparsemor.equations.adi import AdiSettings
from sparsemor.equations.dense import DENSE_CHOICE, DENSE_LIMIT
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.sylvester import require_square
from sparsemor.errors import InputError, warn
from sparsemor.pencils.problem import Problem
from sparsemor.pencils.staircase import StaircasePencil
from sparsemor.reduction.balanced import BalancedTruncation
from sparsemor.reduction.cross import CrossGramianReduction
from sparsemor.reduction.dense_source import DenseSource
from sparsemor.reduction.factors import Approximations, Factors, Source
from sparsemor.reduction.hankel import HankelApproximation
from sparsemor.reduction.low_rank_source import LowRankSource
from sparsemor.reduction.many_terminal import ManyTerminalTruncation
from sparsemor.reduction.options import Options
from sparsemor.reduction.projected_source import ProjectedSource
from sparsemor.reduction.quadrature_source import QuadratureSource
from sparsemor.reduction.run import Monitor
from sparsemor.reduction.terminals import input_directions
from sparsemor.system import WIDE

_DENSE_FALLBACK = 3000  # finite poles, up to which the dense path is tried after ADI has failed
_DENSE_ENTRIES = 3e7  # in the bases of the finite part
_WIDEST_ADI = 200  # terminals; each step adds as many columns

_METHODS: dict[str, Callable[[Factors, Options], Approximations]] = {
    "bt": BalancedTruncation,
    "cross": CrossGramianReduction,
    "hankel": HankelApproximation,
    "many-terminal": ManyTerminalTruncation,
}


@dataclass(frozen=True)
class Route:
    """`options` has no "auto" left. If `transposed`, `problem` is the dual of the user's.

    If there are `directions`, the problem's inputs are those combinations of the given ones.
    """

    problem: Problem
    options: Options
    may_fall_back: bool = False
    transposed: bool = False
    directions: Array | None = None

    @property
    def is_slow(self) -> bool:
        return self.options.gramians == "dense" and _finite_size(self.problem) > 2 * DENSE_CHOICE

    def source(self, polynomial: Polynomial, monitor: Monitor) -> Source:
        problem, options = self.problem, self.options
        if options.gramians == "dense":
            return DenseSource(problem, polynomial)
        # These two methods rely on each step adding one column for each terminal.
        paired = options.method in ("cross", "many-terminal") and options.gramians != "quadrature"
        settings = AdiSettings(options.shifts, options.gramians == "smith", paired)
        if options.gramians == "quadrature":
            return QuadratureSource(problem, polynomial, settings, monitor, options.executor)
        if options.method == "many-terminal":
            return ProjectedSource(problem, polynomial, settings, monitor)
        # Factors that are half as wide as the dense ones will not pay.
        limit = max(_finite_size(problem) // 2, 600) if dense_fallback(self) else None
        return LowRankSource(problem, polynomial, settings, options.target, monitor, limit)

    def approximations(self, factors: Factors) -> Approximations:
        # With both Gramians at hand, the number of terminals needs no method of its own.
        plain = factors.proved and self.options.method == "many-terminal"
        return _METHODS["bt" if plain else self.options.method](factors, self.options)


def plan(problem: Problem, options: Options) -> Route:
    method, gramians = options.method, options.gramians
    free_choice = gramians == "auto" and options.shifts == "adaptive"
    if method == "cross":
        require_square(problem)
    if gramians == "dense" and _finite_size(problem) > DENSE_LIMIT:
        raise InputError(
            f"The dense path takes up to {DENSE_LIMIT:,} dynamic states, and this model has "
            f"{_finite_size(problem):,}. Use gramians='auto'."
        )
    if gramians == "auto":
        small = isinstance(problem.pencil, StaircasePencil) or _fits_dense(problem, DENSE_CHOICE)
        exact = _finite_size(problem) == 0 or (free_choice and small and method != "many-terminal")
        gramians = "dense" if exact else "adi"
    p, m = problem.D.shape
    if method == "auto":
        lopsided = max(p, m) > WIDE and (min(p, m) <= WIDE or max(p, m) > _WIDEST_ADI)
        method = (
            "many-terminal"
            if gramians == "quadrature" or (lopsided and gramians != "dense")
            else "bt"
        )
    route = Route(problem, replace(options, method=method, gramians=gramians), free_choice)
    if gramians == "dense":
        return route
    if method == "many-terminal":
        route = _narrow_side_first(route)
        if options.method == "auto" and route.options.gramians not in ("quadrature", "dense"):
            warn(
                f"Using method 'many-terminal': {m:,} inputs and {p:,} outputs are too many for "
                "ADI."
            )
    elif max(p, m) > _WIDEST_ADI:
        return dense_fallback(route) or _refuse(
            f"Method '{method}' needs low-rank factors of both Gramians, which {m:,} inputs and "
            f"{p:,} outputs do not allow. Use method 'many-terminal'."
        )
    return route


def _narrow_side_first(route: Route) -> Route:
    p, m = route.problem.D.shape
    sides = [route, replace(route, problem=route.problem.T, transposed=True)][:: -1 if m > p else 1]
    if min(p, m) <= WIDE:
        return sides[0]
    for side in sides:
        if (directions := input_directions(side.problem.B)) is not None:
            problem = replace(side.problem, B=dense(side.problem.B @ directions))
            return replace(side, problem=problem, directions=directions)
    if min(p, m) <= _WIDEST_ADI:
        return sides[0]
    return dense_fallback(route) or _refuse(
        f"Both sides are wide ({m:,} inputs, {p:,} outputs), and neither B nor C has low rank "
        f"({WIDE} or less), so neither Gramian has a low-rank factor. Select or combine the "
        "terminals of one side."
    )


def _refuse(message: str) -> Route:
    raise InputError(message)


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
