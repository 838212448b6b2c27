"""From a parametric system and options to a checked result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from sparsemor._util.arrays import Matrix
from sparsemor._util.domain import Domain
from sparsemor._util.rows import rows_of
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.affine import AffineModel
from sparsemor.bounds.budget import Term
from sparsemor.errors import InputError, NumericalError, ToleranceError, UnstableError, warn
from sparsemor.frontend.clean_model import CleanModel, Needs, clean_model
from sparsemor.galerkin.loop import Loop
from sparsemor.parametric.compression import Compression
from sparsemor.parametric.lifting import left_basis, lifted, with_multipliers
from sparsemor.parametric.loose.choice import suits_loose_solves
from sparsemor.parametric.loose.solves import LooseSolves
from sparsemor.parametric.on_band.reduction import needs_band_search, reduced_on_band
from sparsemor.parametric.operators import OperatorSolves
from sparsemor.parametric.penalties import with_penalties
from sparsemor.parametric.ranges import coefficient_ranges
from sparsemor.parametric.result import ParametricResult, described_search, with_worst
from sparsemor.parametric.rules import rule_named
from sparsemor.parametric.search import Search
from sparsemor.parametric.solves import DirectSolves, Solves
from sparsemor.parametric.system import (
    ParametricSystem,
    family_like,
    first_order_terms,
    listed_values,
    terms_of,
)
from sparsemor.pencils.preprocess.working import COORDINATES_VERSION
from sparsemor.progress import Monitor
from sparsemor.reduction.driver import warn_if_unstable
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.report import describe_work
from sparsemor.reduction.result import Result
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.rigid_modes import RigidModes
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
FOR_LOOSE = "fresh"  # the default rule where a new shift costs no factorisation
_BOUNDED = 4  # tuned: the whole bound is computed at so many of the worst values of the search

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Matrices:
    """A family as lists of matrices, from which a checkpoint takes its fingerprint."""

    E: list[Matrix]
    A: list[Matrix]
    B: list[Matrix]
    C: list[Matrix]

    @classmethod
    def of(cls, family: ParametricSystem) -> "Matrices":
        terms = [first_order_terms(family.system, own) for own in terms_of(family)]
        return cls(*([getattr(family.system, x), *(term[x] for term in terms)] for x in "EABC"))


def reduce_parametric(
    family: ParametricSystem,
    options: Options,
    rule: str | None,
    manager: SolverManager,
    monitor: Monitor,
) -> ParametricResult:
    """By loose solves if they suit the model, and otherwise or after their failure by factors."""
    if max(family.m, family.p) > FEW_TERMINALS:
        raise InputError(f"The greedy search takes {FEW_TERMINALS} inputs and outputs at most.")
    if needs_band_search(family, options):
        return _attempted(
            "greedy", partial(reduced_on_band, family, options, manager, monitor), manager, monitor
        )
    search = partial(searched, family, options, rule or FOR_LOOSE, manager, monitor, True)
    loosely = _loosely(family.system, rule or FOR_LOOSE, manager, monitor, True, search)
    return loosely or searched(family, options, rule or "greedy", manager, monitor, False)


def _loosely(
    system: System,
    rule: str,
    manager: SolverManager,
    monitor: Monitor,
    factors_are_kept: bool,
    run: Callable[[], Outcome],
) -> Outcome | None:
    """None if loose solves do not suit the model, or have failed; the report then says why."""
    store = monitor.checkpoint
    if store is not None and store.has_iteration:
        if store.algorithm != _name(rule, True):
            return None
    elif not suits_loose_solves(system, manager, factors_are_kept):
        return None
    try:
        return run()
    except (NumericalError, UnstableError) as error:
        monitor.record("failed", error)
    if store is not None:
        store.discard()
    return None


def _name(rule: str, is_loose: bool) -> str:
    return f"{rule} with loose solves" if is_loose else rule


def searched(
    family: ParametricSystem,
    options: Options,
    rule: str,
    manager: SolverManager,
    monitor: Monitor,
    is_loose: bool,
    has_front_end: bool = True,
) -> ParametricResult:
    run = partial(_reduced, family, options, rule, manager, monitor, is_loose, has_front_end)
    return _attempted(_name(rule, is_loose), run, manager, monitor)


def _attempted(
    name: str, run: Callable[[], ParametricResult], manager: SolverManager, monitor: Monitor
) -> ParametricResult:
    monitor.begin_attempt(name, None)
    try:
        with serial_blas():
            result = run()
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
    if system.dt is not None or system.is_complex:
        raise InputError("The greedy search takes real models in continuous time only.")
    family = ParametricSystem._with(system, {})
    return truncated(lambda own: reduce_parametric(family, own, rule, manager, monitor), options)


def reduce_with_terms(
    family: ParametricSystem, options: Options, manager: SolverManager, monitor: Monitor
) -> Result:
    """For a family with terms and no parameters."""
    if max(family.m, family.p) > FEW_TERMINALS:
        raise InputError(
            f"A system with terms may have {FEW_TERMINALS} inputs and outputs at most."
        )
    search = partial(reduced_on_band, family, options, manager, monitor)
    whole = _attempted("greedy", search, manager, monitor)
    monitor.enter("projection")
    result = whole._evaluated(np.zeros(0))
    monitor.enter(None)
    work = describe_work(manager, monitor.times)
    for report in (result.report, result._assembly.report):
        report.update(work)
    if options.target.order is None and _fraction(result) > 1:
        terms = result.report["bound_terms"]
        if max(terms, key=terms.get) not in (Term.COEFFICIENTS.value, Term.TRUNCATION.value):
            _require_tolerance(result)
        warn(
            f"The bound is {_fraction(result):.3g} times the tolerance: no causal model was "
            "found that follows the coefficients more closely. A narrower band may help. So may "
            "smoothing a noisy table. A constant loss factor or an advance such as exp(s) is not "
            "causal."
        )
    warn_if_unstable(result.unstable_poles, Domain(family.system.dt))
    return result


def reduce_loosely(
    system: System, options: Options, manager: SolverManager, monitor: Monitor
) -> Result | None:
    """Reduces a model that is too large to factor by inexact multigrid solves; else gives None."""

    def search(own: Options) -> ParametricResult:
        return searched(ParametricSystem._with(system, {}), own, FOR_LOOSE, manager, monitor, True)

    return _loosely(system, FOR_LOOSE, manager, monitor, False, partial(truncated, search, options))


def truncated(search: Callable[[Options], ParametricResult], options: Options) -> Result:
    target = options.target
    closer = target.tightened(_FOR_SEARCH) if target.order is None else Target(rtol=_FOR_AN_ORDER)
    whole = search(replace(options, target=closer)).at()
    return whole.truncate(target.order, tol=target.tol, rtol=target.rtol, match_dc=options.match_dc)


def _reduced(
    family: ParametricSystem,
    options: Options,
    rule: str,
    manager: SolverManager,
    monitor: Monitor,
    is_loose: bool,
    has_front_end: bool,
) -> ParametricResult:
    monitor.enter("structure")
    ranges, weights, checkpoint = coefficient_ranges(family), options.weights, monitor.checkpoint
    clean = None
    if has_front_end and (checkpoint is None or checkpoint.version >= COORDINATES_VERSION):
        needs = Needs(order=True, top=options.band[1] if options.band else np.inf)
        clean = clean_model(family.system, needs, manager, terms_of(family), ranges.middle)
    model = AffineModel.of(family.system, terms_of(family)) if clean is None else clean.model
    domain, weighted = Domain(None, options.band), model.weighted(weights)
    sides = (side.at(ranges.random(1, 0)[0], 1.0) for side in (weighted.B, weighted.Ct))
    if not all(map(model.rows.any, sides)):
        raise InputError("B or C is zero, so the model has no response to reduce.")
    solves: Solves
    if is_loose:
        solves = LooseSolves(weighted, ranges, domain, _rigid_modes(family.system, clean), manager)
    elif family.system._operators is not None:
        solves = OperatorSolves(family.system, weighted, manager)
    else:
        solves = DirectSolves(weighted, ranges, domain, manager)
    scaled = solves.scaled
    # A factor is kept for many vectors only where a new one is dear.
    vectors_of = rule_named(FOR_LOOSE if rule == "greedy" and solves.has_cheap_shifts else rule)
    search = Search(solves, ranges, domain, options.target, manager, vectors_of)
    if checkpoint is not None:
        checkpoint.weigh(weights)
    loop = Loop.resumed(search, monitor, manager, {"algorithm": _name(rule, is_loose)})
    resumed = search.columns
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
    sizes = len(search.history), resumed, search.columns, compression.values_tried
    report = described_search(family, rule, projection, clean, *sizes)
    for level in _LEVELS:
        mixture = compression.basis(compression.count(level))
        small = projection.model.projected(mixture)
        result = ParametricResult(
            family_like(family, small.weighted(weights and weights.inverse)), report, None,
            _projection=projection, _target=options.target, _weights=weights,
        )  # fmt: skip
        worst = max(
            map(
                result._evaluated,
                compression.worst_values(small)[:_BOUNDED, : len(family.parameters)],
            ),
            key=_fraction,
        )
        if options.target.order is not None or _fraction(worst) <= _ACCEPTED:
            break
    else:
        if family.parameters:  # otherwise a truncation follows, with a wider tolerance
            _require_tolerance(worst)
    vectors = scaled.scales[:, None] * search.basis.galerkin.times(mixture)
    has_multipliers, left, following = model.rows.any(scaled.is_multiplier), None, None
    if isinstance(solves, LooseSolves) and not family.parameters:
        if has_multipliers and small.is_dynamic.all():
            vectors, following = with_multipliers(model, vectors, solves.multipliers)
            has_multipliers = False
        gram = model.rows.sum(vectors.T @ vectors)
        left = partial(left_basis, vectors, gram, ~scaled.is_multiplier, model.T.degree, clean)
    right, prescribed = lifted(family, clean, vectors, has_multipliers, following)
    return replace(with_worst(result, worst), right=right, _prescribed=prescribed, _left=left)


def _rigid_modes(system: System, clean: CleanModel | None) -> RigidModes | None:
    """In the unknowns of the clean model."""
    if (parts := system.mechanical) is None or parts.G is not None:
        return None
    axes = None if system.dofs is None else system.dofs[:, 1] - 1
    modes = RigidModes.of(parts.K, system.coordinates, axes)
    if modes is None or clean is None:
        return modes
    is_kept = np.isin(np.arange(len(modes.vectors)), clean.substitution.free)
    return modes.restricted(is_kept, rows_of(parts.K))


def _fraction(result: Result) -> float:
    return float(result.error_bound / result.report["tolerance"])


def _require_tolerance(worst: Result) -> None:
    report, terms = worst.report, worst.report["bound_terms"]
    if not _fraction(worst) <= 1:
        where = f" at {listed_values(report['values'])}" if report["values"] else ""
        raise ToleranceError(
            f"The tolerance {report['tolerance']:.2e} is out of reach{where}: the bound is "
            f"{worst.error_bound:.2e}, and "
            f"its largest term is the {max(terms, key=terms.get)}. Give a larger tolerance."
        )
