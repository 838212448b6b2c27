"""The names that other tools give to the matrices of a model, translated into ours."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import dense
from sparsemor._util.distributed import USE_MUMPS, has_entries
from sparsemor._util.rows import rows_of
from sparsemor.errors import InputError, warn
from sparsemor.io.assembling import Variables
from sparsemor.io.contents import Contents, loaded
from sparsemor.io.formats.tables import Table

_DELAYS = ("inputdelay", "outputdelay", "iodelay", "internaldelay")


def translated(contents: Contents, label: str) -> Contents:
    for key in (key for key in contents if key.lower() in _DELAYS):
        if isinstance(delays := contents[key].load(), np.ndarray) and delays.any():
            raise InputError(
                f"{label} has time delays, in {key}. Approximate them with pade first."
            )
    for dialect in (_suitesparse, _mphstate, _mphmatrix, _mechss):
        contents = dialect(Variables(contents, label)) or contents
    _warn_of_further_terms(contents, label)
    return contents


def _warn_of_further_terms(contents: Contents, label: str) -> None:
    """MORwiki's N x u, H (x ⊗ x) and x0. A variable of another size is unrelated."""
    keys = [key for key in contents if re.fullmatch(r"N_?\d*|[HQ]|[xX]_?0", key)]
    square = next((key for key in ("A", "a", "M") if key in contents), None)
    with suppress(InputError):
        for key in keys if square else ():
            n = next(iter(getattr(_first_cell(contents[str(square)].load()), "shape", ())), 0)
            value = _first_cell(contents[key].load())
            if not (n and getattr(value, "ndim", 0) and value.dtype.kind in "iufc"):
                continue
            size, kind = math.prod(value.shape), key[0].lower()
            fits = {"n": size % n**2 == 0, "x": size == n}.get(kind, size == n**3)
            if fits and n in value.shape and has_entries(value):
                part = {"n": "a bilinear term", "x": "an initial state"}.get(
                    kind, "a quadratic term"
                )
                warn(
                    f"{key} in {label} has the size of {part}, and is left out. The reduced model "
                    "and its bound are those of the linear part, from rest."
                )


def _first_cell(value: Any) -> Any:
    return value[0] if isinstance(value, list) and value else value


def _renamed(variables: Variables, names: dict[str, str | None]) -> Contents:
    """Each new name takes the old variable, or nothing. Old names are used up."""
    moved = {
        new: variables.contents[key]
        for new, old in names.items()
        if old and (key := variables.key(old))
    }
    taken = {name.lower() for pair in names.items() for name in pair if name}
    return {key: e for key, e in variables.contents.items() if key.lower() not in taken} | moved


def _suitesparse(variables: Variables) -> Contents | None:
    """Problem.A, with the other matrices in Problem.aux. Beside aux.M, that A is the stiffness."""
    if not ("A" in variables.contents and "aux" in variables.contents):
        return None
    if not isinstance(aux := variables.raw("aux"), dict):
        return None
    own = {key: entry for key, entry in variables.contents.items() if key != "b" or "B" not in aux}
    merged = Variables(aux | own, variables.label)
    return _renamed(merged, {"K": "A"}) if "M" in aux and "K" not in aux else merged.contents


def _mphstate(variables: Variables) -> Contents | None:
    """COMSOL: Mc x' = MA x + MB u."""
    if not (variables.key("MA") and variables.key("MB")):
        return None
    if not (mass := variables.key("Mc") or variables.key("M")):
        raise InputError(f"{variables.label} has MA and MB, but no Mc. Ask mphstate for it too.")
    return _renamed(variables, {"E": mass, "A": "MA", "B": "MB"})


def _mphmatrix(variables: Variables) -> Contents | None:
    """COMSOL: E u'' + D u' + K u = L, and the same with a c once the constraints are eliminated."""
    has = {name for name in ("K", "Kc", "L", "Lc", "M", "N", "A") if name in variables.contents}
    ending = "c" if "Kc" in has else ""
    if "A" in has or not (ending or ({"K", "L"} <= has and ("M" not in has or "N" in has))):
        return None
    if not ending and variables.matrix("N") is not None:
        raise InputError(
            f"{variables.label} holds K before its constraints N are eliminated. Ask mphmatrix for "
            "Kc, Dc, Ec, Lc and Null."
        )
    K, D, E = (variables.matrix(name + ending) for name in "KDE")
    if K is None or (D is None and E is None):
        raise InputError(
            f"{variables.label} is stationary. Ask mphmatrix for D{ending} and E{ending} too."
        )
    if not ending:
        warn(f"{variables.label} is taken as COMSOL's E u'' + D u' + K u = L, with no constraints.")
    ours = {
        key: e
        for key, e in variables.contents.items()
        if key in ("B", "C", "Cp", "Cv") or key.endswith("_names")
    }
    if "B" not in ours and (key := variables.key("L" + ending)):
        ours["B"] = variables.contents[key]
    for name in ours.keys() & {"C", "Cp", "Cv"}:
        ours[name] = loaded(_eliminated(variables, variables.matrix(name), K.shape[0]))
    if E is None or not has_entries(E):
        return ours | {"E": loaded(D), "A": loaded(-K)}
    return ours | {"M": loaded(E), "K": loaded(K)} | ({} if D is None else {"D": loaded(D)})


def _eliminated(variables: Variables, C: Any, size: int) -> Any:
    """The solution is uscale ∘ (Null u), so an output for all of it is carried over."""
    null, scales = variables.matrix("Null"), variables.matrix("uscale")
    if null is None or C is None or C.shape[-1] != null.shape[0] or null.shape[1] != size:
        return C
    if rows_of(null).comm:
        raise InputError(f"Solver 'petsc' needs outputs for the rows of Kc. {USE_MUMPS}")
    return (C if scales is None else C @ sp.diags_array(dense(scales).ravel())) @ null


def _mechss(variables: Variables) -> Contents | None:
    """MATLAB: M q'' + C q' + K q = B u, y = F q + G q' + D u."""
    if variables.key("A") or not (variables.key("M") and variables.key("K")):
        return None
    M = variables.matrix("M", square=True)
    if M is None or not M.ndim:
        return None
    n, C, label = M.shape[0], variables.raw("C"), variables.label
    is_listed = isinstance(C, Table) and C.lists_entries and len(C.values) > n
    C = variables.matrix("C", square=is_listed)
    is_square = C is not None and C.shape == (n, n)
    upper = variables.key("M") == "M"
    has = {name for name in "FG" if (name if upper else name.lower()) in variables.contents}
    F = variables.matrix("F") if "F" in has else None
    if (
        "F" in has
        and (is_square or C is None)
        and not variables.key("Cp")
        and (F is None or F.shape[-1] == n)
    ):
        own = Variables(variables.contents | {str(variables.key("C") or "C"): loaded(C)}, label)
        return _renamed(own, {"D": "C", "Cp": "F", "Cv": "G", "feedthrough": "D"})
    D = variables.matrix("D")
    could_damp = is_square and n > 1 and (D is None or D.shape != (n, n)) and not variables.key("E")
    if C is not None and variables.matrix("Cp") is not None:
        if not could_damp:
            raise InputError(
                f"{label} holds C and Cp, and either could read the positions. Keep one."
            )
        warn(f"{label} holds Cp, so its square C is taken as the damping.")
        own = Variables(variables.contents | {str(variables.key("C")): loaded(C)}, label)
        return _renamed(own, {"D": "C", "feedthrough": "D"})
    if could_damp and C is not None and (rows_of(C).comm or not _selects(C)):
        raise InputError(
            f"C in {label} has the size of M, and there is no D, so it could be the damping or the "
            "outputs. Name the damping D and the outputs C; or use all of mechss's M, C, K, B, F. "
            "If it is the outputs, name it Cp."
        )
    return None


def _selects(C: Any) -> bool:
    """Whether each row reads one unknown."""
    matrix = sp.csr_array(C)
    return bool(matrix.count_nonzero() <= C.shape[0] and (matrix.data[matrix.data != 0] == 1).all())
