"""Tests a reduced model against the given matrices, after a rank decision of unknown effect."""

from dataclasses import replace

import numpy as np

from sparsemor.analysis.verdict import ClaimedBound
from sparsemor.analysis.verification import first_failure
from sparsemor.errors import StructureError, warn
from sparsemor.reduction.assembly import Assembly, BackTransformation
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.job import Job
from sparsemor.reduction.selection import Selector
from sparsemor.reduction.simplifications import CLEAR_GAP

# Derived: a pole that was taken as infinite is at most 1/ε times as fast as the others. It shows
# from 1e-5 of its frequency on, and rounding hides it from 1e-2 on, so one point falls in between.
_STRIDE, _STRIDES = 1000.0, 5


def tested_against_given(
    job: Job, transformation: BackTransformation, selector: Selector, checked_model: CheckedModel
) -> Selector:
    """The selector, with its band ended below a pole that was dropped, if that pole shows."""
    domain, poles = selector.surrogate.domain, checked_model.model.poles()
    if np.isnan(checked_model.bound):
        return selector
    rates = np.abs(domain.rates(poles)) if poles.size else np.ones(1)
    grid = rates.max() * _STRIDE ** np.arange(1, _STRIDES + 1)
    if (
        transformation.coordinates.rank_decisions
    ):  # these have changed A, and so may show at any frequency
        grid = np.append(rates.min(), grid)
    low, high = selector.band or (0.0, np.pi / domain.dt if domain.dt else np.inf)
    grid = np.unique(grid.clip(max(low, checked_model.start), high))
    model = Assembly.of(job.system, transformation, selector, {}).system(checked_model.model)
    claimed = ClaimedBound(checked_model.bound, None, transformation.options.weights)
    usage = job.manager.usage
    solver = usage.solver, usage.reason
    failure = first_failure(job.system, model, claimed, grid, rates.max(), job.manager)
    usage.solver, usage.reason = solver
    if failure is None:
        return selector
    frequency, error = failure
    cause = (
        f"with {transformation.untested_decisions[0]}, the response changes by {error:.1e} at "
        f"ω = {frequency:.1e}"
    )
    top = float(grid[grid < frequency].max(initial=0))
    if not top >= max(CLEAR_GAP * rates.max(), low):
        raise StructureError(
            f"A rank is in doubt: {cause}. The cause may be a tiny parasitic element, or digits "
            "that an export has lost. Remove the element, or export the matrices with all their "
            "digits."
        )
    warn(f"The bound holds only up to ω = {top:.1e}: {cause}.")
    return replace(selector, valid_band=(low, top))
