"""The poles that a reduced model keeps exactly."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, dense, frobenius, spectral_norm
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.spectrum.origin import without_untouched
from sparsemor.spectrum.poles import BOUNDARY_ROUNDING
from sparsemor.spectrum.sensitivity import typical_product
from sparsemor.statespace.model import Model, project

# Tuned on insulated plates: below this fraction of its terms, the error of a residue can exceed
# what rounding the entries of the model does near the pole.
_FAINT = 1e-5


def unstable_part(pencil: Pencil, problem: Problem) -> Model:
    """The deflated poles, less those at the origin that no input drives or no output sees."""
    B, C = problem.B, problem.C
    if (kept := pencil.deflation) is None:
        nothing = np.zeros((pencil.size, 0))
        return project(pencil, B, C, nothing, nothing)
    left, right = kept.left, kept.right
    if not problem.is_mechanical:
        left, right = without_untouched(kept, problem.domain, B, C)
    model = project(kept.pencil, B, C, left, right)
    if not model.order:
        return model
    origin = float(problem.domain.from_half_plane(0.0))
    return _on_the_boundary(model, kept.pencil, origin)


def dropped_poles(pencil: Pencil, unstable: Model) -> bool:
    """Whether some pole at the origin was left out."""
    deflated = 0 if pencil.deflation is None else pencil.deflation.right.shape[1]
    return pencil.origin_shift is not None or deflated > unstable.order


def has_faint_pole(problem: Problem, unstable: Model) -> bool:
    """Whether a kept pole meets the inputs or the outputs only in a sum that nearly cancels.

    Its residue then has few correct digits, and near the pole nothing limits the effect of that.
    """
    if unstable.left is None or unstable.right is None or not unstable.order:
        return False
    sides = (problem.B.T, unstable.left.array()), (problem.C, unstable.right.array())
    return any(
        frobenius(dense(terminals @ basis)) < _FAINT * frobenius(dense(abs(terminals) @ abs(basis)))
        for terminals, basis in sides
    )


def _on_the_boundary(model: Model, pencil: Pencil, origin: float) -> Model:
    """The model with E = I, and with each pole within rounding of the boundary put on it.

    Null vectors of A − origin·E go first, one level of a Jordan chain at a time, and their columns
    become exactly zero. The rest is in real Schur form, whose diagonal holds the real parts.
    """
    identity = np.eye(model.order)
    model = model.projected(la.inv(model.E).T, identity)
    N, Q, count = model.A - origin * identity, identity.copy(), 0
    floor = model.order * 10 * EPS * spectral_norm(N)

    def rounding(U: Array, V: Array) -> Array:
        """What the last digits of E and A are worth in uᵀN v, for each pair of columns."""
        assert model.left is not None and model.right is not None
        size_A, size_E = typical_product(pencil, model.right.times(V).array())
        terms = np.abs(model.left.times(U).array()) * (size_A + origin * size_E)
        return np.asarray(BOUNDARY_ROUNDING * terms.sum(axis=0) + floor)

    while count < model.order:
        U, values, Vt = la.svd(N[count:, count:])
        is_null = values <= rounding(Q[:, count:] @ U, Q[:, count:] @ Vt.T)
        if not is_null.any():
            break
        turn = la.block_diag(np.eye(count), Vt.T[:, np.argsort(~is_null, kind="stable")])
        N, Q = turn.T @ N @ turn, Q @ turn
        N[count:, count : count + is_null.sum()] = 0
        count += int(is_null.sum())
    if count < model.order and not origin:
        T, Z = la.schur(N[count:, count:])
        N[:count, count:], Q[:, count:] = N[:count, count:] @ Z, Q[:, count:] @ Z
        noise = rounding(Q[:, count:], Q[:, count:])
        for k in np.flatnonzero(T.diagonal(-1)):
            if abs(T[k, k]) <= noise[k : k + 2].max():
                T[k, k] = T[k + 1, k + 1] = 0
        N[count:, count:] = T
    turned = model.projected(Q, Q)
    return Model(identity, N + origin * identity, turned.B, turned.C, turned.left, turned.right)
