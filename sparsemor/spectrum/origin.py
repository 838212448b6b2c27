"""Poles at the origin: those that join an input to an output are kept, and the others left out."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    EPS,
    Array,
    Matrix,
    dense,
    frobenius,
    qr_triangle,
    random_block,
)
from sparsemor._util.domain import Domain
from sparsemor.errors import SingularMatrixError
from sparsemor.pencils.base import Deflation, Pencil
from sparsemor.pencils.wrappers.without_origin import OriginDeflatedPencil
from sparsemor.spectrum import poles
from sparsemor.spectrum.sensitivity import typical_product

# Derived: a null vector is accurate to ε times the size of A over the distance to the next pole.
# A coupling that cancels to ten times that is rounding. Tuned on the gallery's eddy currents: the
# fraction is at least the first of these numbers, at most the second, and the third is of the
# norms.
_LEAST_CANCELLED, _MOST_CANCELLED, _NOISE = 1e-13, 1e-9, 1e-14
# Tuned: the least cosine between left and right null vectors; a Jordan chain has 0.
_SEMISIMPLE = 1e-4
_MANY = 5  # poles, from which they are left out without a basis (tuned)
_FIRST_SHIFT, _TRIES = 1e-4, 3  # times the slowest rate of a single state (tuned)


def _accuracy(pencil: Pencil, vectors: Array, clearance: float) -> float:
    """The relative error of these null vectors, if the next pole is this far away."""
    size_A, size_E = typical_product(pencil, vectors)
    error = 10 * EPS * frobenius(size_A) / (frobenius(size_E) * clearance + 1e-300)
    return float(np.clip(error, _LEAST_CANCELLED, _MOST_CANCELLED))


def touched(vectors: Array, terminals: Matrix, accuracy: float) -> Array:
    """vectorsᵀ terminals, with each column over its noise level."""
    product = dense(terminals.T @ vectors).T
    terms = np.linalg.norm(dense(abs(terminals).T @ np.abs(vectors)), axis=1)
    norms = frobenius(vectors) * np.sqrt(np.asarray((terminals**2).sum(axis=0)).ravel())
    return np.asarray(product / (accuracy * terms + _NOISE * norms + 1e-300))


def without_untouched(kept: Deflation, domain: Domain, B: Matrix, C: Matrix) -> tuple[Array, Array]:
    """The left and the right basis, less the poles at the origin that no input or output needs."""
    pencil, origin = kept.pencil, float(domain.from_half_plane(0.0))
    right = kept.right @ la.inv(qr_triangle(kept.right))
    images = pencil.apply_E(right)
    left = kept.left @ la.inv(images.T @ kept.left)
    dynamics = left.T @ pencil.apply_A(right) - origin * np.eye(right.shape[1])
    U, values, Vt = la.svd(dynamics)
    # Each value has its own uncertainty: the link in a Jordan chain can be tiny beside A.
    size_A, size_E = typical_product(pencil, right @ Vt.T)
    sensitivities = (np.abs(left @ U) * (size_A + origin * size_E)).sum(axis=0)
    is_clear = values > ACCUMULATED_ROUNDING * (sensitivities + values[0])
    rank = int(np.flatnonzero(is_clear).max(initial=-1)) + 1
    Y, X = U[:, rank:], Vt[rank:].T
    if not X.size or la.svdvals(Y.T @ X)[-1] < _SEMISIMPLE:
        return kept.left, kept.right
    Y = Y @ la.inv(X.T @ Y)
    spans, accuracy = [], _accuracy(pencil, right @ X, kept.clearance)
    for vectors, terminals in ((left @ Y, B), (right @ X, C.T)):
        directions, sizes, _ = la.svd(touched(vectors, terminals, accuracy), full_matrices=False)
        spans.append(directions[:, sizes > 1])
    if all(span.size for span in spans):
        seen, cosines, reached = la.svd(spans[1].T @ spans[0], full_matrices=False)
        count = int((cosines > accuracy).sum())
        spans = [spans[0] @ reached[:count].T, spans[1] @ seen[:, :count]]
    else:
        spans = [X[: X.shape[1], :0]] * 2
    if spans[0].shape[1] == X.shape[1]:
        return kept.left, kept.right
    tests, states = np.hstack([Vt[:rank].T, Y @ spans[1]]), np.hstack([U[:, :rank], X @ spans[0]])
    return left @ tests, right @ states


def without_hidden_poles(pencil: Pencil, domain: Domain, B: Array, C: Matrix) -> Pencil | None:
    """None unless the origin is a semisimple pole of many dimensions, clear of all others."""
    if (hidden := _origin_deflated(pencil, domain)) is None:
        return None
    right = hidden.split(pencil.project_left(B), False)[1]
    probes = hidden.split(
        pencil.apply_E(pencil.project_left(random_block(pencil.size, 2), True), True), True
    )[1]
    accuracy = _accuracy(pencil.T, probes, hidden.clearance)
    right = right[:, la.norm(touched(probes, B, accuracy), axis=0) > 1]
    seen = touched(right, C.T, accuracy) if right.size else right[:0]
    if not (rank := int((la.svdvals(seen) > 1).sum()) if seen.size else 0):
        return hidden
    # The residue C x₀ has this rank; its singular vectors give the integrators that matter.
    U, _, Vt = la.svd(dense(C @ right), full_matrices=False)
    left = hidden.split(pencil.project_right(dense(C.T @ U[:, :rank]), True), True)[1]
    left, right = (la.qr(X, mode="economic")[0] for X in (left, right @ Vt[:rank].T))
    return poles.deflate(hidden, left, right, hidden.clearance)


def _origin_deflated(pencil: Pencil, domain: Domain) -> OriginDeflatedPencil | None:
    if (pair := pencil.sparse_pair()) is None:
        return None
    origin = float(domain.from_half_plane(0.0))
    mass, loss = np.abs(pair[0].diagonal()), np.abs((pair[1] - origin * pair[0]).diagonal())
    if not (dynamic := (mass > 0) & (loss > 0)).any():
        return None
    shift = _FIRST_SHIFT * float((loss[dynamic] / mass[dynamic]).min())
    for _ in range(_TRIES):
        try:
            hidden = OriginDeflatedPencil(pencil, domain, shift)
        except SingularMatrixError:
            return None
        if hidden.is_clear:
            return hidden if _holds_many(hidden, origin) else None
        shift *= 1e-2
    return None


def _holds_many(hidden: OriginDeflatedPencil, origin: float) -> bool:
    pencil = hidden.inner
    loads = pencil.apply_E(pencil.project_right(random_block(pencil.size, _MANY)))
    X = hidden.split(loads, False)[1]
    images = pencil.apply_E(X)
    if la.svdvals(images)[-1] < 1e-6 * frobenius(loads):
        return False
    size_A, size_E = typical_product(pencil, np.abs(X) + np.abs(X).mean())
    rounding = ACCUMULATED_ROUNDING * frobenius(size_A + origin * size_E)
    return frobenius(pencil.apply_A(X) - origin * images) <= rounding
