"""The route of the papers: find the pencil's structure, and solve for Gramian factors."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor._util.validation import WIDE
from sparsemor.equations.improper import Polynomial, polynomial_part
from sparsemor.equations.schur import DENSE_LIMIT
from sparsemor.errors import NumericalError, UnstableError, warn
from sparsemor.pencils.problem import STAIRCASE_LIMIT, Problem, prepare
from sparsemor.reduction.assembly import Frame
from sparsemor.reduction.channels import with_weights
from sparsemor.reduction.plan import Plan, dense_fallback, make_plan
from sparsemor.reduction.polynomial import polynomial_model
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.routes.base import Job, Outcome
from sparsemor.reduction.simplifications import Changes, CostlySimplification
from sparsemor.reduction.stages import two_stages
from sparsemor.reduction.surrogates.base import Simplification, channel_noise
from sparsemor.weights import Weights

logger = logging.getLogger(__name__)

# Up to which size a pencil without a closed form is split by dense rank decisions.
_STAIRCASE_LIMITS = {"auto": STAIRCASE_LIMIT, "dense": DENSE_LIMIT, "adi": 300}


def by_gramians(job: Job) -> Outcome:
    job.monitor.enter("structure")
    limit = _STAIRCASE_LIMITS.get(job.options.gramians, _STAIRCASE_LIMITS["adi"])
    version = job.monitor.checkpoint.version if job.monitor.checkpoint else None
    problem = prepare(
        job.system, job.manager, job.pencil, job.projectors, version, limit, job.keep_penalties
    )
    return with_weights(job, partial(_attempt, job, problem), partial(_static_peaks, problem))


def _static_peaks(problem: Problem) -> Array | None:
    """|G(0)|, from the factor that the iteration starts with."""
    pencil, shift = problem.pencil, -problem.domain.from_half_plane(0.0)
    if max(problem.D.shape) > WIDE or pencil.size <= STAIRCASE_LIMIT:
        return None
    with suppress(NumericalError), problem.manager.first_attempts():
        factor = pencil.factor(shift)
        states = factor.solve(dense(problem.B), tolerance=1e-8)
        pencil.keep(shift, factor)
        gains = np.abs(problem.C @ states)
        return np.asarray(gains * (gains > channel_noise(problem.C, states)))
    return None


def _attempt(job: Job, given: Problem, weights: Weights | None) -> Outcome:
    problem = given
    if weights is not None:
        problem = replace(given.with_terminals(weights.B, weights.C), D=weights.D(given.D))
    plan = make_plan(problem, replace(job.options, weights=weights))
    polynomial = polynomial_part(plan.problem.pencil, plan.problem.B, plan.problem.C)
    try:
        return _follow(job, plan, polynomial)
    except CostlySimplification:
        raise
    except (NumericalError, UnstableError) as error:
        if (fallback := dense_fallback(plan)) is None:
            raise
        logger.info("taking the dense path: %s", error)
        if fallback.is_slow:
            warn(f"Taking the dense path, which can last minutes, as ADI has failed: {error}")
    return _follow(job, fallback, polynomial)


def _follow(job: Job, plan: Plan, polynomial: Polynomial) -> Outcome:
    problem, pencil = plan.problem, plan.problem.pencil
    job.monitor.enter("gramians")
    with job.beside_solver(plan.options.gramians != "dense"):
        direct = polynomial.with_feedthrough(problem.D) if plan.directions is None else ()
        source = plan.source(polynomial, job.monitor)
        steps = [Simplification(name) for name in problem.rank_decisions]
        changes = Changes(problem.eliminations, tuple(steps), problem, job.may_limit_band)
        selector, choice = two_stages(source, plan.options, job.monitor, direct, changes)
    report = describe_model(job.system, pencil.structure, pencil.index)
    growing = polynomial_model(polynomial, problem, plan.method.paired)
    parts = polynomial, growing, problem.D, problem.coordinates
    frame = Frame(plan.options, report, *parts, plan.transposed, plan.directions)
    # A raised diagonal is refined away, so the samples are those of the given matrices.
    is_tested = pencil.redundant and not problem.coordinates.rank_decisions
    untested = () if is_tested else problem.rank_decisions
    frame = replace(frame, has_algebraic_states=pencil.index > 0, untested_decisions=untested)
    return frame, selector, choice
