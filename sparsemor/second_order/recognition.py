"""Finds a symmetric M q'' + D q' + K q = B u in a system, and scales K to a unit diagonal."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import (
    Array,
    Sparse,
    dense,
)
from sparsemor._util.modal_damping import ModalLaw
from sparsemor.frontend.symmetry import skew_part
from sparsemor.frontend.velocities import MAX_CONSTRAINTS, Embedding, second_order_form
from sparsemor.linalg.near_zero import precision
from sparsemor.pencils.preprocess.elimination import Elimination
from sparsemor.pencils.preprocess.scaling import selection
from sparsemor.pencils.preprocess.supports import support_elimination, supports
from sparsemor.system import SecondOrder, System
from sparsemor.weights import Weights

_OF_A_SUPPORT = 1e-3  # tuned: a low damping ratio, under which its effect is not underestimated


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
    ratio: float | ModalLaw | None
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
        if (found := second_order_form(system)) is None:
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

    def scaled(X: Sparse) -> Sparse:
        return _congruent(X if len(free) == n else X[free][:, free], units)

    ratio = parts.damping_ratio
    M, D, K = map(scaled, (M, sp.csr_array((n, n)) if ratio else D, K))
    if isinstance(ratio, ModalLaw):
        ratio = ratio.mapped(scaled)
        D = ratio.viscous
    skew = []
    for matrix in (K, D, M):
        if (part := skew_part(matrix)) is None:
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
        if ratio:  # a support is then a mode of its own, and far above those that a law is for
            own = 2 * np.sqrt(np.abs(parts.K.diagonal() * parts.M.diagonal()))
            own *= _OF_A_SUPPORT if isinstance(ratio, ModalLaw) else ratio
            given = replace(parts, D=sp.diags_array(own * constrained, format="csr"))
        eliminations.append(support_elimination(given, np.flatnonzero(constrained)).in_bases(T, T))
    return SymmetricModel(
        M, D, K, G, B, Cp, Cv, ratio, massless_undamped,
        embedding.changed(T, inverse), n - len(free), (skew[0], skew[1], skew[2]),
        tuple(eliminations), precision(parts.K), field if many_outputs else None,
    )  # fmt: skip


def _congruent(matrix: Sparse, units: Array) -> Sparse:
    data = matrix.data * units[matrix.indices] * np.repeat(units, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
