"""Parametric systems and results as they are stored, in format version 4.

A system is stored as the one at zero, plus `term_A_1` for the term of the first parameter in A, and
so on. A result adds the larger projection and the residual factors, which its bounds come from.
Version 6 adds the residuals of penalties, and the boundary values that the inputs prescribe;
complex matrices, terms, and the results of the search on a band.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor._util.domain import Domain
from sparsemor.affine import Affine, AffineModel
from sparsemor.errors import InputError
from sparsemor.io.assembling import Variables
from sparsemor.io.contents import as_text
from sparsemor.io.parametric.stored_terms import stored_matrices, stored_terms, term_variables
from sparsemor.parametric.coercivity import Coercivity
from sparsemor.parametric.on_band.result import BandResult
from sparsemor.parametric.projection import Projection, Residual
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import Parameter, ParametricSystem, is_complex
from sparsemor.reduction.options import Target
from sparsemor.system import System
from sparsemor.weights import Weights

FORMAT_VERSION, _EXTENDED = 4, 6


def family_variables(family: ParametricSystem) -> dict[str, Any]:
    """What is stored beside the system at zero."""
    variables: dict[str, Any] = {
        "sparsemor_format": FORMAT_VERSION,
        "parameter_names": tuple(family.parameters),
        "parameter_ranges": np.array([(p.low, p.high) for p in family.parameters.values()]),
    }
    for k, parameter in enumerate(family.parameters.values(), 1):
        variables |= {f"term_{name}_{k}": X for name, X in parameter.terms.items()}
    if is_complex(family):
        variables["sparsemor_format"] = _EXTENDED
    return variables | term_variables(family.terms, 1 + len(family.parameters))


def stored_family(variables: Variables, system: System) -> ParametricSystem:
    names, ranges = as_text(variables.raw("parameter_names")), variables.matrix("parameter_ranges")
    if ranges is None or ranges.shape != (len(names), 2):
        raise InputError(f"parameter_ranges in {variables.label} needs two numbers for each name.")
    parameters = {}
    for k, (name, (low, high)) in enumerate(zip(names, dense(ranges).tolist(), strict=True), 1):
        parameters[name] = Parameter(low, high, **stored_matrices(variables, system, k))
    return ParametricSystem(system, parameters, stored_terms(variables, system, 1 + len(names)))


def result_variables(result: ParametricResult, bases: bool) -> dict[str, Any]:
    """What is stored beside the small parametric system."""
    projection, weights, model = result._projection, result._weights, result._projection.model
    facts: dict[str, Any] = {
        "report": result.report,
        "target": vars(result._target),
        "coercivity": vars(projection.coercivity),
        "keys": [part.keys for part in (model.T, model.B, model.Ct)],
        "weights": weights and [weights.inputs, weights.outputs],
    }
    if isinstance(result, BandResult):
        facts["domain"] = vars(projection.domain)
    if projection.penalties:
        facts["penalty_keys"] = [
            [side.loads.keys, side.terms.keys] for side in projection.penalties
        ]
    variables: dict[str, Any] = {
        "error_bound": result.report["worst"]["error_bound"],
        "bound_data": (json.dumps(facts, default=np.ndarray.tolist),),
        "bound_uncertainties": projection.uncertainties,
    }
    for name, matrix in _bound_matrices(projection):
        # Most are triangular, so each column is stored down to its last entry that is not zero.
        lengths = (np.arange(1, len(matrix) + 1)[:, None] * (matrix != 0)).max(axis=0, initial=1)
        variables[name] = matrix.T[np.arange(len(matrix)) < lengths[:, None]]
        variables[f"{name}_lengths"] = 1.0 * np.append(len(matrix), lengths)
    if bases and result.right is not None:
        variables["right"] = result.right
        if result._prescribed is not None:
            variables["prescribed"] = result._prescribed
    if projection.penalties or "prescribed" in variables or "domain" in facts:
        variables["sparsemor_format"] = _EXTENDED
    return variables


def _bound_matrices(projection: Projection) -> Iterator[tuple[str, Array]]:
    model, primal, dual = projection.model, projection.primal, projection.dual
    parts = {"T": model.T, "B": model.B, "Ct": model.Ct, "RT": primal.terms, "RB": primal.loads}
    for k, side in enumerate(projection.penalties):
        parts |= {f"PB{k}": side.loads, f"PT{k}": side.terms}
    for name, part in (parts | {"RCt": dual.loads}).items():
        yield from ((f"bound_{name}_{k}", X) for k, X in enumerate(part.matrices))
    for k, (X, Y) in enumerate(zip(primal.terms.matrices, dual.terms.matrices, strict=True)):
        if Y is not X:
            yield f"bound_RTt_{k}", Y


def stored_result(variables: Variables, family: ParametricSystem) -> ParametricResult:
    def unpacked(name: str) -> Array:
        rows, *lengths = dense(variables.raw(f"{name}_lengths")).ravel().astype(int).tolist()
        entries = dense(variables.raw(name)).ravel()
        if sum(lengths) != len(entries) or rows * len(lengths) > 1e9:
            raise ValueError(f"{name} does not fit its lengths")
        matrix = np.zeros((len(lengths), rows))
        matrix[np.arange(rows) < np.array(lengths)[:, None]] = entries
        return matrix.T

    try:
        facts = json.loads(as_text(variables.raw("bound_data"))[0])
        report, weights = facts["report"], facts["weights"]
        projection = _projection(variables, facts, unpacked)
        return (BandResult if "domain" in facts else ParametricResult)(
            family, report, variables.matrix("right"),
            _projection=projection, _target=Target(**facts["target"]),
            _weights=weights and Weights(*map(np.array, weights)),
            _prescribed=variables.matrix("prescribed"),
        )  # fmt: skip
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The bound data in {variables.label} are damaged: {error}.") from None


def _projection(variables: Variables, facts: Any, unpacked: Callable[[str], Array]) -> Projection:
    def part(name: str, keys: list[list[int]]) -> Affine:
        return Affine(
            np.array(keys), tuple(unpacked(f"bound_{name}_{k}") for k in range(len(keys)))
        )

    T, B, Ct = facts["keys"]
    terms = part("RT", T)
    transposed = tuple(
        unpacked(name) if variables.key(name := f"bound_RTt_{k}") else X
        for k, X in enumerate(terms.matrices)
    )
    fields: Any = {
        k: np.array(v) if isinstance(v, list) else v for k, v in facts["coercivity"].items()
    }
    band = facts["report"]["band"]
    band = band and (band[0], np.inf if band[1] is None else band[1])
    return Projection(
        AffineModel(part("T", T), part("B", B), part("Ct", Ct)),
        Residual(part("RB", B), terms),
        Residual(part("RCt", Ct), replace(terms, matrices=transposed)),
        dense(variables.raw("bound_uncertainties")),
        Coercivity(**fields),
        Domain(**facts.get("domain", {}) | {"band": band}),
        tuple(
            Residual(part(f"PB{k}", loads), part(f"PT{k}", own))
            for k, (loads, own) in enumerate(facts.get("penalty_keys", []))
        ),
    )
