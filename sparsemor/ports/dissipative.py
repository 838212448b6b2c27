"""A model with E = Eᵀ ⪰ 0 and K + Kᵀ ⪰ 0 for K = −A, and the parts of its response that are exact.

For a symmetric K the response is Lᵀ(K + sE)⁻¹L for the ports L, of which the inputs and the
outputs are columns. Unknowns with no capacity give a constant, and each floating part a pole at
zero.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sparsemor._util.arrays import EPS, Array, Sparse, dense, frobenius, is_symmetric, random_block
from sparsemor.errors import NumericalError
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.linalg import compensated, near_zero
from sparsemor.pencils.preprocess.symmetrisation import asymmetry
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.runtime.products import product
from sparsemor.system import System

# Derived: scaling the rows and columns rounds an entry of B or C this much at most.
_COLLOCATED = 8 * EPS
_LOPSIDED = 1.0  # tuned on convection: a larger `asymmetry` comes from the units or the order
_WIDTH = 64  # tuned: the columns that are solved for at a time


class NotDefinite(NumericalError):
    """The model is not dissipative after all."""


@dataclass(frozen=True)
class DissipativePencil:
    """`states` leads from its unknowns to the states of the system."""

    E: Sparse
    K: Sparse
    B: Sparse
    C: Sparse
    states: Sparse

    @classmethod
    def of(cls, system: System) -> "DissipativePencil | None":
        """The pencil, if some order and scaling of the equations makes E symmetric."""
        if system.dt is not None or system.is_complex or system.mechanical is not None:
            return None
        E, K, B, C = (sp.csr_array(X) for X in (system.E, -system.A, system.B, system.C))
        states = sp.eye_array(system.n, format="csr")
        is_lopsided = not is_symmetric(K) and asymmetry(E, K) > _LOPSIDED
        if is_lopsided or not is_symmetric(E):
            polynomial = MatrixPolynomial.of(system, 1.0)
            if len(polynomial.terms) > 2 or not is_symmetric(polynomial.terms[1]):
                return None
            (K, E), states = polynomial.terms, polynomial.states[0]
            B, C = sp.csr_array(polynomial.B), sp.csr_array(polynomial.outputs[0])
        if (K.diagonal() < 0).all():
            E, K, B = -E, -K, -B
        return (
            cls(E, K, B, C, states)
            if (K.diagonal() > 0).all() and E.nnz and B.nnz and C.nnz
            else None
        )

    def ports(self) -> tuple[Sparse, Array, Array]:
        """L, and the matrices that give B = L·inputs and Cᵀ = L·outputs. Their norms are equal."""
        B, Ct, m = self.B, sp.csr_array(self.C.T), self.B.shape[1]
        ratio = float(np.sqrt(frobenius(Ct.data) / frobenius(B.data)))
        B, Ct = ratio * B, Ct / ratio
        if B.shape == Ct.shape and not (abs(B - Ct) - _COLLOCATED * abs(B) > 0).nnz:
            return B, np.eye(m) / ratio, np.eye(m) * ratio
        selection = np.eye(m + Ct.shape[1])
        return sp.hstack([B, Ct], format="csr"), selection[:, :m] / ratio, selection[:, m:] * ratio


@dataclass(frozen=True)
class StaticParts:
    """The response is constant + residuesᵀresidues/s + loadsᵀ(K + sE)⁻¹loads.

    The last term is strictly proper and stable, and is `gain` at s = 0.
    """

    loads: Array
    gain: Array
    constant: Array
    residues: Array
    #: The null vectors of K, orthonormal in E; and the states that follow the ports directly.
    null_vectors: Array
    direct: Sparse
    #: What the last digits of K give those vectors in place of zero: their projection of K.
    leaks: Array
    #: About the slowest rate, and the relative error that rounding K leaves in an energy.
    slowest: float
    noise: float

    @classmethod
    def of(cls, pencil: DissipativePencil, L: Sparse, manager: SolverManager) -> "StaticParts":
        E, K = pencil.E, pencil.K
        if not definite.is_semidefinite(manager, E):
            raise NotDefinite("E was not shown to be semidefinite.")
        manager.require(24 * L.shape[0] * L.shape[1], "the residuals of the ports")
        loads, direct = L.toarray(order="F"), _direct_states(pencil, L, manager)
        if direct.nnz:
            loads -= dense(K @ direct)
        null_vectors, grounds, leaks = _floating_parts(pencil)
        residues = (L.T @ null_vectors).T
        if residues.size:
            loads = product(E @ null_vectors, -residues, loads)
        # The loads now have no resultant on a floating part, so grounding it changes nothing.
        factor = definite_factor(manager, sp.csr_array(K + sp.diags_array(grounds)))
        gain = np.empty((L.shape[1],) * 2)
        is_plain = not (residues.size or direct.nnz)
        for start in range(0, L.shape[1], _WIDTH):
            X = factor.solve(loads[:, start : start + _WIDTH])
            gain[:, start : start + _WIDTH] = L.T @ X if is_plain else product(loads.T, X)
        x = factor.solve(loads @ random_block(L.shape[1], 1))
        for _ in range(4):
            x -= null_vectors @ (null_vectors.T @ (E @ x))
            x = factor.solve(E @ x / (frobenius(x) or 1.0))
        x -= null_vectors @ (null_vectors.T @ (E @ x))
        energy, stored, terms = (
            (y.T @ (M @ y)).item() for M, y in ((K, x), (E, x), (abs(K), abs(x)))
        )
        if not stored > 0:
            raise NumericalError("The ports reach no finite pole.")
        constant = dense(L.T @ direct)
        symmetric = (gain + gain.T) / 2, (constant + constant.T) / 2
        rates = energy / stored, EPS * terms / energy
        return cls(loads, *symmetric, residues, null_vectors, direct, leaks, *rates)


def definite_factor(manager: SolverManager, matrix: Sparse) -> Factor:
    if (factor := definite.cholesky(manager, matrix, "main")) is None:
        raise NotDefinite("−A was not shown to be definite.")
    return factor


def _direct_states(pencil: DissipativePencil, L: Sparse, manager: SolverManager) -> Sparse:
    """The unknowns with no capacity, as functions of the ports that act on them."""
    rows = np.flatnonzero(np.diff(pencil.E.indptr) == 0)
    if not L[rows].nnz:
        return sp.csr_array(L.shape)
    values = definite_factor(manager, sp.csr_array(pencil.K[rows][:, rows])).solve(
        L[rows].toarray()
    )
    return sp.csr_array(sp.eye_array(L.shape[0], format="csc")[:, rows] @ sp.csr_array(values))


def _floating_parts(pencil: DissipativePencil) -> tuple[Array, Array, Array]:
    """For the parts whose rows of K sum to zero: constant vectors, grounds, and projected K."""
    K, diagonal = pencil.K, pencil.K.diagonal()
    count, parts = connected_components(K, directed=False)
    sums, sizes = compensated.product(K, np.ones((len(parts), 1)))[:, 0], abs(K).sum(axis=1)
    # Each of two neighbours has its own rounding of the conductance between them.
    is_grounded = np.abs(sums) > 2 * near_zero.ASSEMBLED * sizes
    floating = np.flatnonzero(np.bincount(parts, is_grounded, count) == 0)
    vectors, grounds = 1.0 * (parts[:, None] == floating), np.zeros(len(parts))
    grounds[vectors.argmax(axis=0)] = diagonal[vectors.argmax(axis=0)]
    try:
        triangle = la.cholesky(vectors.T @ (pencil.E @ vectors))
    except la.LinAlgError:
        raise NotDefinite("A floating part has no capacity.") from None
    leaks = sums @ vectors
    leaks *= np.abs(leaks) > near_zero.EXACTLY_ZERO * (sizes @ vectors)
    inverse = la.inv(triangle)
    return vectors @ inverse, grounds, inverse.T * leaks @ inverse
