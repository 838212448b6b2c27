"""The moments of T(s)⁻¹B at one shift, by the block Arnoldi iteration on the linearisation.

With T(σ + t) = T(σ) + t T′ + t²M, the Taylor coefficients of the solution satisfy

    x₀ = T(σ)⁻¹B,    xⱼ = −T(σ)⁻¹(T′xⱼ₋₁ + M xⱼ₋₂).

The pairs (xⱼ, xⱼ₋₁) span a Krylov space. Both halves of each Arnoldi vector lie in the span of the
Galerkin basis, so only their coefficients are stored (Lu, Su and Bai, "Stability analysis of the
two-level orthogonal Arnoldi procedure").
"""

import numpy as np

from sparsemor._util.arrays import Array, singular_triples
from sparsemor.galerkin.basis import GalerkinBasis, padded
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.solvers.base import Factor

# Tuned on the waveguide: a vector is deflated if less than this fraction of it is new.
_DEFLATED = 1e-10


class Moments:
    """The moments of both sides: of B with T(σ), and of Cᵀ with its transpose.

    `radius` is about the distance from the shift at which the moments are to serve.
    """

    def __init__(
        self,
        polynomial: MatrixPolynomial,
        basis: GalerkinBasis,
        factor: Factor,
        shift: complex,
        radius: float,
    ) -> None:
        self._polynomial, self._basis, self._factor = polynomial, basis, factor
        self._shift, self._radius = shift, radius
        loads = [polynomial.B, polynomial.output_columns]
        if polynomial.is_symmetric:  # one block then serves both sides
            loads = [_independent(np.hstack(loads))]
        self._sides = [_Arnoldi(bool(k), len(polynomial.terms) - 1) for k in range(len(loads))]
        self._absorb(loads, [np.zeros((0, load.shape[1])) for load in loads])

    @property
    def width(self) -> int:
        """The solves that the next step takes; zero once the Krylov spaces are invariant."""
        return sum(side.newest[0].shape[1] for side in self._sides)

    def step(self) -> None:
        """Adds one more block moment of each side to the basis."""
        radius, newest = self._radius, [side.newest for side in self._sides]
        blocks = [halves[0] for halves in newest]
        if len(self._polynomial.terms) == 3:
            blocks += [2 * self._shift * first + radius * second for first, second in newest]
        stacked = np.hstack([padded(block, self._basis.size) for block in blocks])
        ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        vectors, count = np.hsplit(self._basis.times(-radius * stacked), ends), len(newest)
        loads = [
            sum(
                term.times(X, side.transposed)
                for term, X in zip(self._polynomial.products[1:], vectors[k::count], strict=True)
            )
            for k, side in enumerate(self._sides)
        ]
        self._absorb([np.asarray(load) for load in loads], blocks[:count])

    def _absorb(self, loads: list[Array], previous: list[Array]) -> None:
        solutions = [
            self._factor.solve(load, transposed=side.transposed)
            for side, load in zip(self._sides, loads, strict=True)
        ]
        coefficients = self._basis.absorb(np.hstack(solutions))
        blocks = np.hsplit(coefficients, np.cumsum([load.shape[1] for load in loads])[:-1])
        for side, block, before in zip(self._sides, blocks, previous, strict=True):
            side.extend([block, padded(before, len(block))])


class _Arnoldi:
    """The orthonormal vectors of one side, with one block of coefficients for each power of s."""

    def __init__(self, transposed: bool, degree: int) -> None:
        self.transposed = transposed
        self._vectors = self.newest = [np.zeros((0, 0))] * degree

    def extend(self, halves: list[Array]) -> None:
        degree = len(self._vectors)
        Q = np.vstack([padded(half, len(halves[0])) for half in self._vectors])
        block = np.vstack(halves[:degree])
        block = block / (np.linalg.norm(block, axis=0) + 1e-300)
        for _ in range(2):
            block = _independent(block - Q @ (Q.conj().T @ block), normalise=False)
        self.newest = np.vsplit(block, degree)
        self._vectors = np.vsplit(np.hstack([Q, block]), degree)


def _independent(block: Array, normalise: bool = True) -> Array:
    """An orthonormal basis of the columns, without the directions that are deflated."""
    if not block.size:
        return block
    if normalise:
        block = block / (np.linalg.norm(block, axis=0) + 1e-300)
    _, values, Vt = singular_triples(block)
    kept = values > _DEFLATED
    return np.asarray(block @ (Vt[kept].conj().T / values[kept]))  # rows of zeros stay exact
