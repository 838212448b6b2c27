"""`verify` with no factorisation: a much closer projection stands in for the full model.

It is built anew from the given matrices, with no front end. Its own bound comes from its residuals,
and counts as the uncertainty of each sample.
"""

from dataclasses import replace

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.analysis.verdict import ClaimedBound, Verification
from sparsemor.analysis.verification import require_comparable, verify_invariant
from sparsemor.parametric.loose.unknowns import NotForLooseSolves
from sparsemor.parametric.reduction import FOR_LOOSE, searched
from sparsemor.parametric.system import ParametricSystem
from sparsemor.progress import Monitor
from sparsemor.reduction.options import Options, Target
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System

# Tuned: the reference's tolerance over the claimed bound, and its rtol if there is no bound.
_OF_THE_BOUND, _WITH_NO_BOUND = 0.1, 1e-6


def verify_loosely(
    system: System,
    model: System,
    claimed: ClaimedBound,
    frequencies: Array | None,
    manager: SolverManager,
) -> Verification:
    require_comparable(system, model)
    if claimed.is_gap:
        raise NotForLooseSolves("Loose solves do not measure a gap.")
    band = claimed.band
    if frequencies is not None:
        sizes = np.abs(frequencies)
        band = float(sizes.min()), float(1.01 * sizes.max() or 1e-300)
    has_bound = 0 < claimed.bound < np.inf
    target = Target(tol=_OF_THE_BOUND * claimed.bound) if has_bound else Target(rtol=_WITH_NO_BOUND)
    options = Options(target, band=band, weights=claimed.weights)
    family = ParametricSystem._with(system, {})
    reference = searched(
        family, options, FOR_LOOSE, manager, Monitor(), is_loose=True, has_front_end=False
    ).at()
    small = SolverManager(threads=manager.threads)
    found = verify_invariant(reference.model, model, claimed, frequencies, small, None)
    if frequencies is None and band and not found._judged.all():
        inside = found.frequencies[found._judged]
        again = verify_invariant(reference.model, model, claimed, inside, small, None)
        found = replace(again, unjudged=found.unjudged, is_doubtful=found.is_doubtful)
    bound = float(reference.error_bound)
    return replace(found, rounding=found.rounding + bound, reference_bound=bound)
