"""`load` and `read_matrix`."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, Matrix
from sparsemor.errors import InputError, warn
from sparsemor.io import by_rows, spef, spice
from sparsemor.io.aligning import aligned
from sparsemor.io.assembling import Variables, assemble, second_order_part, stored_second_order
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.contents import Contents, Entry
from sparsemor.io.dialects import translated
from sparsemor.io.formats.tables import Table
from sparsemor.io.locating import MODEL_NAMES, locate, named_value, single_matrix, split_variable
from sparsemor.io.numbering import Labelled, NodalDofs, all_dofs
from sparsemor.io.parametric.storage import stored_family
from sparsemor.io.parametric.stored_terms import stored_terms
from sparsemor.io.parametric.terms import Terms, family_of, without_cells
from sparsemor.io.ports import Ports, among_named, at_dofs
from sparsemor.io.sniffing import contents_of
from sparsemor.system import System, checked_coordinates
from sparsemor.terms.coefficients import Coefficient

logger = logging.getLogger(__name__)

Location = str | os.PathLike[str]


def load(
    path: Location | None = None,
    *,
    matrix: Mapping[str, Location] | None = None,
    rayleigh: Sequence[float] | None = None,
    damping_ratio: Any = None,
    inputs: Sequence[Any] | None = None,
    outputs: Sequence[Any] | None = None,
    ports: Sequence[Any] | None = None,
    parameters: Mapping[str, tuple[float, float]] | None = None,
) -> Any:
    """Read a `System`, or a `PeriodicSystem` if the file holds cell arrays.

    With `parameters`, or from a file that holds its own, it is a `ParametricSystem`.

    Parameters
    ----------
    path
        A file, an archive, a folder, the stem of a set of files or one file of it. `FILE:STRUCT`
        picks one of several structs. A SPICE netlist or a SPEF file gives its equations.
    matrix
        Matrices from separate files, as ``{"A": "FILE[:VARIABLE]"}``. They add to those of
        `path`, or replace them.
    rayleigh
        (α, β) for the damping αM + βK of a model that has only M and K.
    damping_ratio
        Modal damping, as in `System.second_order`: one ratio, a list or a function.
    inputs, outputs
        Names in place of B and C, with * for any letters: the sources and "v(node)" or
        "i(element)" of a netlist; "NODE:DOF" of a finite-element model, or "v(NODE:DOF)"
        for a velocity and "a(NODE:DOF)" for an acceleration; or
        some of the names that the model has.
    ports
        In place of both: a current into each of these nodes and its voltage, or a force and its
        displacement. In a SPEF file these are pins, or nets with all their pins.
    parameters
        (low, high) by name. A term is given in `matrix`, as "A.NAME". Or A is a cell array of the
        matrix at zero and then the terms, in this order; and likewise for the other matrices.

    Returns
    -------
    System, SystemWithTerms, PeriodicSystem or ParametricSystem
        The model.

    Raises
    ------
    InputError
        If a file cannot be read, or could be read in two ways.
    """
    chosen = Ports.checked(inputs, outputs, ports)
    return load_with_origins(path, matrix, rayleigh, damping_ratio, chosen, parameters)[0]


def load_with_origins(
    path: Location | None,
    matrix: Mapping[str, Location] | None,
    rayleigh: Sequence[float] | None,
    damping_ratio: float | None,
    chosen: Ports,
    parameters: Mapping[str, Any] | None = None,
    given_terms: Sequence[tuple[Coefficient, Mapping[str, Location]]] = (),
) -> tuple[Any, str]:
    """The model, and which of another program's matrices went where."""
    files = {name: location for name, location in (matrix or {}).items() if "." in name}
    if not (parameters or files or given_terms):
        return _load(path, matrix, rayleigh, damping_ratio, chosen)
    if not isinstance(parameters := parameters or {}, Mapping):
        raise InputError("parameters must map each name to (low, high).")
    terms: Terms = {name: {} for name in parameters}

    def first_cells(contents: Contents) -> Contents:
        plain, found = without_cells(contents, list(terms), os.fspath(path or "the model"))
        terms.update(found)
        return plain

    others = {name: location for name, location in (matrix or {}).items() if name not in files}
    system, origins = _load(path, others, rayleigh, damping_ratio, chosen, first_cells)
    read = partial(_term, getattr(system, "dofs", None))
    damping = _checked_rayleigh(rayleigh)
    return family_of(system, parameters, terms, files, given_terms, read, damping), origins


def _term(dofs: Array | None, location: Location) -> Matrix:
    """A term that is listed by node has only some rows, and takes the numbering of the model."""
    value = _value(location, None)
    if isinstance(value, Labelled) and dofs is not None:
        return value.on(dofs, "the term")
    return read_matrix(location)


