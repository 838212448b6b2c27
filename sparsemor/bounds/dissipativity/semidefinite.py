"""The energy of a symmetric model whose K is only semidefinite, or has a few negative directions.

The states stay in the deflating subspace of the stable poles, and the residuals in the range of K
on it. If K is definite there, then w = K z with z = −A⁻¹w in that subspace, and

    xᴴK x = Re xᴴw ≤ ‖x‖_K ‖z‖_K

as before. So the bound holds with the pseudo-inverse of K, and z gives the norm.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import EPS, Array, Sparse, dense, frobenius, qr_triangle, spectral_norm
from sparsemor.bounds.dissipativity.energy import (
    Energy,
    NoProof,
    candidate_energies,
)
from sparsemor.pencils.base import Deflation, Pencil
from sparsemor.pencils.preprocess.redundant import SEMIDEFINITE_RAISE, raised
from sparsemor.pencils.problem import Problem
from sparsemor.solvers import definite
from sparsemor.solvers.base import Factor
from sparsemor.spectrum.sensitivity import absolute_product

# Derived: with K raised by δ of its diagonal, a part of w outside the range of K returns in each
# step of refinement, divided by δ. If a step changes the solution by less than this fraction, that
# part is below what raising the diagonal does, and so is rounding.
_IN_RANGE = 0.3
# Tuned: where poles are counted, the fraction of the clearance at which they are cut.
_CUT = 1e-3


def semidefinite_energy(problem: Problem, pencil: Pencil, E: Sparse, A: Sparse) -> Energy:
    """For a pencil with kept poles, or with a null space that no terminal meets; not both."""
    kept, has_gauge = pencil.deflation, pencil.redundant or bool(pencil.origin_shift)
    if kept is not None and has_gauge:
        raise NoProof("it has poles at zero that are kept, beside others that are not")
    found = (energy for energy in candidate_energies(problem, E, A, None) if energy.symmetric)
    energy = next(found, None)
    if energy is None or energy.dissipation.shape != A.shape:
        raise NoProof("it is not symmetric")
    if kept is None:
        _require_terminals_in_range(problem, energy)
        return replace(energy, backward_error=SEMIDEFINITE_RAISE, is_on_range=True)
    _require_no_other_poles(problem, energy, kept)
    return replace(energy, splitting_error=splitting_error(problem, kept))


def _require_terminals_in_range(problem: Problem, energy: Energy) -> None:
    """One Cholesky factor of the raised K shows that K is semidefinite, and tests B and Cᵀ."""
    K = energy.dissipation
    factor: Factor | None = None
    signs: Array | float = 1.0
    if problem.pencil.redundant:  # its own factor at zero is of the raised A
        factor, signs = problem.pencil.factor(0.0), -1 / energy.scales[:, None]
    if factor is None or not factor.definite:
        factor, signs = definite.cholesky(problem.manager, raised(K, SEMIDEFINITE_RAISE)), 1.0
    if factor is None:
        raise NoProof("the symmetric part of A is not semidefinite")
    loads = np.hstack([energy.load(dense(problem.B), False), dense(problem.C).T])
    solution = factor.solve(signs * loads)
    step = factor.solve(signs * (loads - K @ solution))
    if (np.linalg.norm(step, axis=0) > _IN_RANGE * np.linalg.norm(solution, axis=0)).any():
        raise NoProof("an input or an output meets the null space of A")


def _require_no_other_poles(problem: Problem, energy: Energy, kept: Deflation) -> None:
    """K may have no more eigenvalues at or below zero than poles are kept.

    It has no more than k if k springs make it definite, which serves for a null space. Otherwise
    the pivots of K − τE count the poles to the right of −τ, by Sylvester's law of inertia.
    """
    K, count = energy.dissipation, kept.right.shape[1]
    pins = la.qr(kept.right.T, mode="r", pivoting=True)[1][:count]
    grounded = sp.csr_array(K + sp.csr_array((K.diagonal()[pins], (pins, pins)), shape=K.shape))
    if definite.is_definite(problem.manager, grounded):
        return
    cut = sp.csr_array(K - _CUT * kept.clearance * energy.mass)
    if definite.with_inertia(problem.manager, cut).negative_pivots != count:
        raise NoProof("it has unstable poles that were not found")


# An unstable pole is refined if it is nearer to zero than this fraction of its distance from the
# others (see `kept_poles`). The Schur form rounds an entry so often (tuned on "near-zero").
_APART, _ROUNDINGS = 5e-3, 4


def splitting_error(problem: Problem, kept: Deflation) -> float:
    """To first order, what the error of the kept eigenvectors moves between both parts of G.

    With the relative error η of both bases, that is η times the size of the kept poles' residues
    over their distance from the others.
    """
    right = kept.right @ la.inv(qr_triangle(kept.right))
    left = kept.left @ la.inv(kept.pencil.apply_E(right).T @ kept.left)
    error = 0.0
    for view, basis, dual in ((kept.pencil, right, left), (kept.pencil.T, left, right)):
        images, products = view.apply_E(basis), view.apply_A(basis)
        defect = frobenius(products - images @ (dual.T @ products))
        error += defect / (frobenius(images) * kept.clearance)
    residues = dense(abs(problem.C) @ np.abs(right)) @ dense(abs(problem.B).T @ np.abs(left)).T
    shared = error * spectral_norm(residues) / kept.clearance
    return shared + _beside_mirror_images(problem, kept, left, right)


def _beside_mirror_images(problem: Problem, kept: Deflation, left: Array, right: Array) -> float:
    """What the last digits of A do through unstable poles that have a stable one close by.

    A negative stiffness gives the poles ±λ, with nearly the same eigenvector. No refinement sets
    those apart, so each is only as accurate as its sensitivity allows.
    """
    poles, W, V = la.eig(left.T @ kept.pencil.apply_A(right), left=True)
    margins, total = -problem.domain.margin(poles), 0.0
    for k in np.flatnonzero(margins > _APART * kept.clearance):
        x, y = right @ V[:, [k]], left @ W[:, [k]].conj() / (W[:, k].conj() @ V[:, k])
        sensitivity = (np.abs(y).T @ absolute_product(kept.pencil, x)[0]).item()
        residue = frobenius(problem.C @ x) * frobenius(problem.B.T @ y)
        total += _ROUNDINGS * EPS * sensitivity * residue / margins[k] ** 2
    return total
