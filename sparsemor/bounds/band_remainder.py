"""The proved remainder of a Galerkin projection on a band.

For θ = 1 or θ = i, let the Hermitian part of T(iω)/θ be Σ ωᵏHₖ. Suppose that this is at least ωʲP
on the band, for one j and a definite P. Then |xᴴT x| ≥ ωʲ xᴴP x for every x, and so

    ‖G − G̃‖ = ‖qᵀT⁻¹r‖ ≤ ‖q‖‖r‖ / ωʲ,

with the residuals r and q of both sides in the norm of P⁻¹. For a dissipative first-order model,
θ = 1 and P is the dissipation matrix. For viscous damping, θ = i, j = 1 and P is the symmetric part
of D, whatever K and the gyroscopic terms are. For hysteretic damping, θ = i, j = 0 and P = Im K.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, row_maxima, times_columns
from sparsemor.bounds.dissipativity.energy import NoProof
from sparsemor.galerkin.remainder import PowerWeight, Remainder
from sparsemor.interpolation.iteration import BandIteration
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager

_SHARP = 0.5  # tuned: the supremum is bounded to within this fraction
# Tuned: the other terms may take this fraction of the diagonal of P by Gershgorin's theorem.
_DEFICIT = 1e-6
# Derived: a quadratic form of a Gram matrix is uncertain by a few ε times that of its diagonal.
_GRAM_ROUNDING = 8 * EPS
_WIDTH = 32  # tuned: the columns that are solved for at a time


@dataclass(frozen=True)
class _Loss:
    """The factor of P, or of its real form [[Re P, −Im P], [Im P, Re P]], and the power j."""

    factor: Factor
    power: int
    is_complex: bool

    def solve(self, X: Array) -> Array:
        if not self.is_complex:
            return self.factor.solve(X)
        real, imaginary = np.vsplit(self.factor.solve(np.vstack([X.real, X.imag])), 2)
        return np.asarray(real + 1j * imaginary)


def proved_remainder(iteration: BandIteration, manager: SolverManager, level: float) -> float:
    """A bound on the distance of the projection from the system, or `NoProof`."""
    polynomial, projection, domain = iteration.polynomial, iteration.project(), iteration.domain
    if domain.discrete:
        raise NoProof("on a band the proof needs continuous time")
    loss = _find_loss(polynomial.terms, domain.limits, manager)
    # The norm of the dual residual q is that of its conjugate, which Tᴴ and Cᴴ give.
    grams = [
        _gram(iteration, loss, [polynomial.B], polynomial.terms),
        _gram(
            iteration,
            loss,
            [C.conj().T for C in polynomial.outputs],
            [T.conj().T for T in polynomial.terms],
        ),
    ]

    def products(points: Array) -> Array:
        x, y = projection.solutions(points)
        primal = _residual_norms(grams[0], points, x, 1, len(polynomial.terms))
        dual = _residual_norms(
            grams[1], points.conj(), y.conj(), len(polynomial.outputs), len(polynomial.terms)
        )
        return np.asarray(primal * dual)

    # Each residual has the poles of the projection, and grows like s² beyond them at most.
    poles, weight = np.tile(projection.whole.poles, 2), PowerWeight(power=loss.power)
    return Remainder(products, weight, poles, growth=4).largest(domain, level / 10, _SHARP).bound


def _find_loss(
    terms: tuple[Sparse, ...], band: tuple[float, float], manager: SolverManager
) -> _Loss:
    for theta in (1.0, 1j):
        parts = [_hermitian_part(T, 1j**k / theta) for k, T in enumerate(terms)]
        for power, part in enumerate(parts):
            if not (part.diagonal().real > 0).all() or (power and band[0] <= 0):
                continue
            if (P := _less_other_parts(parts, power, band, manager)) is None:
                continue
            if is_complex := P.dtype.kind == "c":
                P = sp.block_array([[P.real, -P.imag], [P.imag, P.real]], format="csr")
            if (factor := definite.cholesky(manager, sp.csr_array(P))) is not None:
                return _Loss(factor, power, is_complex)
    raise NoProof("no part of the damping was shown to act on every state throughout the band")


def _hermitian_part(term: Sparse, phase: complex) -> Sparse:
    part = sp.csr_array((phase * term + np.conj(phase) * term.conj().T) / 2)
    part.eliminate_zeros()
    return part if part.imag.count_nonzero() else sp.csr_array(part.real)


def _less_other_parts(
    parts: list[Sparse], power: int, band: tuple[float, float], manager: SolverManager
) -> Sparse | None:
    """Hⱼ, less a diagonal that covers whatever the other Hₖ lack of being semidefinite."""
    own, deficits = parts[power], np.zeros(parts[power].shape[0])
    for k, part in enumerate(parts):
        if k == power or not part.nnz:
            continue
        weight = float((np.abs(band) ** (k - power)).max()) if k > power else band[0] ** (k - power)
        changes_sign = band[0] < 0 and k % 2 == 1
        lack = (
            abs(part).sum(axis=1) if changes_sign else np.maximum(-definite.margins(part).real, 0)
        )
        if (weight * lack <= _DEFICIT * row_maxima(own)).all():
            deficits += weight * lack
        elif changes_sign or part.dtype.kind == "c" or not definite.is_semidefinite(manager, part):
            return None
    return sp.csr_array(own - sp.diags_array(deficits))


def _gram(
    iteration: BandIteration,
    loss: _Loss,
    loads: list[Array],
    terms: "tuple[Sparse, ...] | list[Sparse]",
) -> Array:
    """RᴴP⁻¹R for R = [loads, T₀V, T₁V, …], with a few columns of R held at a time."""
    basis, loaded = iteration.basis, np.hstack(loads)

    def products(columns: Array) -> Array:
        solved = loss.solve(columns)
        blocks = [basis.inner(times_columns(T.conj().T, solved)) for T in terms]
        return np.vstack([loaded.conj().T @ solved, *blocks])

    images = (times_columns(T, block) for T in terms for _, block in basis.V.blocks(0, _WIDTH))
    return np.hstack([products(loaded), *map(products, images)])


def _residual_norms(gram: Array, points: Array, states: Array, loads: int, terms: int) -> Array:
    """No less than the norm of Σ sᵏ load_k − Σ sᵏ TₖV·states at each point."""
    s, identity = points[:, None, None], np.eye(states.shape[2])
    weights = np.hstack(
        [s**k * identity for k in range(loads)] + [-(s**k) * states for k in range(terms)]
    )
    squares = np.linalg.eigvalsh(weights.conj().swapaxes(1, 2) @ (gram @ weights))[:, -1]
    sizes = np.sqrt(np.abs(gram.diagonal())) @ np.abs(weights)
    return np.asarray(np.sqrt(np.abs(squares) + _GRAM_ROUNDING * (sizes**2).sum(axis=1)))
