"""Dense and sparse products with tall blocks, on the threads that PARDISO uses.

NumPy's BLAS has threads of its own, which would fight PARDISO's for the cores.
"""

import ctypes
import functools
import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, times_columns
from sparsemor.solvers.backends import mkl

_COLUMN_MAJOR, _PLAIN, _TRANSPOSED = 102, 111, 112
_SPARSE_PLAIN, _GENERAL = 10, 20  # the first plus one is the transposed product
_WORTH_THREADS, _WORTH_SPARSE_THREADS = 2**20, 2**17  # multiplications (tuned)


def product(A: Array, B: Array, onto: Array | None = None) -> Array:
    """A @ B, column-major; or added to the column-major `onto`, which is returned."""
    (rows, inner), columns = A.shape, B.shape[1]
    is_large = rows * inner * columns >= _WORTH_THREADS and A.dtype == B.dtype == float
    if not (is_large and inner == len(B) and (runtime := mkl.library())):
        result = (B.T @ A.T).T
        return np.asarray(result if onto is None else np.add(onto, result, out=onto))
    result = np.empty((rows, columns), order="F") if onto is None else onto
    assert result.flags.f_contiguous and result.shape == (rows, columns)
    A, B = (X if X.flags.forc else np.asfortranarray(X) for X in (A, B))
    whole, real = ctypes.c_int64, ctypes.c_double
    runtime.cblas_dgemm_64(
        _COLUMN_MAJOR, *(_PLAIN if X.flags.f_contiguous else _TRANSPOSED for X in (A, B)),
        whole(rows), whole(columns), whole(inner), real(1), *_located(A), *_located(B),
        real(onto is not None), *_located(result),
    )  # fmt: skip
    return result


class _General(ctypes.Structure):
    """MKL's `matrix_descr`."""

    _fields_ = tuple((name, ctypes.c_int) for name in ("type", "mode", "diagonal"))


def sparse_product(matrix: Matrix, X: Array) -> Array:
    """matrix @ X, column-major. MKL takes a large real CSR or CSC matrix on every thread."""
    is_large = (
        sp.issparse(matrix) and X.ndim == 2 and matrix.nnz * X.shape[1] >= _WORTH_SPARSE_THREADS
    )
    if not (is_large and matrix.format in ("csr", "csc") and matrix.dtype == X.dtype == float):
        return times_columns(matrix, X)
    parts = matrix.indptr, matrix.indices, matrix.data
    routines = _sparse_routines(matrix.indices.dtype.itemsize)
    is_plain = all(part.flags.c_contiguous for part in parts) and len(X) == matrix.shape[1]
    if routines is None or not is_plain or matrix.indptr.dtype != matrix.indices.dtype:
        return times_columns(matrix, X)
    (create, times, times_vector, destroy), whole = routines
    is_transposed, handle = matrix.format == "csc", ctypes.c_void_p()
    starts, columns, values = (ctypes.c_void_p(part.ctypes.data) for part in parts)
    ends = ctypes.c_void_p(matrix.indptr.ctypes.data + matrix.indptr.itemsize)
    shape = map(whole, matrix.shape[:: -1 if is_transposed else 1])
    if create(ctypes.byref(handle), 0, *shape, starts, ends, columns, values):
        return times_columns(matrix, X)
    X, result = np.asfortranarray(X), np.empty((matrix.shape[0], X.shape[1]), order="F")
    first = _SPARSE_PLAIN + is_transposed, ctypes.c_double(1), handle, _General(_GENERAL, 0, 0)
    given, sought = (ctypes.c_void_p(Y.ctypes.data) for Y in (X, result))
    if X.shape[1] == 1:
        status = times_vector(*first, given, ctypes.c_double(0), sought)
    else:
        status = times(
            *first, _COLUMN_MAJOR, given, whole(X.shape[1]), whole(len(X)), ctypes.c_double(0),
            sought, whole(len(result)),
        )  # fmt: skip
    destroy(handle)
    return times_columns(matrix, X) if status else result


@functools.cache
def _sparse_routines(index_bytes: int) -> tuple[list[Any], Any] | None:
    """MKL's routines for indices of this size, and the type of their integers."""
    if (runtime := mkl.library()) is None:
        return None
    if index_bytes == 4:  # these entry points follow a setting of the whole process
        is_wide = "ILP64" in os.environ.get("MKL_INTERFACE_LAYER", "").upper()
        if is_wide or runtime.MKL_Set_Interface_Layer(0) % 2:
            return None
    suffix, whole = ("", ctypes.c_int32) if index_bytes == 4 else ("_64", ctypes.c_int64)
    names = "d_create_csr", "d_mm", "d_mv", "destroy"
    routines = [getattr(runtime, f"mkl_sparse_{name}{suffix}", None) for name in names]
    return (routines, whole) if all(routines) else None


def _located(X: Array) -> tuple[ctypes.c_void_p, ctypes.c_int64]:
    return ctypes.c_void_p(X.ctypes.data), ctypes.c_int64(X.shape[not X.flags.f_contiguous])
