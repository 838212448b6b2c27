"""Finds a symmetric M q'' + D q' + K q = B u in a system, and scales K to a unit diagonal."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import (
    MIRROR_ROUNDING,
    Array,
    Sparse,
    dense,
    entry_rows,
    others,
    row_maxima,
)
from sparsemor.linalg.near_zero import precision
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.preprocess.scaling import equilibrate, selection
from sparsemor.pencils.preprocess.supports import support_elimination, supports
from sparsemor.pencils.quadratic import kinematic_rows
from sparsemor.solvers.symmetry import along_tree
from sparsemor.system import SecondOrder, System
from sparsemor.weights import Weights

MAX_CONSTRAINTS = 200  # tuned: each takes a solve, and a dense column
# Tuned on exported stiffness matrices: a skew part of this fraction of the diagonal may be
# rounding. This only proposes the Lanczos algorithm. The effect of that part on the response
# decides.
_SYMMETRY = 1e-12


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

    def changed(self, T: Sparse, inverse: Sparse) -> "Embedding":
        """For q = T q̃, where inverseᵀT = I."""
        right = self.positions @ T, self.velocities @ T, self.multipliers
        return Embedding(*right, self.kinematics @ inverse, self.forces @ T)


@dataclass(frozen=True)
class SymmetricModel:
    """`massless_undamped` marks unknowns such as the potentials of a piezoelectric model."""

    M: Sparse
    D: Sparse
    K: Sparse
    G: Sparse
    B: Array
    Cp: Array
    Cv: Array
    ratio: float | None
    massless_undamped: Array
    embedding: Embedding
    supports: int
    #: The skew parts of K, D and M, which the projection leaves out.
    skew: tuple[Sparse, Sparse, Sparse]
    #: What taking out the supports does, if there are any.
    eliminations: tuple[Elimination, ...]
    #: The relative precision of the entries of K.
    precision: float
    #: Cp and Cv if they are kept sparse. The dense ones then have no rows.
    field: tuple[Sparse, Sparse] | None = None
    #: Tuned: the most rigid-body modes that are looked for.
    most_rigid_modes: int = 200

    @property
    def size(self) -> int:
        return len(self.B)

    def weighted(self, weights: Weights) -> "SymmetricModel":
        eliminations = tuple(
            step.with_terminals(weights.B, weights.C) for step in self.eliminations
        )
        mechanical = replace(self, B=weights.B(self.B), eliminations=eliminations)
        if self.field is None:
            return replace(mechanical, Cp=weights.C(self.Cp), Cv=weights.C(self.Cv))
        return replace(mechanical, field=(weights.C(self.field[0]), weights.C(self.field[1])))

    @property
    def kind(self) -> tuple[str, int]:
        """The structure and the index of its first-order form."""
        if self.G.shape[0]:
            return "constrained mechanical", 3
        if self.M.diagonal().all():
            return "regular", 0
        return "mechanical with massless unknowns", 1 + bool(self.massless_undamped.any())


def recognise(
    system: System, many_outputs: bool = False, keep_supports: bool = False
) -> SymmetricModel | None:
    if system.dt is not None or not system.n or system.is_complex:
        return None
    if (parts := system.mechanical) is None:
        if (found := _from_first_order(system)) is None:
            return None
        parts, embedding = found
    elif parts.Ca is not None:
        return None
    else:
        n = parts.M.shape[0]
        q, v, rest = (
            selection(system.n, np.arange(*ends)) for ends in ((n,), (n, 2 * n), (2 * n, system.n))
        )
        embedding = Embedding(q, v, rest, q, v)
    return _scaled(parts, embedding, many_outputs, keep_supports)


def _scaled(
    parts: SecondOrder, embedding: Embedding, many_outputs: bool, keep_supports: bool
) -> SymmetricModel | None:
    M, D, K, n = parts.M, parts.D, parts.K, parts.M.shape[0]
    G = sp.csr_array((0, n)) if parts.G is None else parts.G
    constrained = np.zeros(n, dtype=bool)
    if not keep_supports:
        constrained = supports(M, K, parts.B, abs(parts.Cp) + abs(parts.Cv))
    free = np.flatnonzero(~constrained)
    if (
        not K.diagonal().all()
        or (M.diagonal() < 0).any()
        or not M.nnz
        or G.shape[0] > MAX_CONSTRAINTS
    ):
        return None
    units = np.exp2(np.round(-0.5 * np.log2(np.abs(K.diagonal()[free]))))
    T, inverse = (selection(n, free) @ sp.diags_array(u) for u in (units, 1 / units))
    D = sp.csr_array((n, n)) if parts.damping_ratio else D
    matrices = [X if len(free) == n else X[free][:, free] for X in (M, D, K)]
    M, D, K = (_congruent(X, units) for X in matrices)
    skew = []
    for matrix in (K, D, M):
        if (part := _skew_part(matrix)) is None:
            return None
        skew.append(part)
    field = sp.csr_array(parts.Cp) @ T, sp.csr_array(parts.Cv) @ T
    B, G, (Cp, Cv) = (
        dense(T.T @ parts.B),
        G @ T,
        (dense(C[: 0 if many_outputs else None]) for C in field),
    )
    massless = M.diagonal() == 0
    massless_undamped = massless & (D.diagonal() == 0)
    if field[1][:, massless].count_nonzero() or (G.shape[0] and massless.any()):
        return None
    if (K.diagonal()[~massless_undamped] < 0).any() or (many_outputs and massless_undamped.any()):
        return None
    eliminations = []
    if constrained.any():
        given = parts
        if parts.damping_ratio:  # a support is then a mode of its own, with that ratio
            own = 2 * parts.damping_ratio * np.sqrt(np.abs(parts.K.diagonal() * parts.M.diagonal()))
            given = replace(parts, D=sp.diags_array(own * constrained, format="csr"))
        eliminations.append(support_elimination(given, np.flatnonzero(constrained)).in_bases(T, T))
    return SymmetricModel(
        M, D, K, G, B, Cp, Cv, parts.damping_ratio, massless_undamped,
        embedding.changed(T, inverse), n - len(free), (skew[0], skew[1], skew[2]),
        tuple(eliminations), precision(parts.K), field if many_outputs else None,
    )  # fmt: skip


def _congruent(matrix: Sparse, units: Array) -> Sparse:
    data = matrix.data * units[matrix.indices] * np.repeat(units, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _skew_part(matrix: Sparse) -> Sparse | None:
    """(X − Xᵀ)/2, without the entries that are rounding; None unless X is nearly symmetric."""
    mirror = sp.csr_array(matrix.T)
    if not (difference := sp.coo_array(matrix - mirror)).nnz:
        return sp.csr_array(matrix.shape)
    rows, columns, gaps = difference.row, difference.col, np.abs(difference.data)
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if (gaps > _SYMMETRY * sizes[rows] * sizes[columns]).any():
        return None
    entries = np.abs(matrix[rows, columns] - difference.data / 2)
    kept = gaps > MIRROR_ROUNDING * entries
    return sp.csr_array(
        (difference.data[kept] / 2, (rows[kept], columns[kept])), shape=matrix.shape
    )


def _from_first_order(system: System) -> tuple[SecondOrder, Embedding] | None:
    """The form whose rows read q′ = v, in any order and scaling."""
    E, A, size = sp.csr_array(system.E), sp.csr_array(system.A), system.n
    plain = (np.diff(E.indptr) == 1) & (np.diff(A.indptr) == 1)
    if 2 * plain.sum() + MAX_CONSTRAINTS < size or 3 * plain.sum() < size:
        return None
    order = equilibrate(E, A).left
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
    scales = _symmetrising(sp.csr_array(K), sp.csr_array(M))
    if scales is None:
        return None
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


def _symmetrising(K: Sparse, M: Sparse) -> Array | None:
    """Row scales that may make K symmetric, and the masses positive."""
    if not K.diagonal().all():
        return None
    signs = np.sign(np.where(M.diagonal() != 0, M.diagonal(), 1.0))
    if _skew_part(sp.csr_array(sp.diags_array(signs) @ K)) is not None:
        return np.asarray(signs)
    # Entries that cancellation has left say nothing about the scales.
    sizes = np.abs(K.diagonal()) + 1e-300
    strength = sp.csr_array(abs(K.multiply(K.T)))
    strength.data /= sizes[entry_rows(strength)] * sizes[strength.indices]
    ratios = sp.csr_array(K.T.multiply(_stored(K.multiply(strength > 1e-8)).power(-1.0)))
    scales = along_tree(ratios)
    scales = np.where(M.diagonal() != 0, np.abs(scales) * signs, scales)
    return scales if np.isfinite(scales).all() and scales.all() else None


def _stored(matrix: Sparse) -> Sparse:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix
