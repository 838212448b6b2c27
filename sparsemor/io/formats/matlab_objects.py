"""Saved ss, sparss and mechss objects of MATLAB, through mat-io."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import Contents, as_text, loaded
from sparsemor.io.formats.extras import as_file, library

CLASSES = {"ss": "ABCDE", "sparss": "ABCDE", "mechss": "MCKBFGD"}


def read(blob: Blob, name: str, kind: str) -> Contents:
    """The matrices under MATLAB's own names, with the sampling time and the signals' names."""
    matio = library("matio", f"a MAT file whose {name} is a MATLAB {kind} object", "matlab")
    with as_file(blob, ".mat") as path:
        own = _fields(matio.load_from_mat(path, variable_names=[name])[name])
    data = _fields(own.get("data_")) or own
    if not {letter.lower() for letter in CLASSES[kind]} - {"e"} <= data.keys():
        raise InputError(
            f"{name} is an array of models, or of a layout that is not known. Save its matrices, "
            "from dssdata, sparssdata or mechssdata."
        )
    delays = _fields(data.get("delay"))
    if any(np.any(delays.get(key, 0)) for key in ("input", "output", "internal", "io")):
        raise InputError(f"{name} has time delays. Approximate them with pade first.")
    values = {key: data[key.lower()] for key in (*CLASSES[kind], "Ts") if key.lower() in data}
    if kind == "mechss" and not min(np.shape(values["M"])):
        values["M"] = sp.eye_array(values["K"].shape[0])
    for side in ("input", "output"):
        names = own.get(f"{side}name_", own.get(f"{side}name", []))
        if any(labels := as_text(names)):
            values[f"{side}_names"] = labels
    return {key: loaded(value) for key, value in values.items()}


def _fields(value: Any) -> dict[str, Any]:
    """The fields of an object or a struct, in lower case; other values have none."""
    if isinstance(value, np.ndarray) and value.size == 1:
        names = value.dtype.names
        value = {key: value[key].item() for key in names} if names else value.item()
    fields = getattr(value, "properties", value)
    return {key.lower(): item for key, item in fields.items()} if isinstance(fields, dict) else {}
