"""A small second-order model as Nastran OP4 or DMIG, written by pyyeti."""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.errors import InputError
from sparsemor.io.formats.extras import library
from sparsemor.system import SecondOrder

SUFFIXES = (".op4", ".pch", ".dmig", ".bdf")
_LARGEST_ID = 99_999_999  # of a grid or a scalar point in Nastran


def superelement(path: Path, item: Any, remarks: list[str]) -> bytes:
    """The kept degrees of freedom have their nodes. Each mode is a scalar point after those."""
    parts = item if isinstance(item, SecondOrder) else getattr(item, "second_order", None)
    if not isinstance(parts, SecondOrder) or parts.G is not None:
        raise InputError(
            f"{path} would hold M, D and K, which this has not. Reduce with method "
            "'craig-bampton', 'second-order' or 'modal'."
        )
    labels = all_labels(getattr(item, "dofs", None), parts.M.shape[0])
    matrices = {"KAA": dense(parts.K), "MAA": dense(parts.M), "BAA": dense(parts.D)}
    matrices = {name: X for name, X in matrices.items() if X.any()}
    try:
        if path.suffix.lower() == ".op4":
            return _op4(matrices, parts, labels)
        return _dmig(matrices, labels, remarks)
    except InputError as error:
        raise InputError(f"Cannot write {path}: {error}") from None


def all_labels(kept: Array | None, size: int) -> Array:
    """The node and the component of each coordinate."""
    kept = np.zeros((0, 2), int) if kept is None else np.asarray(kept, dtype=int)
    first = 10 ** len(str(kept[:, 0].max(initial=0))) + 1 if len(kept) else 1
    if first + size > _LARGEST_ID:
        first = int(kept[:, 0].max()) + 1
    points = first + np.arange(size - len(kept))
    return np.vstack([kept, np.column_stack([points, 0 * points])])


def _op4(matrices: dict[str, Array], parts: SecondOrder, labels: Array) -> bytes:
    """The format has no place for node numbers, so they are a matrix of their own."""
    op4 = library("pyyeti.nastran.op4", "a Nastran OP4 file", "nastran")
    others = {"PA": parts.B, "CP": parts.Cp, "CV": parts.Cv, "MAPPING": 1.0 * labels}
    everything = matrices | {name: dense(X) for name, X in others.items() if dense(X).any()}
    forms = [_form(X) if name in matrices else 2 for name, X in everything.items()]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.op4")
        op4.write(str(file), list(everything), list(everything.values()), forms=forms)
        return file.read_bytes()


def _form(matrix: Array) -> int:
    return 6 if np.array_equal(matrix, matrix.T) else 1


def _dmig(matrices: dict[str, Array], labels: Array, remarks: list[str]) -> bytes:
    bulk = library("pyyeti.nastran.bulk", "a Nastran file of DMIG cards", "nastran")
    pandas = library("pandas", "a Nastran file of DMIG cards", "nastran")
    if not ((labels >= (1, 0)) & (labels <= (_LARGEST_ID, 6))).all():
        raise InputError("Nastran takes nodes from 1 to 99,999,999, and components up to 6.")
    text, index = io.StringIO(), pandas.MultiIndex.from_arrays(labels.T, names=["id", "dof"])
    text.writelines(f"$ {line}\n" for line in ("A superelement from sparsemor.", *remarks))
    text.writelines(f"SPOINT  {node:8d}\n" for node in labels[labels[:, 1] == 0, 0].tolist())
    for name, matrix in matrices.items():
        # pyyeti would take a matrix of small entries for symmetric, whatever they are.
        if (
            _form(matrix) == 1
            and np.allclose(matrix, matrix.T)
            and not np.allclose(matrix, matrix.T, 0, 1e-10 * np.abs(matrix).max())
        ):
            raise InputError(f"{name} is too nearly symmetric for DMIG cards. Write an .op4 file.")
        # An exponent of three digits would not fit in its field.
        entries = np.where(np.abs(matrix) < 1e-99, 0.0, matrix)
        bulk.wtdmig(text, {f"{name}X": pandas.DataFrame(entries, index, index)})
    return text.getvalue().encode("ascii")
