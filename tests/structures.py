"""Steel structures in SI units. Each function returns M, K, B, C."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery


def supported(M, K, B, C, fixed, support):
    """The support is "clamped", "free", or fixed by "penalty" as Abaqus exports it."""
    if support == "clamped":
        return M[fixed:, fixed:], K[fixed:, fixed:], B[fixed:], C[:, fixed:]
    if support == "penalty":
        K = K + sp.diags_array(1e36 * (np.arange(len(B)) < fixed))
    return M, K, B, C


def beam(elements, support="clamped"):
    """An Euler–Bernoulli beam, 1 m long and 1 cm square, pushed and measured at its tip."""
    h, size = 1 / elements, 2 * elements + 2
    lever = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    gather = sp.eye_array(size, format="csr")[(2 * np.arange(elements)[:, None] + range(4)).ravel()]
    M, K = (
        sp.csr_array(gather.T @ sp.kron(sp.eye_array(elements), element * lever) @ gather)
        for element in (0.785 * h / 420 * mass, 175 / h**3 * stiffness)
    )
    tip = np.eye(size, 1, 2 - size)
    return supported(M, K, tip, tip.T, 2, support)


def bar(cells, support="clamped"):
    parts = gallery.cantilever(cells, free=True).mechanical
    return supported(
        parts.M, parts.K, parts.B.toarray(), parts.Cp.toarray(), 3 * (cells + 1) ** 2, support
    )


def damped(M, K, B, C, alpha=1.0, beta=1e-6, dashpot=0.0, **options):
    extra = sp.diags_array(1.0 * dashpot * (np.arange(len(B)) == len(B) - 2))
    return sm.System.second_order(M, alpha * M + beta * K + extra, K, B, C, **options)
