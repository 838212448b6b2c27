"""The terms of parameters in a user's files: in cell arrays, or in files of their own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sparsemor.errors import InputError, counted
from sparsemor.io.assembling import Variables
from sparsemor.io.contents import Contents, loaded
from sparsemor.parametric.system import Parameter, ParametricSystem
from sparsemor.system import System, matrices_of
from sparsemor.terms.coefficients import Coefficient
from sparsemor.terms.term import SystemWithTerms, Term

_NAMES = ("E", "A", "B", "C", "D", "M", "K", "Cv", "Cp")
#: For each parameter, its matrices by name.
Terms = dict[str, dict[str, Any]]


def without_cells(contents: Contents, names: Sequence[str], label: str) -> tuple[Contents, Terms]:
    """The first cell of each array is the matrix at zero. Any others are the terms, in order."""
    variables, plain, terms = Variables(contents, label), dict(contents), {n: {} for n in names}  # type: ignore[var-annotated]
    for name in _NAMES:
        if isinstance(cells := variables.raw(name), list):
            if len(cells) not in (1, len(names) + 1):
                raise InputError(
                    f"{name} in {label} has {counted(len(cells), 'cell')}. It needs one for the "
                    f"matrix at zero, and then one for each of {', '.join(names)}."
                )
            plain[str(variables.key(name))] = loaded(cells[0])
            for parameter, cell in zip(names, cells[1:], strict=False):
                if 0 not in getattr(cell, "shape", ()):
                    terms[parameter]["C" if name == "Cp" else name] = cell
    return plain, terms


def family_of(
    system: Any,
    ranges: Mapping[str, Any],
    terms: Terms,
    files: Mapping[str, Any],
    given_terms: Sequence[tuple[Coefficient, Mapping[str, Any]]],
    read: Callable[[Any], Any],
    rayleigh: tuple[float, float] | None,
) -> ParametricSystem | SystemWithTerms:
    """`files` maps names such as "A.top" to locations. Rayleigh damping follows M and K."""
    if not isinstance(system, System):
        raise InputError(
            "This file holds its own parameters or terms. Leave out the ones that you gave."
        )
    own = {name.lower(): name for name in matrices_of(system)}
    for given, location in files.items():
        matrix, _, parameter = given.partition(".")
        if parameter not in ranges or matrix.lower() not in own:
            raise InputError(
                f"{given} must name one of {', '.join(own.values())}, a dot, and a parameter that "
                "has a range, as --parameter NAME=LOW:HIGH gives it."
            )
        terms[parameter][own[matrix.lower()]] = read(location)
    parameters, further = {}, []
    for coefficient, locations in given_terms:
        matrices = {own.get(key.lower(), key): read(file) for key, file in locations.items()}
        damping = None if "s" in coefficient.names else rayleigh
        further.append(Term(coefficient, **_with_damping(matrices, damping)))
    for name, limits in ranges.items():
        if not (terms[name] or any(name in term.coefficient.names for term in further)):
            raise InputError(
                f"No matrix depends on {name}. Give its term as --matrix A.{name}=FILE, or in a "
                "cell array."
            )
        if not (isinstance(limits, Sequence) and len(limits) == 2):
            raise InputError(f"The range of {name} must be (low, high), but it is {limits!r}.")
        parameters[name] = Parameter(*limits, **_with_damping(terms[name], rayleigh))
    return ParametricSystem(system, parameters, further) if ranges else system.with_terms(*further)


def _with_damping(matrices: dict[str, Any], rayleigh: tuple[float, float] | None) -> dict[str, Any]:
    parts = [w * matrices[x] for w, x in zip(rayleigh or (), "MK", strict=False) if x in matrices]
    return matrices | {"D": sum(parts[1:], parts[0]) + matrices.get("D", 0)} if parts else matrices
