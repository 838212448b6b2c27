"""Writers for the formats that other tools export, independent of the package's readers."""

import io
import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp


def matrix_market(matrix, **options):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **options)
    return buffer.getvalue()


def mat(variables, **options):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, **options)
    return buffer.getvalue()


def big_endian_mat(variables):
    def element(kind, data):
        return struct.pack(">2I", kind, len(data)) + data + bytes(-len(data) % 8)

    body = b""
    for name, value in variables.items():
        parts = element(6, struct.pack(">2I", 6, 0)) + element(5, struct.pack(">2i", *value.shape))
        parts += element(1, name.encode()) + element(9, value.astype(">f8").tobytes(order="F"))
        body += element(14, parts)
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + body


def mat_7_3(path, variables):
    def store(parent, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            for key, item in value.items():
                store(node, key, item)
        elif isinstance(value, list):
            refs = parent.file.require_group("#refs#")
            cells = [[store(refs, f"{name}{k}", item).ref] for k, item in enumerate(value)]
            node, kind = parent.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif sp.issparse(value):
            node, value = parent.create_group(name), sp.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"], node["jc"] = (
                value.data,
                value.indices.astype("u8"),
                value.indptr.astype("u8"),
            )
        elif not np.size(value):
            node = parent.create_dataset(name, data=np.zeros(2, "u8"))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node = parent.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def petsc(matrix, integer=">i4"):
    if matrix.ndim == 1:
        return np.array([1211214, len(matrix)], integer).tobytes() + matrix.astype(">f8").tobytes()
    if not sp.issparse(matrix):
        return (
            np.array([1211216, *matrix.shape, -1], integer).tobytes()
            + matrix.astype(">f8").tobytes()
        )
    matrix = sp.csr_array(matrix)
    head = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
    return np.array(head, integer).tobytes() + matrix.data.astype(">f8").tobytes()


def ansys_harwell_boeing(symmetric, rhs):
    lower, n = sp.csc_array(sp.tril(symmetric)), len(rhs)
    cards = [n + 1, lower.nnz, lower.nnz, n]
    lines = [
        "Stiffness matrix from ANSYS FULL file dumped into Harwell-Boeing format",
        "".join(f"{count:14}" for count in [sum(cards), *cards]),
        "RSA".ljust(14) + "".join(f"{count:14}" for count in (n, n, lower.nnz, 0)),
        "(I14)           (I14)           (d25.17)            (d25.17)",
        "F".ljust(14) + f"{1:14}{n:14}",
        *(f"{index + 1:14}" for index in [*lower.indptr, *lower.indices]),
        *(f"{value:25.17E}".replace("E", "D") for value in [*lower.data, *rhs]),
    ]
    return "\n".join(lines).encode() + b"\n"


def triplets(matrix, separator=" "):
    listed = sp.coo_array(matrix)
    entries = zip(listed.row + 1, listed.col + 1, listed.data, strict=True)
    return "".join(separator.join(map(str, entry)) + "\n" for entry in entries).encode()


def table(matrix, separator=",", decimal=".", header=""):
    rows = (separator.join(str(value).replace(".", decimal) for value in row) for row in matrix)
    return (header + "\n".join(rows) + "\n").encode()
