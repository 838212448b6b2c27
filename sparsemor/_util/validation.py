"""Checked copies of the matrices that users give."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.distributed import DistributedMatrix
from sparsemor.errors import InputError, counted

# Tuned: a sparse B or C with more terminals than this stays sparse; a narrower one is stored dense.
FEW_TERMINALS = 64


def real_matrix(name: str, value: Any) -> Matrix:
    """As `finite_matrix`, for data that cannot be complex."""
    matrix = finite_matrix(name, value)
    if matrix.dtype.kind == "c":
        raise InputError(f"{name} is complex, but it must be real.")
    return matrix


def finite_matrix(name: str, value: Any) -> Matrix:
    """A finite double-precision copy: CSR without stored zeros if sparse, else an array.

    It is complex only if some entry has an imaginary part.
    """
    if value is None:
        raise InputError(f"{name} is missing.")
    if isinstance(value, DistributedMatrix):  # a system checks its entries on all ranks together
        return value
    if isinstance(value, LinearOperator):
        raise InputError(f"{name} is an operator, and has no entries. Use System.from_operators.")
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them first.")
    try:
        matrix: Matrix = value if sp.issparse(value) else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a matrix of numbers: {error}") from None
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but its type is {matrix.dtype}.")
    if matrix.ndim > 2:
        raise InputError(f"{name} must be a matrix, but it has {matrix.ndim} dimensions.")
    if sp.issparse(matrix) and matrix.ndim == 1:
        matrix = matrix.toarray()
    kind: type = complex if matrix.dtype.kind == "c" else float
    is_sparse = sp.issparse(matrix)
    matrix = _canonical_csr(name, matrix, kind) if is_sparse else np.array(matrix, dtype=kind)
    if kind is complex and not (matrix.data if is_sparse else matrix).imag.any():
        matrix = matrix.real.copy()
    entries = matrix.data if sp.issparse(matrix) else matrix
    if not np.isfinite(entries).all():
        listed = sp.coo_array(matrix if matrix.ndim == 2 else matrix.reshape(-1, 1))
        first = np.flatnonzero(~np.isfinite(listed.data))[0]
        raise InputError(
            f"{name} holds {'NaN' if np.isnan(listed.data[first]) else 'infinity'} in row "
            f"{listed.row[first]}, column {listed.col[first]} (counted from 0). "
            "All entries must be finite."
        )
    return matrix


def _canonical_csr(name: str, matrix: Matrix, kind: type) -> Matrix:
    try:
        # SciPy trusts the index arrays of a compressed matrix, and crashes on damaged ones.
        if matrix.format in ("csr", "csc"):
            parts = (matrix.data.astype(kind), matrix.indices.copy(), matrix.indptr.copy())
            matrix = type(matrix)(parts, shape=matrix.shape)
            matrix.check_format(full_check=True)
        else:
            # The type changes first, so that duplicate entries of a small type cannot overflow.
            listed = matrix.tocoo()
            matrix = sp.coo_array((listed.data.astype(kind), listed.coords), shape=listed.shape)
    except ValueError as error:
        raise InputError(f"{name} is a damaged sparse matrix: {error}") from None
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = sp.safely_cast_index_arrays(matrix, np.int32)
    return matrix


def square_matrix(name: str, value: Any, like: tuple[str, int] | None = None) -> Matrix:
    """A checked square matrix, of the size of the matrix that `like` names."""
    matrix = finite_matrix(name, value)
    if matrix.ndim < 2 and matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but its shape is {matrix.shape}.")
    if like is not None and matrix.shape[0] != like[1]:
        size = matrix.shape[0]
        raise InputError(f"{name} is {size}×{size} but {like[0]} is {like[1]}×{like[1]}.")
    return matrix


def input_matrix(name: str, value: Any, other: str, n: int) -> Matrix:
    """A checked matrix with n rows and at least one column."""
    matrix = finite_matrix(name, value)
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1)
    _check_length(name, matrix.shape, "rows", other, n)
    if matrix.shape[1] == 0:
        raise InputError(f"{name} has no columns, so the system has no input.")
    return matrix if matrix.shape[1] > FEW_TERMINALS else dense(matrix)


def output_matrix(name: str, value: Any, other: str, n: int) -> Matrix:
    """A checked matrix with n columns and at least one row."""
    matrix = rows_of_length(name, value, other, n)
    if matrix.shape[0] == 0:
        raise InputError(f"{name} has no rows, so the system has no output.")
    return matrix if matrix.shape[0] > FEW_TERMINALS else dense(matrix)


def rows_of_length(name: str, value: Any, other: str, n: int) -> Matrix:
    matrix = finite_matrix(name, value)
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, -1)
    _check_length(name, matrix.shape[::-1], "columns", other, n)
    return matrix


def _check_length(name: str, shape: tuple[int, ...], axis: str, other: str, n: int) -> None:
    if shape[0] == n:
        return
    advice = ""
    if shape[1] == n:
        advice = f" If {name} is stored the other way round, transpose it."
    elif shape[0] < n:
        advice = f" If {name} covers only the first states, pad it with {n - shape[0]} zero {axis}."
    raise InputError(f"{name} has {shape[0]} {axis} but {other} has {n}.{advice}")


def feedthrough_matrix(name: str, value: Any, p: int, m: int) -> Array:
    """A checked p×m array; None, an empty matrix and a single 0 all mean zero."""
    if isinstance(value, np.ndarray) and value.shape == (p, m) and value.strides == (0, 0):
        value = value if value.size and value.flat[0] else None  # an implicit zero, as made below
    matrix = np.zeros(0) if value is None else finite_matrix(name, value)
    size = math.prod(matrix.shape)
    if size == 0 or ((size == 1 or matrix.shape == (p, m)) and abs(matrix).sum() == 0):
        return np.zeros((p, m)) if min(p, m) <= FEW_TERMINALS else np.broadcast_to(0.0, (p, m))
    if matrix.ndim < 2 and size == p * m and min(p, m) == 1:
        matrix = matrix.reshape(p, m)
    if matrix.shape != (p, m):
        raise InputError(
            f"{name} has shape {matrix.shape}, but with {counted(p, 'output')} and "
            f"{counted(m, 'input')} it must be {p}×{m}."
        )
    return dense(matrix)
