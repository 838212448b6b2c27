"""PETSc matrices, with the few operations of a SciPy matrix that loose solves use.

A vector or a block is a NumPy array of this rank's rows. All ranks must make each call together.
"""

import sys
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse
from sparsemor._util.rows import Rows
from sparsemor.errors import InputError

#: What to do with a model or an option that the PETSc back end does not take.
USE_MUMPS = "Solver 'mumps' takes any model, from files or SciPy matrices."


def petsc() -> Any:
    """The module `petsc4py.PETSc`. It is started without its own signal handlers."""
    try:
        import mpi4py  # noqa: F401
        import petsc4py

        petsc4py.init(["sparsemor", "-no_signal_handler"])
        from petsc4py import PETSc
    except ImportError:
        raise InputError(
            "Solver 'petsc' needs petsc4py and mpi4py. Install them from conda-forge, or as "
            "sparsemor's extra 'petsc'."
        ) from None
    if PETSc.ScalarType != np.float64:
        raise InputError("Solver 'petsc' needs a PETSc that was built for real double precision.")
    return PETSc


@dataclass(frozen=True, eq=False)
class DistributedMatrix:
    """`factor` times an AIJ matrix or its transpose. The PETSc matrix is never changed."""

    mat: Any
    rows: Rows
    columns: Rows
    nnz: int
    #: Work space for a product: a vector for each of `columns` and `rows`.
    vectors: tuple[Any, ...]
    factor: float = 1.0
    is_transposed: bool = False
    #: 1 for a vector from a file, which is held as a column.
    ndim: int = 2

    dtype = np.dtype(float)
    __array_ufunc__ = None  # makes a NumPy number leave its product with this matrix to `__rmul__`

    @classmethod
    def of(cls, mat: Any) -> "DistributedMatrix":
        petsc().garbage_cleanup(mat.getComm())  # petsc4py frees distributed objects only here
        comm = mat.getComm().tompi4py()
        rows, columns = (
            Rows(tuple(np.diff(cuts).tolist()), comm)
            for cuts in (mat.getOwnershipRanges(), mat.getOwnershipRangesColumn())
        )
        entries = int(mat.getInfo(petsc().Mat.InfoType.GLOBAL_SUM)["nz_used"])
        return cls(mat, rows, columns, entries, mat.createVecs())

    @classmethod
    def from_own_rows(cls, block: Sparse, rows: Rows) -> "DistributedMatrix":
        """From a CSR matrix with this rank's rows and all columns."""
        PETSc, width = petsc(), block.shape[1]
        if max(rows.size, width, *rows.gathered(block.nnz)) > np.iinfo(PETSc.IntType).max:
            raise InputError("The matrix is too large for this PETSc. Use one with 64-bit indices.")
        columns = rows if width == rows.size else Rows.evenly(width, rows.comm)
        pattern = (np.asarray(part, PETSc.IntType) for part in (block.indptr, block.indices))
        shape = (rows.count, rows.size), (columns.count, width)
        return cls.of(PETSc.Mat().createAIJ(shape, csr=(*pattern, block.data), comm=rows.comm))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def T(self) -> "DistributedMatrix":
        sides = {"rows": self.columns, "columns": self.rows, "vectors": self.vectors[::-1]}
        return replace(self, **sides, is_transposed=not self.is_transposed)  # type: ignore[arg-type]

    def reshape(self, shape: tuple[int, int]) -> "DistributedMatrix":
        """A vector as a column, (-1, 1), or as a row, (1, -1)."""
        return replace(self.T if shape[0] == 1 else self, ndim=2)

    def __mul__(self, number: float) -> "DistributedMatrix":
        return replace(self, factor=self.factor * float(number))

    __rmul__ = __mul__

    def __neg__(self) -> "DistributedMatrix":
        return self * -1

    def __add__(self, other: Any) -> "DistributedMatrix":
        if isinstance(other, Real) and not other:  # the start of `sum`
            return self
        if not isinstance(other, DistributedMatrix):
            other = self.from_own_rows(sp.csr_array(other)[self.rows.own], self.rows)
        total = self.copy()
        total.axpy(other.factor, other._unscaled())
        return self.of(total)

    __radd__ = __add__

    def __matmul__(self, X: Any) -> Any:
        if isinstance(X, DistributedMatrix):
            return self.of(self._unscaled().matMult(X._unscaled())) * (self.factor * X.factor)
        if X.dtype.kind == "c":
            return self @ X.real + 1j * (self @ X.imag)
        if X.ndim == 2:
            product = np.empty((self.rows.count, X.shape[1]), order="F")
            for j, column in enumerate(X.T):
                product[:, j] = self @ column
            return product
        given, image = self.vectors
        given.array[:] = X
        (self.mat.multTranspose if self.is_transposed else self.mat.mult)(given, image)
        return self.factor * image.array_r

    def _unscaled(self) -> Any:
        return self.mat.transpose(petsc().Mat()) if self.is_transposed else self.mat

    def copy(self) -> Any:
        """A PETSc matrix with these entries, which the caller may change."""
        mat = self._unscaled() if self.is_transposed else self.mat.copy()
        mat.scale(self.factor)
        return mat

    def diagonal(self) -> Array:
        self.mat.getDiagonal(image := self.vectors[1])
        return np.asarray(self.factor * image.array_r)

    def block(self, is_row: Array, is_column: Array) -> "DistributedMatrix":
        """The rows and the columns that these masks select."""
        sets = (
            _index_set(side.own.start + np.flatnonzero(mask), side)
            for side, mask in ((self.rows, is_row), (self.columns, is_column))
        )
        return self.of(self._unscaled().createSubMatrix(*sets)) * self.factor

    def some_rows(self, wanted: slice) -> Sparse:
        """These rows as a CSR matrix, whichever ranks hold them."""
        mat = self._unscaled()
        if self.rows.any(wanted != self.rows.own):
            sets = (
                _index_set(np.arange(part.start, part.stop), self.rows)
                for part in (wanted, self.columns.own)
            )
            mat = mat.createSubMatrix(*sets)
        pointers, indices, values = mat.getValuesCSR()
        shape = len(pointers) - 1, self.shape[1]
        return sp.csr_array((self.factor * values, indices, pointers), shape=shape)


