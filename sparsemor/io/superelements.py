"""A small second-order model as Nastran OP4 or DMIG, written by pyyeti."""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.errors import InputError
from sparsemor.io.formats.extras import library
from sparsemor.system import SecondOrder, System

SUFFIXES = (".op4", ".pch", ".dmig", ".bdf")
_LARGEST_ID = 99_999_999  # of a grid or a scalar point in Nastran
_NO_STRUCTURE = (
    "{} would hold M, D and K, which this has not. Reduce with method 'craig-bampton', "
    "'second-order' or 'modal'."
)


def check(path: Path, system: System, method: str | None) -> None:
    """Before a reduction. No method keeps M, D and K of a model with acceleration outputs."""
    if method not in (None, "craig-bampton", "second-order", "modal"):
        raise InputError(_NO_STRUCTURE.format(path))
    if system.mechanical is None and method is None:  # the default then keeps no M, D and K
        raise InputError(_NO_STRUCTURE.format(path))
    if system.mechanical is not None and system.mechanical.Ca is not None:
        raise InputError(
            f"{path} would hold M, D and K, which a reduction with acceleration outputs does not "
            "keep. Choose velocities or displacements, or write a .mat file."
        )
    _check_direct(path, bool(system.D.any()))


def _check_direct(path: Path, is_direct: bool) -> None:
    if is_direct and path.suffix.lower() != ".op4":
        raise InputError(
            f"DMIG cards cannot hold a feedthrough or acceleration outputs, so {path} must end in "
            ".op4."
        )


def superelement(path: Path, item: Any, remarks: list[str]) -> bytes:
    """The kept degrees of freedom have their nodes. Each mode is a scalar point after those."""
    parts = item.mechanical if isinstance(item, System) else getattr(item, "second_order", item)
    if not isinstance(parts, SecondOrder):
        raise InputError(_NO_STRUCTURE.format(path))
    if parts.G is not None or parts.is_implicit:
        part = "damping ratio" if parts.G is None else "constraints G"
        raise InputError(f"{path} would hold M, D and K, and not the {part}. Reduce first.")
    _check_direct(path, parts.feedthrough is not None or parts.Ca is not None)
    labels = all_labels(getattr(item, "dofs", None), parts.M.shape[0])
    matrices = _nonzero(KAA=parts.K, MAA=parts.M, BAA=parts.D)
    try:
        if path.suffix.lower() == ".op4":
            return _op4(matrices, parts, labels)
        return _dmig(
            matrices, _nonzero(PAX=parts.B, CPT=parts.Cp.T, CVT=parts.Cv.T), labels, remarks
        )
    except InputError as error:
        raise InputError(f"Cannot write {path}: {error}") from None


def _nonzero(**matrices: Any) -> dict[str, Array]:
    return {name: dense(X) for name, X in matrices.items() if X is not None and dense(X).any()}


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
    everything = matrices | _nonzero(
        PA=parts.B, CP=parts.Cp, CV=parts.Cv, CA=parts.Ca, FEEDTHRU=parts.feedthrough,
        MAPPING=1.0 * labels,
    )  # fmt: skip
    forms = [_form(X) if name in matrices else 2 for name, X in everything.items()]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.op4")
        op4.write(str(file), list(everything), list(everything.values()), forms=forms)
        return file.read_bytes()


def _form(matrix: Array) -> int:
    return 6 if np.array_equal(matrix, matrix.T) else 1


def _dmig(
    matrices: dict[str, Array], ports: dict[str, Array], labels: Array, remarks: list[str]
) -> bytes:
    """The rows of a DMIG matrix are degrees of freedom, so the outputs are written transposed."""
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
        bulk.wtdmig(text, {f"{name}X": pandas.DataFrame(_printable(matrix), index, index)})
    for name, matrix in ports.items():
        cases = np.arange(matrix.shape[1]) + 1
        bulk.wtdmig(text, {name: pandas.DataFrame(_printable(matrix), index, cases)})
    return text.getvalue().encode("ascii")


def _printable(matrix: Array) -> Array:
    """An exponent of three digits would not fit in its field."""
    return np.where(np.abs(matrix) < 1e-99, 0.0, matrix)
