"""From a parametric system and options to a checked result."""

from dataclasses import dataclass, replace

import numpy as np

from sparsemor._util import stopping
from sparsemor._util.arrays import Array, Matrix
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.affine import AffineModel
from sparsemor.errors import InputError, NumericalError, ToleranceError
from sparsemor.parametric.compression import Compression
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.parametric.search import Search
from sparsemor.parametric.system import (
    ParametricSystem,
    family_like,
    first_order_terms,
    listed_values,
    terms_of,
)
from sparsemor.reduction.options import Options
from sparsemor.reduction.progress import Monitor
from sparsemor.reduction.report import describe_model, describe_work
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.resources import serial_blas

# Tuned on fresh values of the test families: the fractions of the tolerance that the truncation may
# take at the sampled points. The next is tried while the whole bound is above the last fraction.
_LEVELS, _ACCEPTED = (0.3, 0.06, 0.01), 0.85
# Tuned on the chip package: if the remainder takes more than this fraction of the tolerance at a
# value that was held out, the search goes on with that value. It runs so many times at most.
_UNSERVED, _SEARCHES = 0.75, 3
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
    family: ParametricSystem, options: Options, manager: SolverManager, monitor: Monitor
) -> ParametricResult:
    if family.system.dt is not None:
        raise InputError("A parametric model can be reduced in continuous time only.")
    if max(family.m, family.p) > FEW_TERMINALS:
        raise InputError(f"A parametric model may have {FEW_TERMINALS} inputs and outputs at most.")
    monitor.begin_attempt("greedy", None)
    try:
        with serial_blas():
            result = _reduced(family, options, manager, monitor)
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"The projected model is singular at some value: {error}.") from None
    monitor.record("succeeded", "The model has passed its checks.")
    monitor.enter(None)
    report = result.report | describe_work(manager, monitor.times) | {"attempts": monitor.attempts}
    return replace(result, report=report)


def _reduced(
    family: ParametricSystem, options: Options, manager: SolverManager, monitor: Monitor
) -> ParametricResult:
    monitor.enter("structure")
    ranges, weights = Ranges.of(family), options.weights
    scaled = ScaledModel.of(
        AffineModel.of(family.system, terms_of(family)).weighted(weights), ranges.middle
    )
    if not all(
        side.at(ranges.random(1, 0)[0], 1.0).any() for side in (scaled.model.B, scaled.model.Ct)
    ):
        raise InputError("B or C is zero, so the model has no response to reduce.")
    search = Search(scaled, ranges, Domain(None, options.band), options.target, manager)
    resumed = _resumed_columns(search, options, monitor)
    for _ in range(_SEARCHES):
        _run(search, options, manager, monitor)
        manager.release()
        monitor.enter("projection")
        compression = Compression(search.projection, search.values, ranges, options.target)
        if options.target.order is not None or not search.include(compression.unserved(_UNSERVED)):
            break
    projection = search.projection
    report = describe_model(family.system, "parametric", None) | {
        "parameters": {name: [p.low, p.high] for name, p in family.parameters.items()},
        "gramians": "greedy",
        "band": options.band and [end if np.isfinite(end) else None for end in options.band],
        "steps": len(search.history),
        "resumed_columns": resumed,
        "columns": [search.basis.size],
        "missing_property": projection.coercivity.missing_property,
        "search": f"{compression.values_tried} values were tried: no proof over the whole range",
    }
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
    return replace(result, report=report, right=_right(family, scaled, search, mixture))


def _resumed_columns(search: Search, options: Options, monitor: Monitor) -> int:
    if (checkpoint := monitor.checkpoint) is not None:
        checkpoint.weigh(options.weights)
        if (saved := checkpoint.resume({"algorithm": "greedy"})) is not None:
            search.restore(saved)
    return search.basis.size


def _run(search: Search, options: Options, manager: SolverManager, monitor: Monitor) -> None:
    """Saves after each round, and tells the progress."""
    monitor.enter("gramians")
    checkpoint, rounds = monitor.checkpoint, search.converge(options.executor)
    while True:
        with stopping.deferred(checkpoint is not None):
            is_done = next(rounds, "done") == "done"
            if checkpoint is not None:
                checkpoint.save(search.state())
        if is_done:
            return
        monitor.tell(
            "gramians", steps=len(search.history), factorisations=manager.usage.factorisations,
            error=search.history[-1] / max(search.history), target=1 / max(search.history),
        )  # fmt: skip


def _right(
    family: ParametricSystem, scaled: ScaledModel, search: Search, mixture: Array
) -> Array | None:
    """The basis holds no multipliers, so it cannot give a state that has them."""
    parts = family.system.mechanical
    if parts is None and scaled.is_multiplier.any():
        return None
    vectors = scaled.scales[:, None] * search.basis.galerkin.times(mixture)
    return vectors if parts is None else vectors[: parts.M.shape[0]]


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
