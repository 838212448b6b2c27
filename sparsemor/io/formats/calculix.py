"""What CalculiX writes for *FREQUENCY, SOLVER=MATRIXSTORAGE: job.sti, job.mas and job.dof.

The matrices look like any other triplets, so these files are known by their endings.
"""

import re

import numpy as np

from sparsemor._util.arrays import Array, Sparse
from sparsemor.errors import InputError
from sparsemor.io.blobs import Blob, reading
from sparsemor.io.contents import from_triplets, mirrored
from sparsemor.io.formats.text import decode, number_rows

MEMBER = re.compile(r"(?P<stem>(?:.*/)?(?!\._)[^/]+)\.(?P<ending>sti|mas|dof)(?:\.(?:gz|bz2|xz))?")
ROLES = {"sti": "K", "mas": "M", "dof": "mapping"}
_NOT_A_DEGREE = re.compile(r"^(?![ \t]*(?:\d{1,12}\.\d{1,2}[ \t]*)?$).*", re.M)


def read(blob: Blob, role: str) -> Array | Sparse:
    with reading(blob.label):
        text = decode(blob.read())
        if not text.endswith("\n"):
            raise InputError("its last line is not ended, so it is empty or truncated.")
        return _mapping(text) if role == "mapping" else _matrix(text)


def _mapping(text: str) -> Array:
    """Each line reads node.direction, which is two whole numbers and no fraction."""
    if wrong := _NOT_A_DEGREE.search(text):
        line = text.count("\n", 0, wrong.start()) + 1
        raise InputError(f"line {line} ({wrong[0][:30]!r}) does not read node.direction.")
    return np.array(text.replace(".", " ").split(), dtype=np.int64).reshape(-1, 2)


def _matrix(text: str) -> Sparse:
    """The upper triangle, with every diagonal entry, even a zero."""
    table = number_rows(text)
    if table.ndim != 2 or table.shape[1] != 3 or not np.isfinite(table).all():
        raise InputError("its lines do not read 'row column value'.")
    size = int(table[:, :2].max())
    upper = from_triplets(table[:, 0], table[:, 1], table[:, 2], (size, size), 1)
    if len(np.unique(upper.row[upper.row == upper.col])) < size:
        raise InputError("it lacks a diagonal entry, so it is truncated or not from CalculiX.")
    entries = upper.nnz
    upper.sum_duplicates()
    if upper.nnz < entries:
        raise InputError("it gives an entry twice.")
    upper.eliminate_zeros()
    return mirrored(upper)
