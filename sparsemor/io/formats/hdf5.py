"""HDF5: plain datasets, groups in SciPy's sparse layouts, and MAT files of version 7.3."""

import io
from collections.abc import Mapping
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from sparsemor.errors import InputError
from sparsemor.io import by_rows, limits
from sparsemor.io.blobs import Blob
from sparsemor.io.contents import (
    Contents,
    Entry,
    as_text,
    from_compressed,
    from_parts,
    is_compressed_by_rows,
    stated_shape,
)
from sparsemor.io.formats import matlab_objects

_MAGIC = b"\x89HDF\r\n\x1a\n"
_NUMERIC = {"double", "single", "logical", "canonical empty"}


def matches(head: bytes) -> bool:
    return any(head[offset : offset + 8] == _MAGIC for offset in (0, 512, 1024, 2048))


def read(blob: Blob, path: str = "/") -> Any:
    """The value at a path. The file is open only for as long as that takes."""
    import h5py

    with blob.open() as stream, h5py.File(stream, "r") as file:
        return _value(blob, file[path], stream.seek(0, io.SEEK_END))


def _value(blob: Blob, node: Any, file_size: int, in_cell: bool = False) -> Any:
    import h5py

    if isinstance(node, h5py.Dataset):
        return _dataset(blob, node, file_size, in_cell)
    contents: Contents = {
        name: _entry(blob, node[name])
        for name in node
        # Links to other files are not followed.
        if not name.startswith("#") and isinstance(node.get(name, getlink=True), h5py.HardLink)
    }
    attribute = node.attrs.get
    layout = attribute("format", attribute("encoding-type", attribute("h5sparse_format")))
    size = attribute("shape", attribute("h5sparse_shape"))
    if by_rows.is_active() and (own := _own_rows(node, contents, size, layout)) is not None:
        return own
    if "MATLAB_sparse" in node.attrs:
        pointers, indices, values = (
            _dataset(blob, node[name], file_size, True) if name in contents else np.zeros(0)
            for name in ("jc", "ir", "data")
        )
        shape = (int(node.attrs["MATLAB_sparse"]), len(pointers) - 1)
        return from_compressed(pointers, indices, values, shape, 0, False)
    matrix = from_parts(contents, size, layout)
    return contents if matrix is None else matrix


def _own_rows(node: Any, contents: Contents, shape: Any, layout: Any) -> Any:
    """A large matrix in compressed rows or columns, distributed; None for any other group."""
    is_matlab = "MATLAB_sparse" in node.attrs
    names = ("jc", "ir", "data") if is_matlab else ("indptr", "indices", "data")
    if not set(names) <= contents.keys():
        return None
    pointers, indices, values = (_local(node[name]) for name in names)
    if is_matlab:
        shape, is_csr = (int(node.attrs["MATLAB_sparse"]), len(pointers) - 1), False
    else:
        shape = stated_shape(contents, shape)
        is_csr = is_compressed_by_rows(contents, layout, shape, len(pointers))
    if not by_rows.applies(shape, values):
        return None
    return by_rows.from_compressed(pointers, indices, values, shape, is_csr)


def _local(dataset: Any) -> Any:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} keeps its data in other files, which are not followed.")
    return dataset


def _entry(blob: Blob, node: Any) -> Entry:
    kind = as_text(node.attrs.get("MATLAB_class", ""))[0]
    if kind in matlab_objects.CLASSES and node.name.count("/") == 1:
        return Entry(partial(matlab_objects.read, blob, node.name[1:], kind), True, True)
    return Entry(partial(read, blob, node.name), _is_group(node))


def _is_group(node: Any) -> bool:
    return (
        hasattr(node, "keys")
        and "MATLAB_sparse" not in node.attrs
        and not ("data" in node and ("indptr" in node or "row" in node))
    )


def _dataset(blob: Blob, node: Any, file_size: int, in_cell: bool) -> Any:
    import h5py

    if _local(node).shape is None:
        return np.zeros((0, 0))
    if (
        by_rows.applies(node.shape, node)
        and _is_group(node.parent)
        and "mapping" not in node.name.lower()
    ):
        matrix = by_rows.from_dense(node)
        return matrix.T if "MATLAB_class" in node.attrs else matrix
    limits.check_shape(node.shape, sparse=False)
    limits.check_expansion(node.size * node.dtype.itemsize, file_size)
    values = np.asarray(node[()])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    if "MATLAB_class" not in node.attrs:
        return values
    kind = as_text(node.attrs["MATLAB_class"])[0]
    if node.attrs.get("MATLAB_empty"):  # the data is then the shape
        shape = tuple(int(size) for size in values.ravel())
        return np.zeros(shape if 0 in shape else (0, 0))
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values.T])
    if h5py.check_ref_dtype(node.dtype) and not in_cell:
        return [_value(blob, node.file[ref], file_size, True) for ref in values.ravel()]
    if kind not in _NUMERIC and "int" not in kind[:4]:
        raise InputError(f"{node.name} is a MATLAB {kind}. Save its matrices as plain variables.")
    return values.T


def write(file: BinaryIO, variables: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        for name, value in variables.items():
            if sp.issparse(value):
                group = root.create_group(name)
                group.attrs.update(format="csr", shape=value.shape)
                for part in ("data", "indices", "indptr"):
                    group[part] = getattr(value, part)
            elif isinstance(value, tuple):
                root[name] = np.array(value, dtype=h5py.string_dtype())
            else:
                root[name] = value
