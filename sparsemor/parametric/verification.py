"""Measures the error of a parametric model at corners and at random values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemor.analysis.verdict import Verification
from sparsemor.errors import InputError
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import ParametricSystem, named_values

# Tuned: each value costs a whole sweep. The seed is none that the search uses.
_CORNERS, _RANDOM, _SEED = 8, 4, 2**31
_SEVERITY = ("holds", "cannot tell", "broken")


def verify_parametric(
    family: ParametricSystem, reduced: Any, verify_one: Callable[[Any, Any], Verification]
) -> Verification:
    """The sweep with the worst outcome, and among those the largest error beside its bound."""
    small = reduced.model if isinstance(reduced, ParametricResult) else reduced
    if not isinstance(small, ParametricSystem) or set(small.parameters) != set(family.parameters):
        raise InputError(
            "A parametric system is compared with a parametric result of the same parameters. For "
            "one value, give system.at(...) and result.at(...)."
        )
    ranges = Ranges.of(small)
    rows = np.vstack([ranges.corners(_CORNERS), ranges.random(_RANDOM, _SEED)])
    tried = [named_values(small, row) for row in rows]
    if isinstance(reduced, ParametricResult) and reduced.report["worst"]["values"] not in tried:
        tried.append(reduced.report["worst"]["values"])
    sweeps = [replace(verify_one(family.at(**at), reduced.at(**at)), values=at) for at in tried]

    def severity(sweep: Verification) -> tuple[int, float]:
        size = sweep.bound if sweep.bound > 0 else float(sweep.full.max()) or 1.0
        return _SEVERITY.index(sweep.outcome), float(
            sweep.errors[sweep._judged].max(initial=0)
        ) / size

    return replace(max(sweeps, key=severity), values_tried=len(sweeps))
