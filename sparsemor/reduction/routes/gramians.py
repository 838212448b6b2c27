"""The route of the papers: find the pencil's structure, and solve for Gramian factors."""

import logging

from sparsemor.equations.dense import DENSE_LIMIT
from sparsemor.equations.improper import Polynomial, polynomial_part
from sparsemor.errors import NumericalError, UnstableError, warn
from sparsemor.pencils.problem import STAIRCASE_LIMIT, prepare
from sparsemor.reduction.assembly import Frame
from sparsemor.reduction.plan import Plan, dense_fallback, make_plan
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.routes.base import Job, Outcome
from sparsemor.reduction.stages import two_stages

logger = logging.getLogger(__name__)

# Up to which size a pencil without a closed form is split by dense rank decisions.
_STAIRCASE_LIMITS = {"auto": STAIRCASE_LIMIT, "dense": DENSE_LIMIT, "adi": 300}


def by_gramians(job: Job) -> Outcome:
    job.monitor.enter("structure")
    limit = _STAIRCASE_LIMITS.get(job.options.gramians, _STAIRCASE_LIMITS["adi"])
    version = job.monitor.checkpoint.version if job.monitor.checkpoint else None
    problem = prepare(job.system, job.manager, job.pencil, job.projectors, version, limit)
    plan = make_plan(problem, job.options)
    polynomial = polynomial_part(plan.problem.pencil, plan.problem.B, plan.problem.C)
    try:
        return _follow(job, plan, polynomial)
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
        selector, choice = two_stages(
            plan.source(polynomial, job.monitor), plan.options, job.monitor
        )
    report = describe_model(job.system, pencil.structure, pencil.index)
    parts = polynomial, problem.D, problem.coordinates, pencil.size
    return Frame(plan.options, report, *parts, plan.transposed, plan.directions), selector, choice
