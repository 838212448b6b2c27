"""From a parametric system and options to a checked result."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.affine import AffineModel
from sparsemor.errors import InputError, NumericalError, ToleranceError
from sparsemor.frontend.clean_model import CleanModel, Needs, clean_model
from sparsemor.galerkin.loop import Loop
from sparsemor.parametric.compression import Compression
from sparsemor.parametric.penalties import with_penalties
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.rules import rule_named
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.parametric.search import Search
from sparsemor.parametric.system import (
    ParametricSystem,
    family_like,
    first_order_terms,
    listed_values,
    terms_of,
)
from sparsemor.pencils.preprocess.scaling import selection
from sparsemor.pencils.preprocess.working import COORDINATES_VERSION
from sparsemor.progress import Monitor
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.report import describe_model, describe_work
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.system import System

# Tuned on fresh values of the test families: the fractions of the tolerance that the truncation may
# take at the sampled points. The next is tried while the whole bound is above the last fraction.
_LEVELS, _ACCEPTED = (0.3, 0.06, 0.01), 0.85
# Tuned on the chip package: if the remainder takes more than this fraction of the tolerance at a
# value that was held out, the search goes on with that value. It runs so many times at most.
_UNSERVED, _SEARCHES = 0.75, 3
# Tuned: with no parameters, the search takes this fraction of the tolerance, or this rtol.
_FOR_SEARCH, _FOR_AN_ORDER = 0.2, 1e-6
_BOUNDED = 4  # tuned: the whole bound is computed at so many of the worst values of the search


@dataclass(frozen=True)
class Matrices:
    """A family as lists of matrices, from which a checkpoint takes its fingerprint."""

    E: list[Matrix]
    A: list[Matrix]
    B: list[Matrix]
    C: list[Matrix]

    @classmethod
    def of(cls, family: ParametricSystem) -> "Matrices":
        terms = [first_order_terms(family, name) for name in family.parameters]
        return cls(*([getattr(family.system, x), *(term[x] for term in terms)] for x in "EABC"))


def reduce_parametric(
    family: ParametricSystem, options: Options, rule: str, manager: SolverManager, monitor: Monitor
) -> ParametricResult:
    if family.system.dt is not None:
        raise InputError(f"The {rule} search takes models in continuous time only.")
    if max(family.m, family.p) > FEW_TERMINALS:
        raise InputError(f"The {rule} search takes {FEW_TERMINALS} inputs and outputs at most.")
    monitor.begin_attempt(rule, None)
    try:
        with serial_blas():
            result = _reduced(family, options, rule, manager, monitor)
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"The projected model is singular at some value: {error}.") from None
    monitor.record("succeeded", "The model has passed its checks.")
    monitor.enter(None)
    report = result.report | describe_work(manager, monitor.times) | {"attempts": monitor.attempts}
    return replace(result, report=report)


def reduce_by_rule(
    system: System, options: Options, rule: str, manager: SolverManager, monitor: Monitor
) -> Result:
    """Searches for a basis as for a family with no parameters, and truncates the projection."""
    target = options.target
    closer = target.tightened(_FOR_SEARCH) if target.order is None else Target(rtol=_FOR_AN_ORDER)
    family = ParametricSystem._with(system, {})
    found = reduce_parametric(family, replace(options, target=closer), rule, manager, monitor)
    return found.at().truncate(
        target.order, tol=target.tol, rtol=target.rtol, match_dc=options.match_dc
    )


def _reduced(
    family: ParametricSystem, options: Options, rule: str, manager: SolverManager, monitor: Monitor
) -> ParametricResult:
    monitor.enter("structure")
    ranges, weights, checkpoint = Ranges.of(family), options.weights, monitor.checkpoint
    clean = None
    if checkpoint is None or checkpoint.version >= COORDINATES_VERSION:
        needs = Needs(top=options.band[1] if options.band else np.inf)
        clean = clean_model(family.system, needs, manager, terms_of(family), ranges.middle)
    model = AffineModel.of(family.system, terms_of(family)) if clean is None else clean.model
    scaled = ScaledModel.of(model.weighted(weights), ranges.middle)
    if not all(
        side.at(ranges.random(1, 0)[0], 1.0).any() for side in (scaled.model.B, scaled.model.Ct)
    ):
        raise InputError("B or C is zero, so the model has no response to reduce.")
    domain = Domain(None, options.band)
    search = Search(scaled, ranges, domain, options.target, manager, rule_named(rule))
    if checkpoint is not None:
        checkpoint.weigh(weights)
    loop, resumed = Loop.resumed(search, monitor, manager, {"algorithm": rule}), search.columns
    for _ in range(_SEARCHES):
        monitor.enter("gramians")
        loop.run(search.converge(options.executor))
        manager.release()
        monitor.enter("projection")
        compression = Compression(search.projection, search.values, ranges, options.target)
        if options.target.order is not None or not search.include(compression.unserved(_UNSERVED)):
            break
    projection = search.projection
    if clean is not None and (penalties := clean.substitution.penalties) is not None:
        vectors = scaled.scales[:, None] * search.basis.galerkin.V.view()
        projection = with_penalties(projection, penalties, model, vectors, ranges, weights)
    band = projection.domain.band
    report = describe_model(family.system, "parametric", None) | {
        "parameters": {name: [p.low, p.high] for name, p in family.parameters.items()},
        "algorithm": rule,
        "gramians": rule,
        "band": band and [end if np.isfinite(end) else None for end in band],
        "steps": len(search.history),
        "resumed_columns": resumed,
        "columns": [search.basis.size],
        "missing_property": projection.coercivity.missing_property,
        "search": f"{compression.values_tried} values were tried: no proof over the whole range",
    }
    if clean is not None:
        clean.warn_of_dropped_rows()
        report = clean.described(report)
    for level in _LEVELS:
        mixture = compression.basis(compression.count(level))
        small = projection.model.projected(mixture)
        result = ParametricResult(
            family_like(family, small.weighted(weights and weights.inverse)), report, None,
            _projection=projection, _target=options.target, _weights=weights,
        )  # fmt: skip
        worst = max(
            map(result._evaluated, compression.worst_values(small)[:_BOUNDED]), key=_fraction
        )
        if options.target.order is not None or _fraction(worst) <= _ACCEPTED:
            break
    else:
        _require_tolerance(worst)
    found = {name: worst.report[name] for name in ("values", "error_bound", "bound_terms")}
    found["relative"] = worst.error_bound / (worst.report["response_size"] or 1.0)
    report |= {"order": result.order, "bound_kind": result.bound_kind, "worst": found}
    vectors = scaled.scales[:, None] * search.basis.galerkin.times(mixture)
    right, prescribed = _lifted(family.system, clean, vectors, bool(scaled.is_multiplier.any()))
    return replace(result, report=report, right=right, _prescribed=prescribed)


def _lifted(
    system: System, clean: CleanModel | None, vectors: Array, has_multipliers: bool
) -> tuple[Array | None, Array | None]:
    """The basis in the user's unknowns, and the part of those that the inputs prescribe.

    The basis holds no multipliers, so it cannot give a first-order state that has them.
    """
    prescribed, rows = None, slice(system.mechanical and system.mechanical.M.shape[0])
    if clean is not None:
        X, has_multipliers = clean.substitution.X, has_multipliers or "multiplier" in clean.counts
        vectors = selection(X.shape[0], clean.substitution.free) @ clean.scales.lift_right(vectors)
        prescribed = dense(X[rows]) if X.nnz else None
    if system.mechanical is None and has_multipliers:
        return None, None
    return vectors[rows], prescribed


def _fraction(result: Result) -> float:
    return float(result.error_bound / result.report["tolerance"])


def _require_tolerance(worst: Result) -> None:
    report, terms = worst.report, worst.report["bound_terms"]
    if not _fraction(worst) <= 1:
        raise ToleranceError(
            f"The tolerance {report['tolerance']:.2e} is out of reach at "
            f"{listed_values(report['values'])}: the bound there is {worst.error_bound:.2e}, and "
            f"its largest term is the {max(terms, key=terms.get)}. Give a larger tolerance."
        )
