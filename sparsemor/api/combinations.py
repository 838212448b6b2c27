"""Which options of `reduce` go with each other, and with each kind of system."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemor._util.dofs import kept_rows
from sparsemor._util.scalars import checked_band
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.analysis.frequency_weight import checked_filter
from sparsemor.errors import InputError, warn
from sparsemor.parametric.on_ranks import is_for_petsc
from sparsemor.system import System, require_system
from sparsemor.terms.term import SystemWithTerms


def check_transient(system: System, given: dict[str, Any]) -> None:
    """Both options reduce another system, which must take the other options as they are."""
    require_system(system)
    kind = "a reduction with initial_states or a horizon"
    refused = ["keep", "pencil", "projectors", "relative or frequency_weight"]
    if given["horizon"] is not None:
        refused += ["band", "match_dc"]
    check_given({name: given[name] for name in refused}, (), kind)
    method, has_states = given["method"], given["initial_states"] is not None
    if method in ("lqg", "passive", "bounded-real") or (method == "cross" and has_states):
        raise InputError(f"Method '{method}' does not apply to {kind}. Use method 'bt'.")


def check_weighting(
    system: Any, relative: Any, weight: Any, method: str | None, solver: str, band: Any
) -> bool:
    """Whether the error is to be relative or weighted."""
    if not isinstance(relative, bool | np.bool_):
        raise InputError(f"relative must be True or False, but it is {relative!r}.")
    if not relative and weight is None:
        return False
    if relative and weight is not None:
        raise InputError("Give relative=True or frequency_weight, but not both.")
    if (
        not isinstance(system, System | SystemWithTerms)
        or method == "lqg"
        or is_for_petsc(system, solver)
    ):
        raise InputError(
            "relative and frequency_weight do not apply to a periodic or parametric system, to "
            "method 'lqg' or to solver 'petsc'."
        )
    plain = system.system if isinstance(system, SystemWithTerms) else system
    if min(plain.m, plain.p) > FEW_TERMINALS:
        raise InputError(
            f"A weighted error needs at most {FEW_TERMINALS} inputs, or at most so many outputs."
        )
    if weight is not None:
        checked_filter(weight, plain.dt)
    elif not np.isfinite((checked_band(band, plain.dt, plain.is_complex) or (0, np.inf))[1]):
        raise InputError(
            "relative=True needs a finite band, as most responses vanish at infinity. Give "
            "band=(low, high), or --band LOW HIGH."
        )
    return True


def check_given(
    given: dict[str, Any],
    taken: Sequence[str],
    kind: str,
    advice: str = "Leave it out.",
    **ignored: Any,
) -> None:
    """Refuses an option that is not taken. The `ignored` ones were accepted by a release."""
    for name, value in given.items():
        if value is not None and name not in taken:
            raise InputError(f"The option {name} does not apply to {kind}. {advice}")
    for name in (name for name, value in ignored.items() if value):
        warn(f"The option {name} has no effect on {kind}.")


def checked_keep(system: System, keep: Any) -> tuple[int, ...]:
    if system.mechanical is None:
        raise InputError("keep needs a second-order model, with M and K.")
    rows = kept_rows(keep, system.mechanical.M.shape[0], system.dofs)
    if system._mixed_rows is not None and np.isin(rows, system._mixed_rows).any():
        warn(
            "A kept degree of freedom is a row of the exported matrices, along the global axes. At "
            "a node with local axes, or of a beam or a shell, it is not the port of the same name."
        )
    return rows
