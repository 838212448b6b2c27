"""The matrices of a system as it was given, for the responses that judge a reduction.

Rows are permuted, and rows and columns are scaled by powers of two. Neither changes a digit.
Nothing is removed, and no structure is assumed, so a fault in either shows as a measured error.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import Array, Matrix, Sparse, dense, frobenius, random_block, row_maxima
from sparsemor.errors import SingularMatrixError, SingularPencilError
from sparsemor.pencils.preprocess.conditioning import SMALL, working_scaling
from sparsemor.pencils.preprocess.redundant import RAISED, ConsistentFactor, raised
from sparsemor.pencils.preprocess.regularity import is_singular
from sparsemor.pencils.preprocess.scaling import ROUNDED_FORM, typical_rate
from sparsemor.pencils.quadratic import kinematic_rows
from sparsemor.pencils.shifted import ShiftedSolver
from sparsemor.pencils.sparse_pencil import MatrixPencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.invertibility import is_plainly_regular
from sparsemor.solvers.manager import SolverManager
from sparsemor.system import System

# Tuned on the gallery's eddy currents and floating pressures: a null vector is this accurate.
_NULL_ACCURACY = 1e-8
# Derived: three steps leave (RAISED/σ)³ of a direction with the singular value σ.
_NULL_SPACE_STEPS = 3


class GivenPencil(MatrixPencil):
    """Products and shifted solves with the given E and A; `B` and `C` are scaled to match.

    If E and A share a null space that B and C do not touch, the solves are consistent. They then
    come from a factor with a raised diagonal, and are refined against the given matrices.
    """

    index = -1  # it is never determined

    def __init__(self, system: System, manager: SolverManager) -> None:
        E, A = _with_unused_unknowns_at_zero(system)
        # The scaling takes real matrices, and looks at little but the sizes of their entries.
        real = [
            X.real + X.imag / np.e if X.dtype.kind == "c" else X for X in (E, A, system.B, system.C)
        ]
        scaling = working_scaling(real[0], real[1], real[2], real[3], system.dt is not None)
        self.coordinates = scaling
        super().__init__(scaling.matrix(E), scaling.matrix(A), manager)
        self.B: Matrix = scaling.inputs(system.B)
        self.C: Matrix = scaling.outputs(system.C)
        if self.size > SMALL and is_plainly_regular(self.E):
            return
        if is_singular(self.E, self.A, manager, points=slice(1 if self.size > SMALL else None)):
            self._admit_null_space()

    def project_left(self, X: Array, transposed: bool = False) -> Array:
        raise NotImplementedError("The given matrices have no projectors.")

    project_right = project_left

    def factor(self, shift: complex) -> Factor:
        factor = super().factor(shift)
        return ConsistentFactor(factor, self.A + shift * self.E) if self.redundant else factor

    def fastest_rate(self) -> float:
        """About the largest |pole|, from the rows in which E has a diagonal entry.

        In a second-order model, the entries of K count by the square root of their ratio to M.
        """
        mass, sizes = np.abs(self.E.diagonal()), abs(self.A)
        positions, velocities = kinematic_rows(self.E, self.A)
        is_position, speeds = np.zeros(self.size, dtype=bool), np.zeros(self.size)
        is_position[positions] = True
        speeds[positions] = row_maxima(self.A)[positions] / mass[positions]
        rows = (mass > 0) & ~is_position if len(velocities) else mass > 0
        first_order = (sizes @ (1.0 * ~is_position))[rows] / mass[rows]
        second_order = np.sqrt((sizes @ speeds)[rows] / mass[rows])
        return float((first_order + second_order).max(initial=0))

    def has_evident_rates(self) -> bool:
        """Whether E is regular and far from singular, so that `fastest_rate` covers every pole."""
        return is_plainly_regular(self.E)

    def _admit_null_space(self) -> None:
        """Turn to consistent solves, or refuse a pencil that has no transfer function."""
        point = 0.731 * typical_rate(self.E, self.A)
        solver = ShiftedSolver(raised(self.E), self._raised_A(), self.manager)
        try:
            factor = solver.factor(-point)
            left, right = (self._null_vectors(factor, point, dual) for dual in (True, False))
        except SingularMatrixError:
            raise _no_transfer_function("its determinant vanishes for every s") from None
        matrix, sizes = self.A - point * self.E, abs(self.A) + point * abs(self.E)
        terms = frobenius(np.abs(left).T @ (sizes @ np.abs(right)))
        noise = _NULL_ACCURACY**3 * sizes.max() * frobenius(left) * frobenius(right)
        if not right.any() or frobenius(left.T @ (matrix @ right)) > ROUNDED_FORM * terms + noise:
            return  # it is regular, though too close to singular for the fast solver
        if frobenius(self.E @ right) > _NULL_ACCURACY * abs(self.E).max() * frobenius(right):
            raise _no_transfer_function("its determinant vanishes for every s")
        for name, terminals, null, cause in (
            ("Input", self.B.T, left, "drives equations that contradict each other"),
            ("Output", self.C, right, "reads unknowns that the equations do not determine"),
        ):
            overlap = np.abs(dense(terminals @ null)).max(axis=1)
            scale = np.sqrt(np.asarray((abs(terminals) ** 2).sum(axis=1)).ravel()) * frobenius(null)
            if (offending := np.flatnonzero(overlap > _NULL_ACCURACY * scale)).size:
                raise _no_transfer_function(f"{name.lower()} {offending[0]} (from 0) {cause}")
        self.shifted, self.redundant = solver, True

    def _raised_A(self) -> Sparse:
        """A constraint has no diagonal entry to raise, so it gets one from the size of its row."""
        empty = (self.A.diagonal() == 0) & (self.E.diagonal() == 0)
        sizes = row_maxima(self.A)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        return sp.csr_array(raised(self.A) + sp.diags_array(RAISED * sizes * empty))

    def _null_vectors(self, factor: Factor, point: float, transposed: bool) -> Array:
        """Two random null vectors of A − point·E, or zeros if it has none."""
        X = start = random_block(self.size, 2)
        for _ in range(_NULL_SPACE_STEPS):
            image = self.apply_A(X, transposed) - point * self.apply_E(X, transposed)
            X = X - factor.solve(image, transposed=transposed)
        return np.asarray(X * (frobenius(X) > _NULL_ACCURACY * frobenius(start)))


def _with_unused_unknowns_at_zero(system: System) -> tuple[Sparse, Sparse]:
    """E and A, with x = 0 for each part that has an empty equation and is joined to nothing."""
    E, A = sp.csr_array(system.E), sp.csr_array(system.A)
    if not (is_empty := np.diff(E.indptr) + np.diff(A.indptr) == 0).any():
        return E, A
    parts = connected_components(abs(E) + abs(A), directed=False)[1]
    has_terminal = abs(system.B).sum(axis=1) + abs(system.C).sum(axis=0) > 0
    is_unused = np.isin(parts, parts[is_empty]) & ~np.isin(parts, parts[has_terminal])
    used, unused = (sp.diags_array(1.0 * mask) for mask in (~is_unused, is_unused))
    return sp.csr_array(used @ E), sp.csr_array(used @ A - unused)


def _no_transfer_function(cause: str) -> SingularPencilError:
    return SingularPencilError(
        f"The pencil sE − A is singular, and the model has no transfer function: {cause}. Look for "
        "missing or repeated equations."
    )
