"""Array types, and the few helpers on them that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array, CSR unless said otherwise
Matrix: TypeAlias = Any  # an Array or a Sparse

EPS = float(np.finfo(float).eps)
# Tuned: a singular value below this fraction of the largest is rounding error.
RANK_TOLERANCE = 20 * EPS
# Tuned on the test pencils, not derived: a result of several solves and products that is below this
# fraction of its terms is rounding error. Each step leaves about 10ε, and the safety factor is 100.
ACCUMULATED_ROUNDING = 1000 * EPS
# Tuned on finite-element matrices: an assembled entry is uncertain by this fraction of its row.
_ASSEMBLY_ROUNDING = 32 * EPS
# Derived: a change of this fraction of an entry is a few roundings, such as any factorisation
# makes.
MIRROR_ROUNDING = 4 * EPS
# Tuned to the cache: the rows in a slice of a tall matrix, and from which one counts as tall.
SLICE, _TALL = 1000, 8000


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def random_block(rows: int, columns: int, seed: int = 0) -> Array:
    """A column-major block of random numbers, the same in every run."""
    return np.random.default_rng([seed, 0x5A]).standard_normal((columns, rows)).T


def general_weights(count: int) -> Array:
    """Weights of about unit size, such that no plain relation between columns cancels their sum."""
    draws = random_block(count, 1)[:, 0]
    return np.asarray(np.sign(draws) * np.exp2(0.5 * np.sin(np.arange(count))))


def frobenius(X: Array) -> float:
    """The Frobenius norm, without a copy of X."""
    return float(np.linalg.norm(X.ravel(order="K")))


def spectral_norm(X: Array) -> float:
    """The largest singular value; zero for an empty matrix, infinite for a non-finite one."""
    if not np.isfinite(X).all():
        return np.inf
    return float(np.linalg.norm(X, 2)) if X.size else 0.0


def largest_singular_values(stack: Array) -> Array:
    """The spectral norm of each matrix of a stack; infinite for a non-finite one."""
    finite, norms = np.isfinite(stack).all(axis=(1, 2)), np.full(len(stack), np.inf)
    if min(stack.shape[1:]) <= 1:
        norms[finite] = np.hypot.reduce(
            np.abs(stack[finite]), axis=(1 + (stack.shape[1] <= 1)), initial=0
        ).sum(axis=1)
    else:
        norms[finite] = np.linalg.svd(stack[finite], compute_uv=False)[:, 0]
    return norms


def chordal_distance(G: Array, H: Array) -> float:
    """‖(I + H Hᴴ)^(−1/2) (G − H) (I + GᴴG)^(−1/2)‖₂: the sine of the angle between both graphs."""
    left = qr_triangle(np.vstack([np.eye(len(H)), H.conj().T]))
    right = qr_triangle(np.vstack([np.eye(G.shape[1]), G]))
    return spectral_norm(np.linalg.solve(right.T, np.linalg.solve(left.conj().T, G - H).T))


def qr_triangle(X: Array) -> Array:
    """R of X = QR. A tall X goes through the cache in slices, which is three times as fast."""
    rows, columns = X.shape
    if rows < max(2 * SLICE, 4 * columns) or not columns or X.dtype != float:
        return np.asarray(np.linalg.qr(X, mode="r"))
    R = np.zeros((columns, columns), order="F")
    for top in range(0, rows, SLICE):
        R = extended_triangle(R, X[top : top + SLICE])
    return R


def extended_triangle(R: Array, rows: Array) -> Array:
    """The triangle of a square triangle with these rows below it. R is overwritten."""
    return np.asarray(la.lapack.dtpqrt(0, min(8, len(R)), R, rows, overwrite_a=True)[0])


def times_columns(matrix: Matrix, X: Array) -> Array:
    """matrix @ X, column-major. For a tall X this beats SciPy's copy to row-major and back."""
    if len(X) < _TALL or X.shape[1] == 1 or not sp.issparse(matrix):
        return np.asfortranarray(matrix @ X)
    product = np.empty(
        (matrix.shape[0], X.shape[1]), dtype=np.result_type(matrix.dtype, X), order="F"
    )
    for j in range(X.shape[1]):
        product[:, j] = matrix @ X[:, j]
    return product


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def row_maxima(matrix: Sparse) -> Array:
    """The largest magnitude in each row of a CSR matrix."""
    maxima = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if matrix.nnz:
        maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def is_diagonal(matrix: Sparse) -> bool:
    """Whether a sparse matrix without stored zeros has entries on its diagonal only."""
    return bool(matrix.nnz <= matrix.shape[0] and matrix.nnz == np.count_nonzero(matrix.diagonal()))


def is_symmetric(matrix: Sparse) -> bool:
    """Whether a CSR matrix equals its transpose, up to the rounding of an assembly."""
    return lower_excess(matrix) is not None


def lower_excess(matrix: Sparse) -> Sparse | None:
    """What a nearly symmetric CSR matrix holds below its diagonal beyond its mirror image.

    Entries that agree with their mirror images to the last bits are left out. The answer is None
    if some difference is more than the rounding of an assembly.
    """
    if is_diagonal(matrix) or not (difference := (matrix - matrix.T).tocoo()).nnz:
        return sp.csr_array(matrix.shape)
    rows, columns, sizes = difference.row, difference.col, np.abs(difference.data)
    scale = row_maxima(matrix)
    if (sizes > _ASSEMBLY_ROUNDING * np.minimum(scale[rows], scale[columns])).any():
        return None
    kept = (rows > columns) & (sizes > MIRROR_ROUNDING * np.abs(matrix[rows, columns]))
    return sp.csr_array((difference.data[kept], (rows[kept], columns[kept])), shape=matrix.shape)


def others(size: int, positions: Array) -> Array:
    """The positions below `size` that are not among these."""
    free = np.ones(size, dtype=bool)
    free[positions] = False
    return np.flatnonzero(free)


def as_index(positions: Array) -> Array | slice:
    """These positions as a slice if they are consecutive, which indexes without a copy."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def without_underflow(block: Array) -> Array:
    """A column-major copy of a right-hand side, plus a constant far below rounding.

    Without it a solution that decays along a chain passes through subnormal numbers, on which
    processors are many times slower.
    """
    return np.asfortranarray(block + 1e-100 * np.abs(block).max(initial=0))


def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, by the slower driver if the fast one fails."""
    try:
        U, values, Vt = la.svd(matrix, full_matrices=False)
    except la.LinAlgError:
        U, values, Vt = la.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, values, Vt


def semidefinite_factor(matrix: Array) -> Array:
    """Z with Z Zᵀ = matrix. It has a column for each eigenvalue above rounding, largest first."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = np.flatnonzero(values > EPS * values.max(initial=0))[::-1]
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def numerical_rank(values: Array) -> int:
    """How many singular values stand above the rounding errors of the largest."""
    return int(np.count_nonzero(values > RANK_TOLERANCE * values.max(initial=0)))


def real_times(matrix: Array, X: Array) -> Array:
    """A real matrix times a complex block, or each of a stack, in real arithmetic."""
    if matrix.dtype.kind == "c":
        return np.asarray(matrix @ X)
    columns = np.ascontiguousarray(np.moveaxis(X, -2, 0), dtype=complex)
    product = matrix @ columns.reshape(len(columns), np.prod(columns.shape[1:], dtype=int)).view(
        float
    )
    return np.moveaxis(product.view(complex).reshape(len(matrix), *columns.shape[1:]), 0, -2)
