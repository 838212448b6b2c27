"""Method "lqg": LQG balanced truncation of a surrogate that balanced truncation has made.

The surrogate keeps the unstable poles, so it differs from the system by a stable Δ with ‖Δ‖∞ ≤ δ.
Then (N + Δ M) M⁻¹ is a coprime factorisation of the system, and δ adds to the bound on the factors.
A controller of the surrogate stabilises the system if the small-gain theorem allows for δ, and if
the system has no other unstable poles.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor._util.domain import Domain
from sparsemor.equations.riccati.equation import RiccatiEquation
from sparsemor.equations.riccati.faults import NoStabilisingSolution, require_movable
from sparsemor.equations.riccati.probing import without_unstable_poles
from sparsemor.equations.schur import DENSE_CHOICE, FiniteSchurForm
from sparsemor.errors import InputError, NumericalError, ToleranceError
from sparsemor.feedback.algorithms import warn_of_unfinished_search
from sparsemor.feedback.coprime import LqgBalancing
from sparsemor.feedback.cost import improper, refusal
from sparsemor.feedback.lqg_result import LqgResult, SurrogateTooRough, chosen
from sparsemor.feedback.margins import warn_if_poor
from sparsemor.feedback.open_loop import warn_of_hidden_poles
from sparsemor.pencils.base import Deflation
from sparsemor.pencils.problem import Problem, prepare
from sparsemor.reduction.derived import DerivedResult, pass_on, quietly
from sparsemor.reduction.driver import checked_result
from sparsemor.reduction.job import Job
from sparsemor.reduction.options import Target
from sparsemor.reduction.report import describe_work
from sparsemor.reduction.result import Result
from sparsemor.reduction.surrogates.kept_poles import DROPPED_POLES
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System, require_system
from sparsemor.weights import Weights

#: Tuned: the rtol of a controller. Its cost is least at the full order, so it rises only with the
#: square of the gap.
DEFAULT_GAP = 0.02
# Tuned: the fraction of the tolerance that the surrogate may take, and the rtol that stands in for
# the tolerance if an order is given.
_FRACTION, _RTOL_FOR_AN_ORDER = 0.05, 1e-6
# Tuned: a first surrogate is made this much closer, which spares a second if σ1 is up to 100.
_SPARE, _LEAST_RTOL = 1e-2, 1e-10
WHOLE = 60  # tuned: up to so many states, a system can be its own surrogate
_ON_AXIS = 1e-9  # tuned: of the largest pole; a pole of that system this near the axis is on it
_TRIES = 3  # tuned: the surrogates that are tried for one controller


def reduce_lqg(job: Job) -> LqgResult:
    options, target = job.options, job.options.target
    require_system(job.system, may_be_operators=True)
    for name, value in (("band", options.band), ("match_dc", options.match_dc)):
        if value:
            raise InputError(
                f"Method 'lqg' does not combine with {name}: a controller's stability rests on "
                "all frequencies, and on the balanced form. Leave it out."
            )
    surrogate = _first_or_whole(job)
    if (degree := surrogate.report["polynomial_degree"]) > 0:
        raise improper(degree, job.system.dt is not None)
    job.monitor.enter("stability")
    search = require_stabilisable(job, surrogate)
    for tries_left in range(_TRIES - 1, -1, -1):
        job.monitor.enter("riccati")
        balancing = LqgBalancing.of(_weighted_model(surrogate), Domain(job.system.dt))
        try:
            result = chosen(surrogate, balancing, target, surrogate.report)
            break
        except SurrogateTooRough as failure:
            if not (tries_left and failure.needed):
                raise ToleranceError(str(failure)) from None
            surrogate = _closer(job, surrogate, failure.needed)
    job.monitor.enter(None)
    result.report.update(describe_work(job.manager, job.monitor.times), unstable_search=search)
    result.report["margins"] = result.margins._described()
    warn_if_poor(result.margins)
    return result


def surrogate_for(job: Job, target: Target) -> Result:
    return checked_result(replace(job, options=replace(job.options, target=target, method=None)))


def _first_or_whole(job: Job) -> Result:
    """A pole near zero can make σ1 so large that only the system itself is close enough."""
    system = job.system
    if system.n > WHOLE or system._operators or np.linalg.matrix_rank(dense(system.E)) < system.n:
        return _first_surrogate(job)
    with suppress(NumericalError):
        surrogate, messages = quietly(lambda *_: _first_surrogate(job), system, job.options)
        if surrogate.error_bound <= _FRACTION * (
            job.options.target.tolerance(np.ones(1)) or _RTOL_FOR_AN_ORDER
        ):
            pass_on(messages)
            return surrogate
    rough = quietly(lambda *_: surrogate_for(job, Target(rtol=0.1)), system, job.options)[0]
    return _Whole.of(rough, system)


class _Whole(DerivedResult):
    """A small system as its own surrogate."""

    @classmethod
    def of(cls, rough: Result, system: System) -> Result:
        E, A, B, C = (dense(getattr(system, name)) for name in "EABC")
        model = System(A, B, C, system.D, E, system.dt, **system.names)
        poles = la.eigvals(A, E)
        is_unstable = Domain(system.dt).margin(poles) <= _ON_AXIS * np.abs(poles).max()
        return cls._from(
            rough, {"simplifications": []}, model=model, order=system.n, error_bound=0.0,
            bound_kind="proved", unstable_poles=poles[is_unstable],
        )  # fmt: skip

    @property
    def right(self) -> Array:
        return np.eye(self.order)

    left = right


def _first_surrogate(job: Job) -> Result:
    """Coprime factors have a norm of one at most, so δ is absolute once σ1 exceeds that."""
    target = job.options.target
    if target.tol is not None:
        return surrogate_for(job, Target(tol=_FRACTION * min(target.tol, 1.0)))
    rtol = _FRACTION * min(target.rtol or _RTOL_FOR_AN_ORDER, 1.0)
    surrogate = surrogate_for(job, Target(rtol=max(_SPARE * rtol, min(rtol, _LEAST_RTOL))))
    return _closer(job, surrogate, rtol) if surrogate.error_bound > rtol else surrogate


def _closer(job: Job, surrogate: Result, distance: float) -> Result:
    try:
        return surrogate.truncate(tol=distance)
    except NumericalError:
        pass
    try:
        return surrogate_for(job, Target(tol=distance))
    except ToleranceError:
        raise ToleranceError(
            f"Method 'lqg' needs a surrogate within {distance:.1e} of a system whose largest "
            f"Hankel singular value is {surrogate.hsv.max(initial=0):.1e}, which is out of reach. "
            "Scale the inputs and outputs to about one, with input_weights and output_weights."
        ) from None


def _weighted_model(surrogate: Result) -> StandardModel:
    model = surrogate.model
    weights = Weights.checked(surrogate.input_weights, surrogate.output_weights, model.m, model.p)
    model = model if weights is None else weights.system(model)
    A, B = (np.linalg.solve(model.E, X) for X in (model.A, model.B))
    return StandardModel(A, B, dense(model.C), np.array(model.D))


def require_stabilisable(job: Job, surrogate: Result) -> str:
    """The inputs must reach each unstable pole, and the outputs see it. Says how they were found.

    A proved bound leaves no pole out of the surrogate. Otherwise the system itself is searched.
    """
    system: System = job.system
    pencil, projectors = job.pencil, job.projectors
    if is_proved := surrogate.bound_kind == "proved":
        system, pencil, projectors = surrogate.model, None, None
    if not system.n:
        return "proved"
    problem, stability = prepare(system, job.manager, pencil, projectors), "eigenvalues"
    if problem.pencil.size <= DENSE_CHOICE:
        stable = FiniteSchurForm(problem.pencil, problem.domain).stable_part().pencil
    else:
        with serial_blas():
            stable, stability = without_unstable_poles(problem, problem.pencil, lambda _: None)
    steps = [entry["step"] for entry in surrogate.report["simplifications"]]
    if stable.origin_shift is not None or (is_proved and DROPPED_POLES.name in steps):
        warn_of_hidden_poles()
    if (found := stable.deflation) is not None:
        _require_minimal(problem, found)
        if found.right.shape[1] > len(surrogate.unstable_poles):
            raise NumericalError(
                "The system has an unstable pole that the inputs and outputs meet too weakly for "
                "the reduction to find it. Reduce with a smaller rtol, or use lqr and lqe."
            )
    if stability == "partly probed":
        warn_of_unfinished_search()
        return stability
    return "proved" if is_proved else stability


def _require_minimal(problem: Problem, found: Deflation) -> None:
    dual = Deflation(found.pencil.T, found.right, found.left, found.clearance)
    for is_regulator, side, poles in ((True, problem.T, dual), (False, problem, found)):
        B, H = dense(side.B), dense(side.C).T
        equation = RiccatiEquation(side.pencil, side.domain, B, H, np.zeros(side.D.T.shape))
        try:
            require_movable(equation, poles)
        except NoStabilisingSolution as fault:
            # With unit weights, a pole that has no weight is one that the other side cannot move.
            side_at_fault = is_regulator == fault.is_fixed
            raise refusal(NoStabilisingSolution(fault.pole, True), side_at_fault) from None