def _index_set(indices: Array, rows: Rows) -> Any:
    return petsc().IS().createGeneral(indices.astype(petsc().IntType), comm=rows.comm)


def compressed(matrix: Matrix) -> Matrix:
    """The matrix in CSR form, unless it is distributed."""
    return matrix if isinstance(matrix, DistributedMatrix) else sp.csr_array(matrix)


def diagonal_matrix(values: float | Array, rows: Rows) -> Matrix:
    """A diagonal matrix on these rows, from one number or from this rank's entries."""
    places = np.arange(rows.own.start, rows.own.stop), np.arange(rows.count + 1)
    own = sp.csr_array((values * np.ones(rows.count), *places), shape=(rows.count, rows.size))
    own.eliminate_zeros()
    return own if rows.comm is None else DistributedMatrix.from_own_rows(own, rows)


def has_entries(matrix: Matrix) -> bool:
    """Whether the matrix has an entry that is not zero."""
    return bool(matrix.mat.norm() if isinstance(matrix, DistributedMatrix) else abs(matrix).sum())


def block_of(matrix: Matrix, is_row: Array, is_column: Array) -> Matrix:
    if isinstance(matrix, DistributedMatrix):
        return matrix.block(is_row, is_column)
    return matrix[is_row][:, is_column]


def common_rows(square: Any, *others: Any) -> Rows | None:
    """The rows of a model with this square matrix, if any of its matrices is distributed."""
    given = (wrapped("A matrix", X) for X in (square, *others))
    if (first := next((X for X in given if isinstance(X, DistributedMatrix)), None)) is None:
        return None
    is_square = first.shape[0] == first.shape[1]
    return first.rows if is_square else Rows.evenly(max(first.shape), first.rows.comm)


def wrapped(name: str, value: Any) -> Any:
    """A petsc4py matrix, vector or list of vectors as a `DistributedMatrix`; all else as it is."""
    if (PETSc := sys.modules.get("petsc4py.PETSc")) is None:
        return value
    vectors = value if isinstance(value, list | tuple) else [value]
    if vectors and all(isinstance(vector, PETSc.Vec) for vector in vectors):
        cuts, comm = vectors[0].getOwnershipRanges(), vectors[0].getComm().tompi4py()
        if not all(np.array_equal(vector.getOwnershipRanges(), cuts) for vector in vectors):
            raise InputError(f"The vectors of {name} differ in their size or their distribution.")
        block = sp.csr_array(np.column_stack([vector.array_r for vector in vectors]))
        matrix = DistributedMatrix.from_own_rows(block, Rows(tuple(np.diff(cuts).tolist()), comm))
        return matrix.T if name.startswith("C") or name.endswith("output") else matrix
    if not isinstance(value, PETSc.Mat):
        return value
    if value.getType() in ("shell", "python") or not value.isAssembled():
        raise InputError(
            f"{name} has no assembled entries. Assemble it, or use System.from_operators."
        )
    is_plain = value.getType() in ("seqaij", "mpiaij")
    return DistributedMatrix.of(value if is_plain else value.convert("aij", petsc().Mat()))
