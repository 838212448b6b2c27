"""Finds M q″ + D q′ + K q = B u in a first-order model, by eliminating the velocities."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Sparse, others, row_maxima
from sparsemor.frontend.symmetry import symmetrising_scales
from sparsemor.pencils.preprocess.scaling import Coordinates, equilibrate, selection
from sparsemor.pencils.quadratic import kinematic_rows
from sparsemor.system import SecondOrder, System

MAX_CONSTRAINTS = 200  # tuned: each takes a solve, and a dense column


@dataclass(frozen=True)
class Embedding:
    """The system's state is positions·q + velocities·q′ + multipliers·λ.

    Its equations, tested with `kinematics` and `forces`, read q′ = v and M v′ = −K q − D v + B u.
    """

    positions: Sparse
    velocities: Sparse
    multipliers: Sparse
    kinematics: Sparse
    forces: Sparse

    def coordinates(self) -> Coordinates:
        """From the states and equations of the second-order system to those of the given one."""
        left = self.kinematics, self.forces, 0 * self.multipliers
        right = self.positions, self.velocities, self.multipliers
        return Coordinates(sp.hstack(left, format="csr"), sp.hstack(right, format="csr"))

    def changed(self, T: Sparse, inverse: Sparse) -> "Embedding":
        """For q = T q̃, where inverseᵀT = I."""
        right = self.positions @ T, self.velocities @ T, self.multipliers
        return Embedding(*right, self.kinematics @ inverse, self.forces @ T)


def may_hide_boundary_rows(system: System) -> bool:
    """Whether a real first-order model has many rows like q′ = v, and further very short ones."""
    if system.mechanical is not None or system.dt is not None or system.is_complex:
        return False
    masses, others = (np.diff(sp.csr_array(X).indptr) for X in (system.E, system.A))
    kinematic = np.count_nonzero((masses == 1) & (others == 1))
    short = np.count_nonzero((masses == 0) | ((masses == 1) & (others <= 2)))
    return bool(3 * kinematic >= system.n and 2 * short > system.n)


def second_order_form(
    system: System, reorders: bool = True
) -> tuple[SecondOrder, Embedding] | None:
    """The form whose rows read q′ = v, in any scaling, and if it `reorders` in any order."""
    E, A, size = sp.csr_array(system.E), sp.csr_array(system.A), system.n
    plain = (np.diff(E.indptr) == 1) & (np.diff(A.indptr) == 1)
    if 2 * plain.sum() + MAX_CONSTRAINTS < size or 3 * plain.sum() < size:
        return None
    order = equilibrate(E, A).left if reorders else None
    rows = np.arange(size) if order is None else sp.csr_array(order.T).indices
    E, A = E[rows], A[rows]
    q, v = kinematic_rows(E, A)
    rest = others(size, np.append(q, v))
    B, C = sp.csr_array(system.B)[rows], sp.csr_array(system.C)
    stray = (
        E[v][:, q],
        E[:, rest],
        E[rest],
        A[rest][:, v],
        A[rest][:, rest],
        B[q],
        B[rest],
        C[:, rest],
    )
    if not len(q) or len(rest) > MAX_CONSTRAINTS or any(part.nnz for part in stray):
        return None
    e, a = E.data[E.indptr[q]], A.data[A.indptr[q]]
    speed = sp.diags_array(e / a)
    M, D, K, pushes = E[v][:, v] @ speed, -A[v][:, v] @ speed, -A[v][:, q], -A[v][:, rest]
    scales = symmetrising_scales(sp.csr_array(K), sp.csr_array(M))
    G, pushes = A[rest][:, q], sp.diags_array(scales) @ pushes
    lengths = np.asarray(G.multiply(pushes.T).sum(axis=1)).ravel() / (
        G.multiply(G).sum(axis=1) + 1e-300
    )
    G = sp.csr_array(sp.diags_array(lengths) @ G)
    if len(rest) and (row_maxima(sp.csr_array(G - pushes.T)) >= 1e-13 * row_maxima(G)).any():
        return None
    M, D, K, B = (sp.csr_array(sp.diags_array(scales) @ X) for X in (M, D, K, B[v]))
    parts = SecondOrder(M, D, K, B, C[:, q], C[:, v] @ speed)
    states = selection(size, q), selection(size, v) @ speed, selection(size, rest)
    tests = (selection(size, rows[i]) @ sp.diags_array(w) for i, w in ((q, 1 / e), (v, scales)))
    return replace(parts, G=G if len(rest) else None), Embedding(*states, *tests)
