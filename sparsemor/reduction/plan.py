"""Which method and which Gramian solver a reduction takes."""

from dataclasses import dataclass, replace

from sparsemor._util.arrays import Array
from sparsemor._util.validation import WIDE
from sparsemor.equations.adi.iteration import AdiSettings
from sparsemor.equations.improper import Polynomial
from sparsemor.equations.schur import DENSE_CHOICE, DENSE_LIMIT
from sparsemor.errors import InputError, warn
from sparsemor.pencils.preprocess.pairing import filled
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.methods import METHODS
from sparsemor.reduction.methods.base import Method
from sparsemor.reduction.options import Options
from sparsemor.reduction.progress import Monitor
from sparsemor.reduction.surrogates.adi import MAX_COLUMNS, AdiSource
from sparsemor.reduction.surrogates.base import Source
from sparsemor.reduction.surrogates.dense import DenseSource
from sparsemor.reduction.surrogates.krylov import KrylovSource, is_worthwhile
from sparsemor.reduction.surrogates.one_sided import OneSidedSource
from sparsemor.reduction.surrogates.quadrature import QuadratureSource
from sparsemor.reduction.surrogates.terminals import combined, input_directions

_DENSE_FALLBACK = 3000  # finite poles, up to which the dense path is tried after ADI has failed
_DENSE_ENTRIES = 3e7  # in the bases of the finite part
_WIDEST_ADI = 200  # terminals; each step adds as many columns


@dataclass(frozen=True)
class Plan:
    """`options` leaves no choice open. If `transposed`, `problem` is the dual of the user's.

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

    @property
    def method(self) -> Method:
        return METHODS[self.options.method or "bt"]

    def source(self, polynomial: Polynomial, monitor: Monitor) -> Source:
        problem, options, method = self.problem, self.options, self.method
        if options.gramians == "dense":
            return DenseSource(problem, polynomial)
        # These two methods rely on each step adding one column for each terminal.
        paired = (method.paired or method.one_sided) and options.gramians != "quadrature"
        paired &= method.one_sided or options.gramians != "krylov"
        settings = AdiSettings(options.shifts, options.gramians == "smith", paired)
        if method.one_sided:
            missing = None if paired else "the error of a quadrature is only estimated"
            narrow = OneSidedSource(problem, polynomial, settings, monitor, missing, options.bases)
            return narrow if paired else QuadratureSource(narrow, options.executor)
        # Factors that are half as wide as the dense ones will not pay.
        limit = max(_finite_size(problem) // 2, 600) if dense_fallback(self) else MAX_COLUMNS
        source = KrylovSource if options.gramians == "krylov" else AdiSource
        return source(problem, polynomial, settings, monitor, limit)


def make_plan(problem: Problem, options: Options) -> Plan:
    method, gramians = options.method, options.gramians
    free_choice = gramians == "auto" and options.shifts == "adaptive"
    if gramians == "dense" and _finite_size(problem) > DENSE_LIMIT:
        raise InputError(
            f"The dense path takes up to {DENSE_LIMIT:,} dynamic states, and this model has "
            f"{_finite_size(problem):,}. Use gramians='auto'."
        )
    if gramians == "auto":
        small = problem.pencil.is_dense or (
            _fits_dense(problem, DENSE_CHOICE) and _is_compact(problem)
        )
        exact = _finite_size(problem) == 0 or (free_choice and small and method != "many-terminal")
        gramians = "dense" if exact else "adi"
    p, m = problem.D.shape
    worth = is_worthwhile(problem.pencil.size, p + m)
    if gramians == "adi" and free_choice and worth and method != "many-terminal":
        gramians = "krylov"
    if method is None:
        lopsided = max(p, m) > WIDE and (min(p, m) <= WIDE or max(p, m) > _WIDEST_ADI)
        method = (
            "many-terminal"
            if gramians == "quadrature" or (lopsided and gramians != "dense")
            else "bt"
        )
    plan = Plan(problem, replace(options, method=method, gramians=gramians), free_choice)
    if gramians == "dense":
        return plan
    if plan.method.one_sided:
        plan = _narrow_side_first(plan)
        if options.method is None and plan.options.gramians not in ("quadrature", "dense"):
            warn(
                f"Using method 'many-terminal': {m:,} inputs and {p:,} outputs are too many for "
                "ADI."
            )
    elif max(p, m) > _WIDEST_ADI:
        return dense_fallback(plan) or _refuse(
            f"Method '{method}' needs low-rank factors of both Gramians, which {m:,} inputs and "
            f"{p:,} outputs do not allow. Use method 'many-terminal'."
        )
    return plan


def _narrow_side_first(plan: Plan) -> Plan:
    p, m = plan.problem.D.shape
    sides = [plan, replace(plan, problem=plan.problem.T, transposed=True)][:: -1 if m > p else 1]
    if min(p, m) <= WIDE:
        return sides[0]
    for side in sides:
        if (directions := input_directions(side.problem.B)) is not None:
            return replace(side, problem=combined(side.problem, directions), directions=directions)
    if min(p, m) <= _WIDEST_ADI:
        return sides[0]
    return dense_fallback(plan) or _refuse(
        f"Both sides are wide ({m:,} inputs, {p:,} outputs), and neither B nor C has low rank "
        f"({WIDE} or less), so neither Gramian has a low-rank factor. Select or combine the "
        "terminals of one side."
    )


def _refuse(message: str) -> Plan:
    raise InputError(message)


def dense_fallback(plan: Plan) -> Plan | None:
    """The same plan with dense Gramians, if the user left that choice open and it is feasible."""
    is_open = plan.may_fall_back and plan.options.gramians != "dense"
    if not (is_open and _fits_dense(plan.problem, _DENSE_FALLBACK)):
        return None
    return replace(plan, options=replace(plan.options, gramians="dense"))


def _finite_size(problem: Problem) -> int:
    pencil = problem.pencil
    return pencil.size if pencil.finite_size is None else pencil.finite_size


def _coupled_size(problem: Problem) -> int:
    """How many equations or unknowns E involves; the dense path projects each of them."""
    pair = problem.pencil.sparse_pair()
    return max(int(mask.sum()) for mask in filled(pair[0])) if pair else problem.pencil.size


def _is_compact(problem: Problem) -> bool:
    pencil = problem.pencil
    fits = pencil.index != 1 or _coupled_size(problem) == pencil.finite_size
    return (fits or pencil.size <= 2 * DENSE_CHOICE) and not pencil.redundant


def _fits_dense(problem: Problem, limit: int) -> bool:
    pencil = problem.pencil
    dynamic = pencil.size if pencil.index > 1 else _coupled_size(problem)
    return _finite_size(problem) <= limit and dynamic * pencil.size <= _DENSE_ENTRIES
