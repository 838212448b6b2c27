"""The energy of a stable model that dissipates in all but a few directions, as under PI control.

Let K̃ = K + U Uᵀ be definite, T = D(sE − A) and T̃ = T + U Uᵀ. Then

    T⁻¹ = T̃⁻¹ + T̃⁻¹U Γ UᵀT̃⁻¹,     Γ = I + UᵀT⁻¹U,

and T̃ obeys the bound of `energy`. With norms in K̃⁻¹, and γ no less than ‖Γ‖ in the right
half-plane,

    |r_cᵀT⁻¹r_b| ≤ (1 + γ‖U‖²) ‖r_c‖‖r_b‖.

A few ADI steps with U as input and output give Γ_k, with the residual product ρ. The same
inequality gives γ ≤ γ_k + (1 + γ‖U‖²)ρ, so γ ≤ (γ_k + ρ)/(1 − ρ‖U‖²). As that is finite, Γ has no
pole in the right half-plane, and the model is stable.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from sparsemor._util.arrays import (
    Array,
    Sparse,
    dense,
    largest_singular_values,
    random_block,
    spectral_norm,
)
from sparsemor.bounds.adi_remainder import Proof
from sparsemor.bounds.dissipativity.energy import (
    MIRRORED,
    Energy,
    NoProof,
    relative_asymmetry,
    symmetric_part,
)
from sparsemor.bounds.dissipativity.mass_norm import turning_rate
from sparsemor.equations.adi.iteration import AdiSettings
from sparsemor.equations.adi.solver import AdiSolver
from sparsemor.equations.improper import polynomial_part
from sparsemor.linalg.supremum import supremum
from sparsemor.pencils.problem import Problem
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor

# Tuned: the most lossless states, and the most negative eigenvalues of K on the others. Each is a
# further input and output of the rough proof.
_FEW = 8
_MOST_SHIFTS = 12  # tuned: of the rough proof, beyond which the estimate is the cheaper way
_CLOSE = 0.3  # tuned: the ρ‖U‖² at which the rough proof stops; any value below one gives a bound
# Tuned: the accuracy of the eigenvectors, which need only lie in the negative cone of K, and the
# most restarts of the Lanczos iteration for them.
_ROUGH, _RESTARTS = 1e-2, 20


class _RaisedDissipation(Factor):
    """K̃ = K + U Uᵀ, from one factor of the block K₀ of K on the states that have a loss.

    With X of the negative eigenvectors of K₀ such that XᵀK₀⁻¹X = −2 I, K₀ + X Xᵀ is definite, by
    Haynsworth's inertia formula. The lossless states then get a block that makes the Schur
    complement definite.
    """

    def __init__(self, problem: Problem, K: Sparse, skew: Sparse, is_lossy: Array) -> None:
        self._K, self._lossy, self._others = K, is_lossy, np.flatnonzero(~is_lossy)
        block = K[is_lossy][:, is_lossy]
        self._factor = definite.with_inertia(problem.manager, block)
        self._X = _negative_directions(self._factor, block.diagonal())
        self._solved = self._factor.solve(self._X)
        self._capacitance = np.eye(self._X.shape[1]) + self._X.T @ self._solved
        if not (la.eigvalsh(self._capacitance) < -0.5).all():
            raise NoProof("the symmetric part of A was not made definite")
        coupling, turning = (dense(M[is_lossy][:, self._others]) for M in (K, skew))
        self._condensed = self._on_lossy(coupling)
        # This much loss is about what the coupling to the other states gives the closed loop.
        spare = coupling.T @ self._condensed + turning.T @ self._on_lossy(turning)
        own = dense(K[self._others][:, self._others]) - coupling.T @ self._condensed
        added = np.diag(np.abs(own).sum(axis=1) + spare.diagonal())
        self._schur = own + added
        if not (la.eigvalsh(self._schur) > 0).all():
            raise NoProof("some states have no loss, and no coupling to a state that has")
        self.U = np.zeros((len(is_lossy), self._X.shape[1] + len(added)), order="F")
        self.U[is_lossy, : self._X.shape[1]] = self._X
        self.U[self._others, self._X.shape[1] :] = np.sqrt(added)
        #: `times` gives K̃ over this, and `solve` its inverse times this.
        self.amplification = 1.0

    def _on_lossy(self, rhs: Array) -> Array:
        solution = self._factor.solve(rhs)
        correction = np.linalg.solve(self._capacitance, self._X.T @ solution)
        return np.asarray(solution - self._solved @ correction)

    def solve(self, rhs: Array, *, transposed: bool = False, tolerance: float = 0.0) -> Array:
        solution, load = np.empty(rhs.shape, order="F"), rhs[self._lossy]
        rest = np.linalg.solve(self._schur, rhs[self._others] - self._condensed.T @ load)
        solution[self._lossy] = self._on_lossy(load) - self._condensed @ rest
        solution[self._others] = rest
        return self.amplification * solution

    def times(self, X: Array) -> Array:
        return np.asarray(self._K @ X + self.U @ (self.U.T @ X)) / self.amplification


def _negative_directions(factor: Factor, diagonal: Array) -> Array:
    """X with XᵀK⁻¹X = −2 I, and a column for each negative eigenvalue of K."""
    count, size, roots = factor.negative_pivots, len(diagonal), np.sqrt(diagonal)[:, None]
    if count is None or count > min(_FEW, size // 4):
        raise NoProof("the symmetric part of A is not definite")
    if not count:
        return np.zeros((size, 0))
    inverse = LinearOperator(
        (size, size), lambda x: roots * factor.solve(roots * x.reshape(-1, 1)), dtype=float
    )
    try:
        start = random_block(size, 1)[:, 0]
        X = roots * eigsh(inverse, count, which="SA", v0=start, tol=_ROUGH, maxiter=_RESTARTS)[1]
    except ArpackError:
        raise NoProof("the negative directions of the symmetric part of A were not found") from None
    values, vectors = la.eigh(X.T @ factor.solve(X))
    return np.asarray(X @ vectors * np.sqrt(2 / np.abs(values)))


def energy_with_few_directions(problem: Problem, E: Sparse, A: Sparse) -> Energy:
    scales = problem.coordinates.congruence(A.shape[0])
    scales = scales * np.sign(np.where(E.diagonal() != 0, E.diagonal(), -A.diagonal()))
    is_lossy = scales * A.diagonal() < 0
    if not scales.all() or (~is_lossy).sum() > min(_FEW, len(scales) // 4):
        raise NoProof("many states have no loss of their own")
    scales = _balanced(E, A, scales, is_lossy)
    E, A = (sp.csr_array(sp.diags_array(scales) @ matrix) for matrix in (E, A))
    if (defect := relative_asymmetry(E)) > MIRRORED:
        raise NoProof("E is not symmetric")
    mass, skew = symmetric_part(E), sp.csr_array((A - A.T) / 2)
    if not definite.is_semidefinite(problem.manager, mass):
        raise NoProof("E was not shown to be semidefinite")
    raised = _RaisedDissipation(problem, -symmetric_part(A), skew, is_lossy)
    operator = LinearOperator(A.shape, raised.times, matmat=raised.times, dtype=float)
    turning = turning_rate(skew, mass, np.ones(len(scales), dtype=bool))
    energy = Energy(
        scales, slice(None), operator, False, defect, mass, turning, raised, has_modified_norm=True
    )
    if raised.U.size:
        raised.amplification = _amplification(problem, energy, raised.U)
    return energy


def _balanced(E: Sparse, A: Sparse, scales: Array, is_lossy: Array) -> Array:
    """The equation of a lossless state gets the scale at which its row matches its column."""
    weights = np.divide(1, np.abs(scales * A.diagonal()), out=0 * scales, where=is_lossy)
    scales = scales.copy()
    for state in np.flatnonzero(~is_lossy):
        row, column = dense(A[[state]]).ravel(), scales * dense(A[:, [state]]).ravel()
        if E[[state]].nnz == 1 and weights @ row**2 > 0 and weights @ column**2 > 0:
            scales[state] = np.sign(scales[state]) * np.sqrt(
                weights @ column**2 / (weights @ row**2)
            )
    return scales


def _amplification(problem: Problem, energy: Energy, U: Array) -> float:
    """The factor 1 + γ‖U‖² by which the bound for K + U Uᵀ grows when it is applied to K."""
    inputs, size = U / energy.scales[:, None], energy.norm(U, True, None) ** 2
    polynomial = polynomial_part(problem.pencil, inputs, U.T)
    if polynomial.degree > 0:
        raise NoProof("a lossless direction is differentiated")
    ports = replace(problem, B=inputs, C=U.T)
    solver = AdiSolver(ports, [inputs, U], AdiSettings(keep_unstable=False), None)
    proof = Proof(solver.iteration, energy, problem.domain)
    last = problem.manager.usage.factorisations + _MOST_SHIFTS
    while not (product := proof.remainder()) * size <= _CLOSE:
        if problem.manager.usage.factorisations > last or not solver.iteration.error:
            raise NoProof("its few lossless directions are too weakly damped")
        solver.advance(solver.iteration.error * min(_CLOSE / (product * size), 1) / 4, {})
    solver.release_factors()
    direct = np.eye(U.shape[1]) + sum(polynomial.coefficients)
    peak = spectral_norm(direct)
    if solver.iteration.shifts:
        reference = proof.reference(inexact=False)

        def norms(points: Array) -> Array:
            return largest_singular_values(direct + reference.at(points))

        peak = supremum(norms, reference.poles, problem.domain, 0.0, 0.1).bound
    return 1 + size * (peak + product) / (1 - product * size)