def _load(
    path: Location | None,
    matrix: Mapping[str, Location] | None,
    rayleigh: Sequence[float] | None,
    damping_ratio: float | None,
    chosen: Ports,
    prepare: Callable[[Contents], Contents] = dict,
) -> tuple[Any, str]:
    if path is None and not matrix:
        raise InputError("Name a model file, or give its matrices one by one.")
    if path is not None and ((is_spef := spef.is_spef(path)) or spice.is_netlist(path)):
        if matrix or rayleigh is not None or damping_ratio is not None:
            raise InputError(f"{path} is a netlist, so it takes no further matrix or damping.")
        return (spef if is_spef else spice).read(Path(path), chosen), ""
    contents: Contents = {} if path is None else dict(locate(path))
    is_changed = any(name.lower() != "coordinates" for name in matrix or ())
    if by_rows.is_active() and not is_changed and {"sparsemor_format", "Dq"} <= contents.keys():
        contents = second_order_part(contents)
    lower_case = "a" in contents and "A" not in contents
    given_values = {}
    for given, location in (matrix or {}).items():
        name = next((name for name in MODEL_NAMES if name.lower() == given.lower()), None)
        if name is None:
            raise InputError(f"A model has no matrix {given!r}. Use {', '.join(MODEL_NAMES)}.")
        contents = {key: entry for key, entry in contents.items() if key.lower() != name.lower()}
        value = cache(partial(_value, location, name))
        contents[name.lower() if lower_case else name] = Entry(value)
        given_values[name] = value
    label, contents = "the model" if path is None else os.fspath(path), prepare(contents)
    origins = _origins(contents, chosen)
    given_names, dofs = aligned(contents)
    contents = translated(given_names, label)
    origins += [
        f"{ours} from {theirs}"
        for theirs, entry in given_names.items()
        for ours in MODEL_NAMES
        if contents.get(ours) is entry and ours.lower() != theirs.lower()
    ]
    if origins:
        logger.info("The matrices of %s: %s.", label, ", ".join(origins))
    if chosen and dofs is not None:
        contents, chosen = at_dofs(contents, dofs, chosen), Ports()
    variables = Variables(contents, label)
    system = assemble(variables, _checked_rayleigh(rayleigh), damping_ratio)
    if isinstance(system, System) and variables.key("parameter_names"):
        if chosen or rayleigh is not None:
            raise InputError(
                f"{label} holds a parametric model, whose ports and damping are fixed."
            )
        return stored_family(variables, _with_coordinates(system, variables)), ""
    if isinstance(system, System) and (terms := stored_terms(variables, system)):
        if chosen or rayleigh is not None or damping_ratio is not None:
            raise InputError(
                f"{label} holds a model with terms, whose ports and damping are fixed."
            )
        return system.with_terms(*terms), ""
    if not isinstance(system, System):
        if chosen:
            raise InputError("A periodic model has no names for its inputs and outputs.")
    elif (
        not (is_changed or system.mechanical)
        and (structure := stored_second_order(variables, system.D))
        and structure.M.shape[0]
    ):
        system = structure.system(**system.names)
    system = among_named(system, chosen) if chosen and isinstance(system, System) else system
    if dofs is not None and isinstance(system, System):
        if len(dofs) != (size := system.mechanical.M.shape[0] if system.mechanical else system.n):
            raise InputError(f"The mapping has {len(dofs):,} rows, but the matrices have {size:,}.")
        object.__setattr__(system, "dofs", dofs)
        object.__setattr__(system, "_mixed_rows", NodalDofs.of(contents, dofs).mixed_rows())
    if isinstance(system, System):
        system = _with_coordinates(system, variables)
    for name, value in given_values.items():
        if not value.cache_info().currsize:
            value()  # an unreadable file has its own message
            raise InputError(
                f"The matrix {name} was given, but has no place in this model. A model is made of "
                "E, A, B, C and D, or of M, D, K, G, B, C, Cv and Ca."
            )
    return system, ", ".join(origins)


def _with_coordinates(system: System, variables: Variables) -> System:
    """Coordinates only speed up multigrid, so a variable of that name that does not fit is left."""
    if system.mechanical is not None:
        try:
            vars(system)["coordinates"] = checked_coordinates(
                system, variables.matrix("coordinates")
            )
        except InputError as error:
            warn(f"The coordinates in {variables.label} are ignored. {error}")
    return system


def _origins(contents: Contents, chosen: Ports) -> list[str]:
    """Which matrix went where. Each is read now, so that a fault in one is reported first."""
    replaced = "B" if chosen.inputs or chosen.ports else None
    exported = {name: item for name, item in contents.items() if item.origin and name != replaced}
    for entry in exported.values():
        entry.load()
    return [f"{name} from {entry.origin}" for name, entry in exported.items()]


def read_matrix(location: Location) -> Matrix:
    """One matrix from `FILE` or `FILE:VARIABLE`, in any format that `load` reads.

    A table of "row, column, value" gives a square sparse matrix. If it fills one triangle, that is
    mirrored.

    Parameters
    ----------
    location
        `FILE` or `FILE:VARIABLE`.

    Returns
    -------
    ndarray or sparse array
        As the file stores it.

    Raises
    ------
    InputError
        If a file cannot be read, or could be read in two ways.
    """
    value = _value(location, None)
    if isinstance(value, Labelled):
        dofs = all_dofs([value]) if value.is_square else np.unique(value.rows, axis=0)
        return value.on(dofs, "the matrix")
    if not isinstance(value, Table):
        return value
    with reading(value.label):
        return value.square("the matrix")


def _value(location: Location, name: str | None) -> Any:
    path, variable = split_variable(location)
    if variable is None:
        return single_matrix(Blob.of(path), name)
    return named_value(contents_of(Blob.of(path)), variable, str(path))


def _checked_rayleigh(rayleigh: Any) -> tuple[float, float] | None:
    if rayleigh is None:
        return None
    try:
        alpha, beta = map(float, rayleigh)
    except (TypeError, ValueError):
        alpha = beta = math.nan
    if not (0 <= alpha < math.inf and 0 <= beta < math.inf):
        raise InputError(f"rayleigh must be two numbers α, β ≥ 0, but it is {rayleigh!r}.")
    return alpha, beta
