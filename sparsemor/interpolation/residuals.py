"""An estimate of the error of a Galerkin projection at any frequency, from its two residuals.

With r = B − T(s)x̃ and the dual residual q, the error is exactly qᵀT(s)⁻¹r. A mode φ that the basis
lacks stays in the residual at its own frequency, however narrow its resonance is. With the mass m
and the damping ratio ζ, its peak has the height |φᵀq||φᵀr| / (ζ ω |τ′(s)|), where τ(s) is ms for a
first-order model and ms² for a second-order one. For any shift σ that was factored,

    |φᵀr| ≈ |τ(s) − τ(σ)| ‖T(σ)⁻¹r‖.

That norm, which the stiff part of the residual does not dominate, is estimated by a few random
vectors g, as gᵀT(σ)⁻¹r (Smetana, Zahm and Patera, "Randomized residual-based error estimators for
parametrized equations"). The estimate takes ζ as `LEAST_DAMPING`, and the best of the shifts.
"""

from dataclasses import dataclass, field

import numpy as np

from sparsemor._util.arrays import Array, random_block
from sparsemor._util.domain import Domain
from sparsemor.galerkin.basis import GalerkinBasis
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.solvers.base import Factor

#: Tuned on the campaign of hidden resonances, which have ten times this damping ratio or more.
LEAST_DAMPING = 1e-6
# Derived: with three complex Gaussian vectors, the chance that a norm is underestimated tenfold is
# that of χ² with six degrees of freedom falling below 0.06, which is 4e-6.
_PROBES = 3


@dataclass
class Probe:
    """The vectors T(σ)⁻ᵀg that test the residual of one side, and their products with Tₖ V."""

    shift: complex
    transposed: bool
    vectors: Array
    _products: list[Array] = field(default_factory=list)

    def products(self, polynomial: MatrixPolynomial, basis: GalerkinBasis) -> list[Array]:
        done = self._products[0].shape[1] if self._products else 0
        if done < basis.size:
            terms = polynomial.products
            images = np.hstack([term.times(self.vectors, not self.transposed) for term in terms])
            self._products = np.vsplit(basis.inner(images).T, len(polynomial.terms))
        return self._products


def probes_at(
    polynomial: MatrixPolynomial, factor: Factor, shift: complex, seed: int
) -> list[Probe]:
    """For the residual of the inputs, and then for that of the outputs unless T is symmetric."""
    real, imaginary = np.hsplit(random_block(polynomial.size, 2 * _PROBES, seed), 2)
    g = (real + 1j * imaginary) / np.sqrt(2 * _PROBES)
    sides = [False] if polynomial.is_symmetric else [False, True]
    return [Probe(shift, side, factor.solve(g, transposed=not side)) for side in sides]


class ResidualEstimate:
    """The estimate for the basis as it is now. It holds small matrices only."""

    def __init__(
        self, polynomial: MatrixPolynomial, basis: GalerkinBasis, probes: list[list[Probe]]
    ) -> None:
        self._degree = len(polynomial.terms) - 1
        self._mass = polynomial.mass
        self._shifts = np.array([pair[0].shift for pair in probes])
        self._products, self._loads = [], []
        for side, loads in ((0, [polynomial.B]), (-1, [C.T for C in polynomial.outputs])):
            chosen = [pair[side] for pair in probes]
            blocks = zip(*(probe.products(polynomial, basis) for probe in chosen), strict=True)
            self._products.append([np.vstack(block) for block in blocks])
            self._loads.append([np.vstack([p.vectors.T @ X for p in chosen]) for X in loads])

    def rows(self, side: int) -> Array:
        """What the coefficients of a state are multiplied by. Side 1 is the dual one."""
        return np.vstack(self._products[side])

    def norms(self, points: Array, products: Array, side: int, loaded: bool = True) -> Array:
        """|τ(s) − τ(σ)| ‖T(σ)⁻¹r‖ / m at each point for the best shift, from `rows` @ states."""
        s, blocks = points[:, None, None], np.hsplit(products, self._degree + 1)
        tested = -sum(s**k * block for k, block in enumerate(blocks))
        if loaded:
            tested = tested + sum(s**k * load for k, load in enumerate(self._loads[side]))
        sizes = np.linalg.norm(np.reshape(tested, (len(points), len(self._shifts), -1)), axis=2)
        distances = np.abs(points[:, None] ** self._degree - self._shifts**self._degree)
        return np.asarray((distances * sizes).min(axis=1))

    def errors(self, points: Array, x: Array, y: Array, domain: Domain, slowest: float) -> Array:
        """The estimate at these points, where x and y are the `rows` times the states of each side.

        No resonance is expected below the frequency `slowest`.
        """
        frequencies = np.maximum(np.abs(domain.rates(points)), slowest) * (domain.dt or 1.0)
        widths = LEAST_DAMPING * self._degree * frequencies**self._degree
        return np.asarray(self._mass * self.norms(points, x, 0) * self.norms(points, y, 1) / widths)
