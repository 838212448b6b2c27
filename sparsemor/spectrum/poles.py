"""Finds the poles that are not stable, and their deflating subspaces."""

import logging
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, frobenius, random_block
from sparsemor._util.domain import Domain
from sparsemor.errors import NumericalError, SingularMatrixError, UnstableError
from sparsemor.linalg import near_zero
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.wrappers.deflated import DeflatedPencil
from sparsemor.solvers.base import Factor
from sparsemor.spectrum.sensitivity import typical_product

logger = logging.getLogger(__name__)

# Derived: `typical_product` gives about half of |A||x|, and so this is half the precision of an
# assembled entry.
_ENTRY_ERROR = near_zero.ASSEMBLED / 2
# Tuned: beside a pole that is kept, they may be this many times as uncertain, as assembled matrices
# are.
_SCATTER = 30
# Tuned: the most unstable poles that a sparse algorithm deflates.
MAX_KEPT = 30
# Tuned: the sweeps of inverse iteration before its block is widened, and in all.
_PATIENCE, _MAX_SWEEPS = 6, 60
_CONFIRMED = 1e-3  # tuned: the relative residual of an eigenvector


def to_deflate(
    pencil: Pencil, domain: Domain, poles: Array, left: Array, right: Array, most_slow: int
) -> Array:
    """Which of these eigentriples are unstable, on the boundary to within rounding, or slow.

    The uncertainty of a pole is measured entry by entry along its own eigenvectors. A very slow
    pole thus counts as stable beside fast ones, unless rounding could really have moved it.
    A cluster of up to `most_slow` slow poles counts too, if the next pole is among those given.
    """

    def paired(X: Array, Y: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->j", X, Y))

    size_A, size_E = typical_product(pencil, right)
    overlap = paired(left, _apply(pencil.apply_E, right))
    rate = np.linalg.norm(size_A, axis=0) / np.linalg.norm(size_E, axis=0) + np.abs(poles)
    with np.errstate(divide="ignore", invalid="ignore"):
        refined = paired(left, _apply(pencil.apply_A, right)) / overlap
        spread = _ENTRY_ERROR * paired(np.abs(left), size_A + np.abs(poles) * size_E) / abs(overlap)
    # A double pole moves by the square root of a perturbation, and no further.
    limit = 4 * np.sqrt(_ENTRY_ERROR) * rate
    refined = np.where(np.abs(refined - poles) <= limit, refined, poles)
    sides = (size_A, size_E), typical_product(pencil.T, left)
    slow_limits = near_zero.slow_limits(spread / _ENTRY_ERROR, *sides)
    from_origin = np.abs(refined - domain.from_half_plane(0.0))
    is_slow = near_zero.cluster(from_origin, slow_limits)
    is_multiple = near_zero.cluster(from_origin, near_zero.scatter(*sides))
    spread = (
        np.fmin(spread, limit)
        + EPS**1.5 * rate
        + 3 * np.abs(domain.margin(refined) - domain.margin(poles))
    )
    margins = domain.margin(refined)
    certain = margins <= spread
    # Rounding scatters a multiple pole, such as a free body's, to both sides of the boundary.
    distances = np.abs(refined[:, None] - refined[certain]).min(axis=1, initial=np.inf)
    is_scattered = (distances <= 2 * limit) & (margins <= _SCATTER * spread)
    is_scattered |= is_multiple & (is_multiple & certain).any()
    return np.asarray(certain | is_scattered | (is_slow & (is_slow.sum() <= most_slow)))


def _apply(operator: Callable[[Array], Array], X: Array) -> Array:
    """A real operator on a block that may be complex."""
    return np.asarray(
        operator(X.real) + 1j * operator(X.imag) if np.iscomplexobj(X) else operator(X)
    )


def split_schur(form: tuple[Array, Array, Array, Array], chosen: Array) -> tuple[Array, Array]:
    """Left and right bases for the chosen eigenvalues of a generalised Schur form (S, T, Q, Z)."""
    (reorder,) = la.get_lapack_funcs(("tgsen",), form[:2])
    count, size = int(chosen.sum()), len(chosen)
    to_top, to_bottom = (
        reorder(select, *form, ijob=0, lwork=4 * size + 16, liwork=1)
        for select in (chosen, ~chosen)
    )
    if not (to_top[-1] or to_bottom[-1]):
        return to_bottom[-7][:, size - count :].conj(), to_top[-6][:, :count]
    if np.isrealobj(form[0]):
        # LAPACK refuses to move some 2×2 blocks, into which rounding pairs a multiple real pole.
        S, T, Q, Z = la.qz(*form[:2], output="complex")
        given = diagonal_eigenvalues(*form[:2])
        nearest = np.abs((S.diagonal() / T.diagonal())[:, None] - given).argmin(axis=1)
        left, right = map(_real_basis, split_schur((S, T, Q, Z), chosen[nearest]))
        if left.shape[1] == right.shape[1] == count:
            return form[2] @ left, form[3] @ right
    raise NumericalError("The unstable poles are too close to stable ones to be set apart.")


def deflate(pencil: Pencil, left: Array, right: Array, clearance: float) -> DeflatedPencil:
    """Deflate these subspaces, beside any that the pencil leaves out already."""
    if (before := pencil.deflation) is not None:
        left, right = np.hstack([before.left, left]), np.hstack([before.right, right])
        pencil, clearance = before.pencil, min(clearance, before.clearance)
    return DeflatedPencil(pencil, left, right, clearance)


def deflate_near(
    pencil: Pencil, domain: Domain, centre: complex, step: float, most_slow: int = 0
) -> Pencil | None:
    """The pencil without its unstable or slow poles near `centre`, or None if there are none.

    Block inverse iteration runs from both sides, a `step` away from the centre. Unlike Arnoldi's
    method it finds every copy of a multiple pole, such as the six of a free body.
    """
    if pencil.finite_size == 0:
        return None
    point = centre + step if centre.imag else centre.real + step
    try:
        factor = pencil.factor(-point)
    except SingularMatrixError:
        return None
    separation, width = pencil.finite_size or pencil.size, 6
    while True:
        found = _iterate(pencil, domain, factor, point, min(width, separation), most_slow)
        if found is None:
            return None
        left, right, clearance = found
        if right.shape[1] < width - 1 or width >= separation:
            break
        width *= 3
        check_count(right.shape[1])
    left, right = _real_basis(left), _real_basis(right)
    if left.shape != right.shape:  # rounding has mixed these poles with their conjugates
        return None
    deflated = deflate(pencil, left, right, clearance)
    check_count(len(deflated.poles))
    logger.info("poles deflated: %s", deflated.poles)
    return deflated


def check_count(count: int) -> None:
    if count > MAX_KEPT:
        raise UnstableError(
            f"The model is unstable, with more than {MAX_KEPT} poles on or beyond the "
            "stability boundary, too many to keep them all. Check the sign of A (the form "
            "is E x' = A x + B u) and the damping. The dense algorithm keeps any number, but "
            "only if a stable part is left to reduce."
        )


def _iterate(
    pencil: Pencil, domain: Domain, factor: Factor, point: complex, width: int, most_slow: int
) -> tuple[Array, Array, float] | None:
    views = (pencil, pencil.T)
    blocks = [view.project_right(random_block(pencil.size, width)) for view in views]
    previous, separation = np.inf, pencil.finite_size or pencil.size
    for sweep in range(_MAX_SWEEPS):
        for k, view in enumerate(views):
            X = factor.solve(_apply(view.apply_E, blocks[k]), transposed=bool(k))
            blocks[k] = la.qr(_apply(view.project_right, X), mode="economic")[0]
        if sweep < 3:
            continue
        right, left = blocks
        A_right, E_right = _apply(pencil.apply_A, right), _apply(pencil.apply_E, right)
        S, T, Q, Z = la.qz(left.T @ A_right, left.T @ E_right, output="complex")
        poles, Y, X = eigentriples(S, T)
        finite = np.isfinite(poles)
        poles = np.where(finite, poles, 1e100)
        X, Y = Z @ X, Q.conj() @ Y
        images = E_right @ X
        distance = np.abs(poles - point)
        residuals = np.linalg.norm(A_right @ X - images * poles, axis=0)
        residuals /= (
            np.linalg.norm(images, axis=0) * np.maximum(distance, np.median(distance)) + 1e-300
        )
        suspect = finite & to_deflate(pencil, domain, poles, left @ Y, right @ X, most_slow)
        if sweep == _PATIENCE and suspect.sum() >= width - 1 and width < min(separation, MAX_KEPT):
            return left, right, 0.0  # a block that is narrower than a multiple pole never settles
        chosen = suspect & (residuals < 1e-2)
        # Once some pole is confirmed, rough ones may fill up the count.
        is_certain = pencil.deflation is not None or (suspect & (residuals < _CONFIRMED)).any()
        check_count(int(suspect.sum()) * (is_certain and sweep >= _PATIENCE))
        if not chosen.any():
            if residuals[np.argmin(distance)] < 1e-6 or (sweep > _PATIENCE and not suspect.any()):
                return None
            continue
        worst = residuals[chosen].max()
        if worst < 1e-13 or (previous / 1.5 < worst < 1e-6) or sweep == _MAX_SWEEPS - 1:
            chosen &= residuals < 1e-6
            if not chosen.any():
                return None
            Y, X = split_schur((S, T, Q, Z), chosen)
            clearance = distance[~chosen].min(initial=1e100)
            return left @ Y, right @ X, float(clearance if clearance < 1e99 else distance.max())
        previous = worst
    return None


def diagonal_eigenvalues(S: Array, T: Array) -> Array:
    values = np.zeros(len(S), dtype=complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        values[:] = S.diagonal() / T.diagonal()
    for k in np.flatnonzero(S.diagonal(-1)):
        values[k : k + 2] = la.eigvals(S[k : k + 2, k : k + 2], T[k : k + 2, k : k + 2])
    if not np.isfinite(values).all():
        raise NumericalError("The finite part of the pencil still holds an infinite pole.")
    return values


def eigentriples(S: Array, T: Array) -> tuple[Array, Array, Array]:
    """The λ of a Schur form in the order of its diagonal, with yᵀS = λ yᵀT and S x = λ T x."""
    with np.errstate(divide="ignore", invalid="ignore"):
        poles, left, right = la.eig(S, T, left=True)
    return poles, left.conj(), right


def _real_basis(X: Array) -> Array:
    """A real orthonormal basis of the span of X and its conjugate."""
    U, values, _ = la.svd(np.hstack([X.real, X.imag]), full_matrices=False)
    return np.asarray(U[:, values > 1e-5 * values[0]])


def slowest_rates(pencil: Pencil, static_factor: Factor | None) -> tuple[list[float], float]:
    """Two estimates of the smallest |pole|, and the size of A against E along its eigenvector.

    In a second-order model the steps alternate between positions and velocities. One estimate is
    then too low and the other too high, and their geometric mean is about right.
    """
    x = pencil.project_right(random_block(pencil.size, 1))
    rates = []
    for _ in range(2 if static_factor else 0):
        assert static_factor is not None
        load = pencil.apply_E(x / frobenius(x))
        x = pencil.purge(static_factor.solve(load, tolerance=1e-3))
        rates.append(frobenius(load) / (frobenius(pencil.apply_E(x)) or 1e-300))
    size_A, size_E = typical_product(pencil, x)
    return rates, frobenius(size_A) / (frobenius(size_E) or 1.0) or 1.0
