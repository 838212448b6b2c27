"""The proved bound of a projection whose coefficients are expressions.

The argument is that of `bounds.band_remainder`: a Hermitian part of T(iω) is at least ωʲP. Discs
that hold each coefficient on each piece of the band give P.

For any x and y with the residuals r and q, the response is G = H + qᵀT⁻¹r, where
H = C x + yᵀ(B − T x) + D. Here x and y are rational, from the linear models of both sides. H, r and
q are affine in the coefficients θ, and the fitted ones are within δₖ of the true ones. With the
fitted ones in H, r and q, the linear model Ĝ is therefore within

    ‖H − Ĝ‖ + Σ δₖ‖∂H/∂θₖ‖    +    (‖q‖ + Σ δₖ‖∂q/∂θₖ‖)(‖r‖ + Σ δₖ‖∂r/∂θₖ‖)/ωʲ

of G. Each of these two terms is the
largest modulus among rational functions with the same poles, to which `linalg.supremum` applies.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse
from sparsemor.affine import Affine
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.galerkin.remainder import PowerWeight, Remainder
from sparsemor.linalg.rational_fit import RationalFit
from sparsemor.parametric.basis import ParametricBasis
from sparsemor.parametric.coercivity import definite_norm
from sparsemor.parametric.on_band.coefficients import Coefficients
from sparsemor.parametric.on_band.fitted_projection import FittedProjection
from sparsemor.parametric.on_band.sweep import Sweep
from sparsemor.parametric.projection import SHARP, Projection
from sparsemor.parametric.residual_norms import ResidualSpace
from sparsemor.parametric.scaling import ScaledModel
from sparsemor.solvers import definite
from sparsemor.solvers.manager import SolverManager
from sparsemor.terms.coefficients import Coefficient, Expression
from sparsemor.terms.discs import ON_DISCS, Disc
from sparsemor.terms.expressions import evaluated

# Derived: a function that is analytic and at most M on a disc three times as wide as a piece is so
# on the Bernstein ellipse with ρ = 3 + √8. Its interpolant at 20 Chebyshev points then misses it by
# 4Mρ⁻¹⁹/(ρ − 1), and is at most Lebesgue's constant times its largest value there.
_NODES, _WIDER, _MISSED, _LEBESGUE = np.cos(np.linspace(0, np.pi, 20)), 3.0, 2.4e-15, 2.88
# Tuned: the first piece of a band from zero as a fraction of its top, the ratio of the ends of the
# others, and the most pieces.
_FIRST, _RATIO, _MOST_PIECES = 1e-30, 1.05, 50_000


def _pieces(low: float, high: float) -> Array:
    """Intervals that cover the band: the lower ends in one row, the upper ends in another."""
    start = low or _FIRST * high
    ends = np.geomspace(start, high, 2 + int(np.log(high / start) / np.log(_RATIO)))
    ends = np.unique(np.append(ends, np.linspace(low, high, 1000)))
    return np.array([ends[:-1], ends[1:]])


def _enclosed(coefficient: Coefficient, s: Disc) -> Disc:
    if not isinstance(coefficient, Expression):
        raise NoProof(f"the coefficient {coefficient.label} is known at single points only")
    with np.errstate(all="ignore"):
        return Disc(0 * s.centre) + evaluated(coefficient.tree, {"s": s}, ON_DISCS)


def with_proof(
    projection: Projection,
    basis: ParametricBasis,
    scaled: ScaledModel,
    coefficients: Coefficients,
    manager: SolverManager,
) -> tuple[Projection, PowerWeight]:
    """The projection with its residuals in the norm of P⁻¹, and the weight 1/ωʲ."""
    T, (low, high) = scaled.model.T, projection.domain.limits
    if projection.domain.discrete or low < 0:
        raise NoProof("the proof needs continuous time, and a band that does not reach below zero")
    pieces = _pieces(low, high)
    s = Disc(1j * pieces.mean(axis=0), (pieces[1] - pieces[0]) / 2)
    discs = [
        Disc(1 + 0 * s.centre),
        *(_enclosed(t.coefficient, s) for t in coefficients.family.terms),
    ]
    discs += [Disc(1j) * disc for disc in discs]
    choices = [(1, 0), (1 + 1j, 0), (1j, 0)] if T.degree == 1 else [(1j, 1), (1j, 0)]
    for phase, power in choices if all(np.isfinite(disc.size).all() for disc in discs) else ():
        if power and not low:
            continue
        P = _hermitian_part(T, discs, pieces, phase, power, ~scaled.is_multiplier, manager)
        if P is not None and (norm := definite_norm(scaled, P, manager)) is not None:
            primal, dual = ResidualSpace(scaled.model, norm, manager).residuals(basis.galerkin)
            return replace(projection, primal=primal, dual=dual), PowerWeight(abs(phase), power)
    raise NoProof(str(projection.coercivity.missing_property))


def _hermitian_part(
    T: Affine,
    discs: list[Disc],
    pieces: Array,
    phase: complex,
    power: int,
    is_free: Array,
    manager: SolverManager,
) -> Sparse | None:
    """A matrix below the Hermitian part of conj(phase)·T(iω)/ωʲ; None if it cannot be definite."""
    free, parts = sp.diags_array(1.0 * is_free), []
    for (k, j), X in T.items().items():
        centre, radius = np.conj(phase) * 1j**k * discs[j].centre, abs(phase) * discs[j].radius
        factors = pieces ** (k - power)
        least, most = (
            (factors * (centre.real - radius)).min(),
            (factors * (centre.real + radius)).max(),
        )
        S, skew = (free @ (X + sign * X.T) @ free / 2 for sign in (1, -1))
        turning = (factors * (np.abs(centre.imag) + radius)).max() * abs(skew).sum(axis=1)
        sign = -1.0 if S.trace() < 0 else 1.0
        parts.append((sp.csr_array(sign * S), *sorted([sign * least, sign * most]), turning))
    if not (np.sum([least * S.diagonal() for S, least, _, _ in parts], axis=0) > 0)[is_free].all():
        return None
    P = sp.csr_array(free.shape)
    for S, least, most, turning in parts:
        if least < most and not definite.is_semidefinite(manager, S):  # Gershgorin's theorem
            least, turning = (least + most) / 2, turning + (most - least) / 2 * abs(S).sum(axis=1)
        P = P + least * S - sp.diags_array(turning)
    return sp.csr_array(P)


def fit_error(
    coefficient: Coefficient, fit: RationalFit, band: tuple[float, float], sampled: float
) -> float:
    """δ for one coefficient. Pieces are halved until little is added to the `sampled` error."""

    def difference(s: Disc) -> Disc:
        found = _enclosed(coefficient, s) - Disc(fit.constant)
        for pole, residue in zip(*fit.terms, strict=True):
            found -= Disc(residue) * (Disc(pole - fit.centre) / (Disc(pole) - s) - Disc(1.0))
        return found

    pieces, largest = _pieces(*band), 0.0
    while 0 < pieces.shape[1] <= _MOST_PIECES:
        middle, half = pieces.mean(axis=0), (pieces[1] - pieces[0]) / 2
        with np.errstate(all="ignore"):
            plain, wide = (difference(Disc(1j * middle, reach * half)) for reach in (1, _WIDER))
        nodes = 1j * (middle[:, None] + half[:, None] * _NODES).ravel()
        at_nodes = np.abs(coefficient(nodes, {}) - fit(nodes)).reshape(len(middle), -1).max(axis=1)
        missed = np.where(wide.is_analytic, _MISSED * wide.size, np.inf)
        bounds = np.minimum(plain.size, _LEBESGUE * at_nodes + missed)
        is_done = bounds <= (_LEBESGUE + 1) * np.maximum(at_nodes, sampled) + _MISSED * abs(
            fit.constant
        )
        largest = max(largest, bounds[is_done].max(initial=0))
        if (half[~is_done] < _FIRST**2 * band[1]).any() or (half <= 1e-12 * middle)[~is_done].any():
            break
        pieces = np.hstack(
            [
                np.array([end, middle])[::way, ~is_done]
                for end, way in zip(pieces, (1, -1), strict=True)
            ]
        )
    if pieces.size:
        raise NoProof(f"the fit of the coefficient {coefficient.label} could not be bounded")
    return float(largest)


def proved_budget(
    projection: Projection,
    weight: PowerWeight,
    fitted: FittedProjection,
    coefficients: Coefficients,
    D: Affine | None,
    level: float,
) -> Budget:
    """The distance of the fitted projection from the system; below `level` it need not be sharp."""
    domain, fits = projection.domain, fitted.fits
    errors = {
        j: fit_error(coefficient, fits[j], domain.limits, fitted.errors[j])
        for j, coefficient in coefficients.varying.items()
    }

    primal, dual = fitted.whole, fitted.realised(is_dual=True)

    def swept(points: Array) -> Sweep:
        x, y = (side.tested(points, side.right) for side in (primal, dual))
        return Sweep(projection, points, fitted.theta(points), D, (x, y))

    def products(points: Array) -> Array:
        sweep = swept(points)
        changes = (error * sweep.norms(sweep.unit(j)) for j, error in errors.items())
        return np.asarray(sum(changes, sweep.norms(sweep.theta)).prod(axis=0))

    def effects(points: Array) -> Array:
        sweep = swept(points)
        changes = (error * sweep.sensitivity(j) for j, error in errors.items())
        return np.asarray(sum(changes, fitted.distances(sweep)))

    def largest(norms: Callable[[Array], Array], own: PowerWeight) -> float:
        of_fits = [fit.terms[0] for fit in fits.values()]
        poles = np.concatenate([primal.poles, dual.poles, *of_fits, *of_fits])
        return Remainder(norms, own, poles, growth=4).largest(domain, level, SHARP).bound

    sweep = swept(fitted.points)
    return Budget({
        Term.REMAINDER: largest(products, weight),
        Term.COEFFICIENTS: largest(effects, PowerWeight()),
        Term.PROJECTION_ROUNDING: 2 * float(sweep.rounding(weight.at(sweep.points)).max()),
    })  # fmt: skip
