"""Products of tall blocks, on the threads that PARDISO uses.

NumPy's BLAS has threads of its own, which would fight PARDISO's for the cores.
"""

import ctypes

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.solvers.backends import mkl

_COLUMN_MAJOR, _PLAIN, _TRANSPOSED = 102, 111, 112
_WORTH_THREADS = 2**20  # multiplications (tuned)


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


def _located(X: Array) -> tuple[ctypes.c_void_p, ctypes.c_int64]:
    return ctypes.c_void_p(X.ctypes.data), ctypes.c_int64(X.shape[not X.flags.f_contiguous])
