"""What the parts of M, D and K that a Lanczos projection leaves out do to the response.

If the projection is that of Q(s) − Δ(s), with Q = K + sD + s²M, it misses −yᵀΔ x, where x is its
own state and y the true dual state. To first order y is the projection's dual state, so the effect
is a small rational function, and is bounded from its poles. The rows and columns of Δ that belong
to rigid-body modes have an effect that grows without limit towards zero, and are treated apart.
"""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import (
    ACCUMULATED_ROUNDING,
    Array,
    Sparse,
    largest_singular_values,
    real_times,
    spectral_norm,
)
from sparsemor._util.domain import Domain
from sparsemor.bounds.budget import Simplification
from sparsemor.bounds.moved_poles import MovedPoles, whole_change
from sparsemor.errors import counted
from sparsemor.linalg import near_zero
from sparsemor.linalg.compensated import SplitProduct
from sparsemor.linalg.supremum import supremum
from sparsemor.second_order.fields import FieldResiduals
from sparsemor.second_order.lanczos import Lanczos
from sparsemor.second_order.lanczos_basis import LanczosBasis
from sparsemor.second_order.modal_model import Projected
from sparsemor.solvers.runtime.products import sparse_product

# Tuned: the effect is bounded to within this fraction, which needs no second round of points.
_SHARP = 0.5
_NEGLIGIBLE = 1e-11  # of the peak; an effect below it need not be bounded sharply (tuned)
_BATCH = 16  # modes whose displacements are formed at a time (tuned)
# Derived: the rigid-body modes give each of x and y a double pole at zero.
_RIGID_POLES = np.zeros(4)


def left_out_parts(lanczos: Lanczos, remainder: float) -> tuple[Simplification, ...]:
    """Each kind that is there among the elastic modes, with its effect."""
    basis, model, domain = lanczos.basis, lanczos.model, lanczos.domain
    size, steps, level = len(model.mass), [], _NEGLIGIBLE * lanczos.peak()
    nothing, matrices = np.zeros((size, size)), basis.left_out()
    if size and any(matrix.nnz for matrix in matrices):
        steps.append(_skew_and_misfit(lanczos, matrices, level, max(remainder, level)))
    if np.any(model.added_mass):
        masses = np.diag(np.append(np.zeros(model.rigid), model.added_mass))
        effect = _effect(model, [nothing, nothing, masses], domain, level)
        steps.append(Simplification("the smallest modal masses raised", effect, True))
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
    if isinstance(lanczos.remainder, FieldResiduals) and not lanczos.missing:
        effect = lanczos.remainder.effect_of(matrices, lanczos.domain)
        if effect <= affordable:
            return Simplification(name, effect, True)
    terms = [_projected(matrix, basis, model) for matrix in matrices]
    effect = _effect(model, terms, lanczos.domain, level)
    return Simplification(name, effect, basis.mechanical.field is None)


def _projected(matrix: Sparse, basis: LanczosBasis, model: Projected) -> Array:
    if not matrix.nnz:
        return np.zeros(model.damping.shape)
    columns = [basis.Z.inner(matrix @ block) for _, block in basis.Z.blocks(width=_BATCH)]
    return np.asarray(model.shapes.T @ np.hstack(columns) @ model.shapes)


def _effect(model: Projected, terms: list[Array], domain: Domain, level: float) -> float:
    """The largest effect of the elastic block of Δ = Δ₀ + sΔ₁ + s²Δ₂."""
    is_elastic = model.stiffness > 0
    terms = [term * is_elastic * is_elastic[:, None] for term in terms]
    if not np.any(terms):
        return 0.0

    def norms(points: Array) -> Array:
        return _first_order(model, terms, np.where(points, points, 1e-9j * model.frequencies[0]))

    return supremum(norms, np.append(model.poles, model.poles), domain, level, _SHARP).bound


def _first_order(model: Projected, terms: list[Array], s: Array) -> Array:
    """‖yᵀΔ x‖ at each point."""
    x, y = model.terminal_states(s)
    forces = sum(
        s[:, None, None] ** k * real_times(term, x) for k, term in enumerate(terms) if term.any()
    )
    return largest_singular_values(y.swapaxes(1, 2) @ forces)


def moved_rigid_body_modes(lanczos: Lanczos) -> MovedPoles | None:
    """The forces that M, D and K exert in a rigid-body mode, and that the projection lacks.

    They come from the last digits of K and D, and from damping that was too weak to keep.
    """
    basis, model, rho = lanczos.basis, lanczos.model, lanczos.model.rigid
    if not rho:
        return None
    parts, R, rigid = basis.mechanical, basis.stiffness.rigid, slice(rho)
    held = 0 * model.damping, model.damping - model.untied_damping(), np.diag(model.mass)
    terms = []
    for matrix, skew, own in zip((parts.K, parts.D, parts.M), parts.skew, held, strict=True):
        term = np.zeros(own.shape)
        if skew.nnz or (matrix.nnz and matrix is not parts.M):
            forces = SplitProduct(matrix, sparse_product) @ R
            term[:, rigid] = model.shapes.T @ basis.Z.inner(forces)
            term[rigid] = basis.Z.inner(forces - 2 * (skew @ R)).T @ model.shapes
            term[:, rigid] -= own[:, rigid]
            term[rigid, rho:] -= own[rigid, rho:]
            # The modes themselves are rounded, which changes each term by a few ε of its diagonal.
            sizes = np.sqrt(np.abs((own if own.any() else np.diag(model.stiffness)).diagonal()))
            sensitivity = (np.abs(R) * (abs(matrix) @ np.abs(R))).sum(axis=0).max()
            rounding = ACCUMULATED_ROUNDING * np.outer(sizes, sizes)
            term[rigid, rigid] *= np.abs(term[rigid, rigid]) > near_zero.EXACTLY_ZERO * sensitivity
            term *= np.abs(term) > rounding
            if not (skew.nnz or term[rigid, rigid].any() or model.untied_damping().any()):
                term[:] = 0
        terms.append(term)
    if not np.any(terms):
        return None
    sizes = [spectral_norm(term[rigid, rigid]) for term in terms]
    alpha = max(la.eigvalsh(model.damping[rigid, rigid])[0], 0.0)

    def change(s: Array) -> Array:
        ratios = np.polyval(sizes[::-1], np.abs(s)) / np.abs(s * (s + alpha))
        responses = largest_singular_values(model.responses(s))
        return whole_change(_first_order(model, terms, s), ratios, responses)

    name = f"the residual forces of {counted(rho, 'rigid-body mode')} set to zero"
    poles = np.concatenate([model.poles, model.poles, _RIGID_POLES])
    return MovedPoles(name, change, poles, np.sqrt(sizes[0]) + sizes[1])
