"""`verify`: it hands over by the kind of system and of bound."""

from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from sparsemor.algebra import takes_results
from sparsemor.analysis.frequency_weight import with_weight
from sparsemor.analysis.response import checked_frequencies
from sparsemor.analysis.shifted import shifted
from sparsemor.analysis.term_verification import verify_with_terms
from sparsemor.analysis.verdict import GAP, ClaimedBound, Verification
from sparsemor.analysis.verification import verify_invariant
from sparsemor.errors import InputError, NumericalError, UnstableError
from sparsemor.parametric.loose.choice import suits_loose_solves
from sparsemor.parametric.on_ranks import is_for_petsc, session_on_ranks
from sparsemor.parametric.reference import verify_loosely
from sparsemor.parametric.system import ParametricSystem
from sparsemor.parametric.verification import verify_parametric
from sparsemor.periodic.system import PeriodicSystem
from sparsemor.periodic.verification import verify_periodic
from sparsemor.solvers.manager import managed_solvers
from sparsemor.solvers.runtime.parallel import check_executor
from sparsemor.system import System
from sparsemor.terms.term import SystemWithTerms
from sparsemor.weights import Weights


@takes_results
def verify(
    system: System | SystemWithTerms | PeriodicSystem | ParametricSystem,
    model: Any,
    frequencies: Any = None,
    *,
    solver: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    executor: Executor | None = None,
) -> Verification:
    """Measure ‖G − G_r‖₂ on the stability boundary, by solves with the full model.

    Where `reduce` would take loose solves, a new and much closer projection stands in for the full
    model, and no factorisation is needed. Name a direct solver to have true solves instead.

    Parameters
    ----------
    system
        The full model. A parametric one is swept at up to 8 corners and 5 other values, and the
        worst sweep is returned.
    model
        The reduced system, or a result, whose bound is then checked too, on its band and under
        its weights. With a horizon, that is done for G(s + α), whose bound is e^(αT) times smaller.
    frequencies
        In rad per unit time; each costs a factorisation. By default the sweep covers the poles,
        searches for the full model's resonances, and is refined around the highest peaks.
    solver, threads, max_memory
        As in `reduce`.
    executor
        Shares the frequencies among its workers.

    Returns
    -------
    Verification
        The curves, the largest error, and the `outcome`: "holds", "broken" or "cannot tell".

    Raises
    ------
    InputError
        If the two models differ in kind, terminals or sampling time.

    Examples
    --------
    >>> from sparsemor import gallery, reduce
    >>> system = gallery.heat_2d(10)
    >>> verify(system, reduce(system)).within_bound
    True
    """
    check_executor(executor)
    resources: dict[str, Any] = {"solver": solver, "threads": threads, "max_memory": max_memory}
    resources["executor"] = executor
    if isinstance(system, ParametricSystem):
        one = partial(verify, frequencies=frequencies, **resources)
        return verify_parametric(system, model, one)
    if (horizon := getattr(model, "horizon", None)) is not None and isinstance(system, System):
        rate = model.horizon_shift
        own = {name: getattr(model, name) for name in ("band", "input_weights", "output_weights")}
        own["error_bound"] = model.error_bound * np.exp(-rate * horizon)
        moved = SimpleNamespace(model=shifted(model.model, rate), **own)
        return verify(shifted(system, rate), moved, frequencies, **resources)
    if any(getattr(model, name, None) is not None for name in ("relative_bound", "weighted_bound")):
        names = "model", "error_bound", "band", "input_weights", "output_weights"
        absolute = SimpleNamespace(**{name: getattr(model, name) for name in names})

        def measure(grid: Any) -> Verification:
            return verify(system, absolute, grid, **resources)

        return with_weight(measure(frequencies), model, measure if frequencies is None else None)
    inputs, outputs = (getattr(model, f"{side}_weights", None) for side in ("input", "output"))
    weights = None if inputs is None or outputs is None else Weights(inputs, outputs)
    bound, band = float(getattr(model, "error_bound", np.nan)), getattr(model, "band", None)
    claimed = ClaimedBound(bound, band, weights, getattr(model, "bound_norm", None) == GAP)
    model = getattr(model, "model", model)
    grid = None if frequencies is None else checked_frequencies(frequencies)
    if isinstance(system, System) and isinstance(model, System) and is_for_petsc(system, solver):
        with session_on_ranks(system, threads, max_memory) as (family, manager):
            return verify_loosely(family.system, model, claimed, grid, manager)
    with managed_solvers(solver, threads, max_memory) as manager:
        if isinstance(system, SystemWithTerms) and isinstance(model, System | SystemWithTerms):
            return verify_with_terms(system, model, claimed, grid, manager)
        if isinstance(system, System) and isinstance(model, System):
            if suits_loose_solves(system, manager, factors_are_kept=False):
                with suppress(NumericalError, UnstableError):  # `reference_bound` stays None
                    return verify_loosely(system, model, claimed, grid, manager)
            return verify_invariant(system, model, claimed, grid, manager, executor)
        if isinstance(system, PeriodicSystem) and isinstance(model, PeriodicSystem):
            return verify_periodic(system, model, claimed.bound, grid, manager)
    raise InputError(
        f"Cannot compare a {type(system).__name__} with a {type(model).__name__}: give the full "
        "system first, then a reduced system or result of the same kind."
    )
