"""One heated plate and one clamped bar, in each form in which programs export their boundaries.

Each form returns the exported system, and the rows in it of the clean model's unknowns.
"""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from tests import structures
from tests.bounds.simplified import diagonal, unit

PENALTY = 1e30


def masks(size, fixed):
    is_fixed = np.arange(size) < fixed
    return diagonal(1.0 * ~is_fixed), diagonal(1.0 * is_fixed)


def clean(M, K, fixed):
    return M[fixed:, fixed:], K[fixed:, fixed:]


def identity_in_both(M, K, fixed):
    free, held = masks(M.shape[0], fixed)
    return free @ M + held, free @ K + held


def identity_in_k(M, K, fixed):
    free, held = masks(M.shape[0], fixed)
    return free @ M, free @ K + held


def unstable_rows(M, K, fixed):
    free, held = masks(M.shape[0], fixed)
    return free @ M + held, free @ K - held


def empty(M, K, fixed):
    free = masks(M.shape[0], fixed)[0]
    return free @ M @ free, free @ K @ free


def penalty(M, K, fixed):
    return M, K + PENALTY * masks(M.shape[0], fixed)[1]


def multipliers(M, K, fixed):
    G = K.diagonal().mean() * sp.eye_array(fixed, M.shape[0])
    return sp.block_diag([M, sp.csr_array((fixed, fixed))]), sp.block_array([[K, G.T], [G, None]])


def double_multipliers(M, K, fixed):
    one = K.diagonal().mean() * sp.eye_array(fixed)
    G = one @ sp.eye_array(fixed, M.shape[0])
    bordered = sp.block_array([[K, G.T, G.T], [G, -one, one], [G, one, -one]])
    return sp.block_diag([M, 0 * one, 0 * one]), bordered


FORMS = [
    identity_in_both, identity_in_k, unstable_rows, empty, penalty, multipliers, double_multipliers,
]  # fmt: skip


def plate(side=14):
    """Bilinear elements on a square, with a film on the far edge. The near edge comes first."""
    links = np.abs(slope := np.diff(np.eye(side), axis=0))
    mass, stiffness = (links.T @ links + np.diag(links.sum(axis=0))) / 6, slope.T @ slope
    M, K = sp.kron(mass, mass), sp.kron(stiffness, mass) + sp.kron(mass, stiffness)
    film = sp.kron(np.diag(np.eye(side)[-1]), mass)
    return *(sp.csr_array(X) for X in (M / side**2, K + 0.1 * film, film)), side


def padded(X, form, fixed, size):
    """Rows for the free unknowns, as rows for all."""
    return X if form is clean else np.pad(X, [(fixed, size - fixed - len(X)), (0, 0)])


def heat(form, parametric=False):
    M, K, film, fixed = plate()
    B, C = unit(M.shape[0] - fixed, 20, 150), unit(M.shape[0] - fixed, 33, 90)
    E, K = form(M, K, fixed)
    B, C = (padded(X, form, fixed, E.shape[0]) for X in (B, C))
    system = sm.System(-K, B, C.T, E=E)
    if not parametric:
        return system
    term = sp.csr_array(film[fixed:, fixed:] if form is clean else film)
    term.resize(E.shape)
    return sm.ParametricSystem(system, {"film": sm.Parameter(0, 5, A=-term)})


def bar(form, first_order=False, **options):
    """With Rayleigh damping that is formed from the exported matrices, as users do."""
    M, K, B, C = structures.bar(1, "free")
    fixed, (M, K) = 12, (sp.csr_array(X) for X in (M, K))
    M, K = form(M, K, fixed)
    B, C = (padded(X[fixed:], form, fixed, M.shape[0]) for X in (B, C.T))
    D = None if options else 40 * M + 2e-6 * K
    system = sm.System.second_order(M, D, K, B, C.T, **options)
    return sm.System(system.A, system.B, system.C, E=system.E) if first_order else system


def driven(form):
    """The plate, with the temperature of its near edge as the input."""
    M, K, _, fixed = plate()
    size, edge = M.shape[0], np.ones((fixed, 1))
    C = unit(size, 90).T
    E, A = form(M, K, fixed)
    B = np.zeros((E.shape[0], 1))
    if form is multipliers:
        B[size:], C = A[size, 0] * edge, np.pad(C, [(0, 0), (0, fixed)])
    else:
        B[:fixed] = edge * (PENALTY if form is penalty else 1.0)
    return sm.System(-A, B, C, E=E)
