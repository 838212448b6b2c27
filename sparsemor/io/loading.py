"""`load` and `read_matrix`."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

from sparsemor.arrays import Matrix
from sparsemor.errors import InputError
from sparsemor.io.assembling import Variables, assemble, stored_structure
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.contents import Contents, Entry
from sparsemor.io.formats.tables import Table
from sparsemor.io.locating import MODEL_NAMES, locate, named_value, single_matrix, split_variable
from sparsemor.io.sniffing import contents_of
from sparsemor.system import System

Location = str | os.PathLike[str]


def load(
    path: Location | None = None,
    *,
    matrix: Mapping[str, Location] | None = None,
    rayleigh: Sequence[float] | None = None,
    damping_ratio: float | None = None,
) -> Any:
    """Read a `System`, or a `PeriodicSystem` if the file holds cell arrays.

    Parameters
    ----------
    path
        A file, an archive, a folder, the stem of a set of files or one file of it. FILE:STRUCT
        picks one of several structs.
    matrix
        Matrices from separate files, as ``{"A": "FILE[:VARIABLE]"}``. They add to those of
        `path`, or replace them.
    rayleigh
        (α, β) for the damping αM + βK of a model that has only M and K.
    damping_ratio
        In its place, the same ratio for every mode.

    Returns
    -------
    System or PeriodicSystem
        The model.

    Raises
    ------
    InputError
        If a file cannot be read, or could be read in two ways.
    """
    if path is None and not matrix:
        raise InputError("Name a model file, or give its matrices one by one.")
    contents: Contents = {} if path is None else dict(locate(path))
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
    label = "the model" if path is None else os.fspath(path)
    variables = Variables(contents, label)
    system = assemble(variables, _checked_rayleigh(rayleigh), damping_ratio)
    if not matrix and isinstance(system, System):
        structure = stored_structure(variables, system.D)
        return structure.system(**system.names) if structure and structure.M.size else system
    for name, value in given_values.items():
        if not value.cache_info().currsize:
            value()  # an unreadable file has its own message
            raise InputError(
                f"The matrix {name} was given, but has no place in this model. A model is made of "
                "E, A, B, C and D, or of M, D, K, G, B, C and Cv."
            )
    return system


def read_matrix(location: Location) -> Matrix:
    """One matrix from FILE or FILE:VARIABLE, in any format that `load` reads.

    A table of "row, column, value" gives a square sparse matrix.

    Parameters
    ----------
    location
        FILE or FILE:VARIABLE.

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
