"""Checks of the matrices of a distributed model. Each error is raised on all ranks."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, dense
from sparsemor._util.distributed import DistributedMatrix, wrapped
from sparsemor._util.rows import Rows
from sparsemor._util.validation import real_matrix
from sparsemor.errors import InputError


def square_like(name: str, value: Any, rows: Rows) -> DistributedMatrix:
    """A square matrix on these rows. Of a SciPy matrix, each rank takes its own."""
    if not isinstance(matrix := wrapped(name, value), DistributedMatrix):
        with rows.shared_errors():
            matrix = value if sp.issparse(value) else real_matrix(name, value)
    if matrix.shape != (rows.size, rows.size):
        raise InputError(f"{name} must be {rows.size}×{rows.size}, but it is {matrix.shape}.")
    if not isinstance(matrix, DistributedMatrix):
        with rows.shared_errors():
            own = real_matrix(name, sp.csr_array(matrix)[rows.own])
        matrix = DistributedMatrix.from_own_rows(own, rows)
    if not matrix.rows.counts == matrix.columns.counts == rows.counts:
        raise InputError(
            f"The rows and the columns of {name} are divided among the ranks as "
            f"{matrix.rows.counts} and {matrix.columns.counts}. All matrices need {rows.counts}."
        )
    _require_finite(name, matrix @ np.zeros(rows.count), rows)
    return matrix


def own_terminals(name: str, value: Any, rows: Rows, is_output: bool = False) -> Matrix:
    """This rank's rows of B, or its columns of C. An array may hold just those, or all."""
    if value is None and is_output:
        return None
    if not isinstance(matrix := wrapped(name, value), DistributedMatrix):
        with rows.shared_errors():
            matrix = real_matrix(name, value)
    matrix = matrix.reshape((-1, 1)) if matrix.ndim < 2 else matrix.T if is_output else matrix
    if rows.all(matrix.shape[0] == rows.size):
        is_spread = isinstance(matrix, DistributedMatrix)
        matrix = matrix.some_rows(rows.own) if is_spread else matrix[rows.own]
    elif isinstance(matrix, DistributedMatrix) or rows.any(matrix.shape[0] != rows.count):
        axis = "columns" if is_output else "rows"
        raise InputError(f"{name} needs {rows.size} {axis}, or on each rank those of that rank.")
    if len(set(rows.gathered(matrix.shape[1]))) > 1:
        raise InputError(f"{name} must have the same number of inputs or outputs on all ranks.")
    _require_finite(name, matrix @ np.zeros(matrix.shape[1]), rows)
    return matrix.T if is_output else matrix


def own_coordinates(value: Any, rows: Rows) -> Array | None:
    """The coordinates of the nodes that have a degree of freedom on this rank."""
    if not isinstance(nodes := wrapped("coordinates", value), DistributedMatrix):
        with rows.shared_errors():
            nodes = None if value is None else dense(real_matrix("coordinates", value))
    if nodes is None:
        return None
    if rows.all(nodes.ndim == 2 and nodes.shape[1] in (2, 3)):
        count, width = nodes.shape
        if rows.all(count * width == rows.size):
            own = slice(rows.own.start // width, -(-rows.own.stop // width))
            return nodes[own] if isinstance(nodes, np.ndarray) else dense(nodes.some_rows(own))
        if rows.all(count * width == rows.count) and isinstance(nodes, np.ndarray):
            return nodes
    raise InputError(
        "coordinates needs one row for each node, of all ranks or of this one, and one column for "
        f"each of a node's 2 or 3 degrees of freedom; but its shape is {nodes.shape}."
    )


def _require_finite(name: str, zeros: Array, rows: Rows) -> None:
    """`zeros` is the product with a zero vector, which NaN and infinity turn into NaN."""
    with rows.shared_errors():
        if (faulty := np.flatnonzero(np.isnan(zeros))).size:
            raise InputError(
                f"{name} holds NaN or infinity at unknown {rows.own.start + faulty[0]} (counted "
                "from 0). All entries must be finite."
            )
