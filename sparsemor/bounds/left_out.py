"""What the parts of M, D and K that a Lanczos projection leaves out do to the response.

If the projection is that of Q(s) − Δ(s), with Q = K + sD + s²M, it misses −yᵀΔ x, where x is its
own state and y the true dual state. To first order y is the projection's dual state, so the effect
is a small rational function, and is bounded from its poles.
"""

import numpy as np

from sparsemor._util.arrays import (
    MIRROR_ROUNDING,
    Array,
    Sparse,
    largest_singular_values,
    real_times,
)
from sparsemor._util.domain import Domain
from sparsemor.bounds.budget import Simplification
from sparsemor.linalg.supremum import supremum
from sparsemor.second_order.fields import FieldRemainder
from sparsemor.second_order.lanczos import Lanczos
from sparsemor.second_order.lanczos_basis import LanczosBasis
from sparsemor.second_order.modal_model import Projected

# Tuned: the effect is bounded to within this fraction, which needs no second round of points.
_SHARP = 0.5
_NEGLIGIBLE = 1e-11  # of the peak; an effect below it need not be bounded sharply (tuned)
_BATCH = 16  # modes whose displacements are formed at a time (tuned)
# Derived: the rigid-body modes give each of x and y a double pole at zero.
_RIGID_POLES = 4


def left_out_parts(lanczos: Lanczos, remainder: float) -> tuple[Simplification, ...]:
    """Each kind that is there, with its effect."""
    basis, model, domain = lanczos.basis, lanczos.model, lanczos.domain
    size, steps, level = len(model.mass), [], _NEGLIGIBLE * lanczos.peak()
    nothing, matrices = np.zeros((size, size)), basis.left_out()
    if size and any(matrix.nnz for matrix in matrices):
        steps.append(_skew_and_misfit(lanczos, matrices, level, max(remainder, level)))
    if np.any(model.added_mass):
        masses = np.diag(np.append(np.zeros(model.rigid), model.added_mass))
        effect = _effect(model, [nothing, nothing, masses], domain, level)
        steps.append(Simplification("the smallest modal masses raised", effect, True))
    if (coupling := model.untied_damping()).any():
        effect = _effect(model, [nothing, coupling, nothing], domain, level)
        steps.append(Simplification("weak damping of rigid-body modes decoupled", effect, True))
    return tuple(steps)


def _skew_and_misfit(
    lanczos: Lanczos, matrices: tuple[Sparse, ...], level: float, affordable: float
) -> Simplification:
    """The dual states of very many outputs are not known, so those need a bound by norms."""
    basis, model, name = (
        lanczos.basis,
        lanczos.model,
        "M, D and K taken as symmetric, and D as its fit",
    )
    if isinstance(lanczos.remainder, FieldRemainder) and not lanczos.missing:
        effect = lanczos.remainder.effect_of(matrices, lanczos.domain)
        if effect <= affordable:
            return Simplification(name, effect, True)
    terms = [_projected(matrix, basis, model) for matrix in matrices]
    terms[0][: model.rigid] = terms[0][:, : model.rigid] = 0  # as the rounding of K itself is
    effect = _effect(model, terms, lanczos.domain, level)
    if model.rigid and _couples_rigid_body_modes(basis, matrices):
        effect = np.inf
    return Simplification(name, effect, basis.mechanical.field is None)


def _projected(matrix: Sparse, basis: LanczosBasis, model: Projected) -> Array:
    if not matrix.nnz:
        return np.zeros(model.damping.shape)
    columns = [basis.Z.inner(matrix @ block) for _, block in basis.Z.blocks(width=_BATCH)]
    return np.asarray(model.shapes.T @ np.hstack(columns) @ model.shapes)


def _effect(model: Projected, terms: list[Array], domain: Domain, level: float) -> float:
    """The largest ‖yᵀ(Δ₀ + sΔ₁ + s²Δ₂) x‖.

    Below the first elastic mode, the response of the rigid-body modes and its rounding errors grow
    without limit. A high-pass filter takes that range out.
    """
    corner = model.frequencies.min(initial=np.inf)
    if not np.isfinite(corner) or not np.any(terms):
        return 0.0
    count = _RIGID_POLES if model.rigid else 0

    def norms(points: Array) -> Array:
        s = np.where(points == 0, 1e-9j * corner, points)
        x, y = model.terminal_states(s)
        forces = sum(
            s[:, None, None] ** k * real_times(term, x)
            for k, term in enumerate(terms)
            if term.any()
        )
        # The filter is at least 1 from the first elastic mode on.
        filtered = (np.abs(s / (s + corner / 2)) * abs(1 + 0.5j)) ** count
        return np.asarray(filtered * largest_singular_values(y.swapaxes(1, 2) @ forces))

    poles = np.concatenate([model.poles, model.poles, np.full(count, -corner / 2)])
    return supremum(norms, poles, domain, level, _SHARP).bound


def _couples_rigid_body_modes(basis: LanczosBasis, matrices: tuple[Sparse, ...]) -> bool:
    """Whether they join the rigid response of an input to an output, by more than rounding."""
    parts, rigid = basis.mechanical, basis.stiffness.rigid
    x, y = (rigid @ (rigid.T @ X) for X in (parts.B, np.hstack([parts.Cp.T, parts.Cv.T])))
    return any(
        (
            np.abs(y.T @ (part @ x)) > MIRROR_ROUNDING * (np.abs(y).T @ (abs(whole) @ np.abs(x)))
        ).any()
        for part, whole in zip(matrices, (parts.K, parts.D, parts.M), strict=True)
        if part.nnz
    )
