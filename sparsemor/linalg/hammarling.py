"""Hammarling's method on a generalised Schur form, through SLICOT."""

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, qr_triangle, random_block
from sparsemor._util.domain import Domain
from sparsemor.errors import NumericalError

# Tuned: a factor with a larger relative residual is refused.
_BACKWARD_ERROR = 1e-11


def standard_factor(A: Array, C: Array, domain: Domain) -> Array:
    """L with L Lᵀ the observability Gramian of a small stable system with E = I."""
    S, U = la.schur(A) if A.size else (A, A)
    return np.asarray(U @ hammarling(S, np.eye(len(S)), C @ U, domain).T)


def hammarling(S: Array, T: Array, C: Array, domain: Domain) -> Array:
    """Triangular U with Sᵀ X T + Tᵀ X S = −CᵀC, or Sᵀ X S − Tᵀ X T = −CᵀC, for X = UᵀU.

    The work is done on the complex triangular form. SLICOT's real routines lose most of their
    digits on a 2×2 block whose poles are nearly real, and a double pole often leaves such a block.
    """
    import ctrlsys

    size = len(S)
    if not size or not C.any():
        return np.zeros((size, size))
    # SLICOT's thresholds are absolute.
    unit_T, unit_C = np.abs(T).max(), np.abs(C).max()
    unit_S = unit_T if domain.discrete else np.abs(S).max()
    S, T, C = S / unit_S, T / unit_T, C / unit_C
    A, E, rhs, rotations = _triangular(S, T, C)
    U, scale, status = (ctrlsys.sg03bs if domain.discrete else ctrlsys.sg03bt)("N", A, E, rhs)
    if status or not scale > 0:
        raise NumericalError(f"The dense Lyapunov solver failed with SLICOT status {status}.")
    U = np.triu(U) / scale
    for rows, Q in rotations:
        U[:, rows] = U[:, rows] @ Q.conj().T
    U = qr_triangle(np.vstack([U.real, U.imag])) if U.imag.any() else U.real
    _check(S, T, C, U, domain)
    return np.asarray(U * (unit_C / np.sqrt(unit_S * unit_T)))


def _triangular(
    S: Array, T: Array, C: Array
) -> tuple[Array, Array, Array, list[tuple[slice, Array]]]:
    """Qᴴ(S, T)Z and the triangle of C Z, the last two with no negative diagonal; Q's blocks."""
    A, E, C = (np.array(M, dtype=complex, order="F") for M in (S, T, C))
    rotations = []
    for k in np.flatnonzero(S.diagonal(-1)):
        pair = slice(k, k + 2)
        _, _, Q, Z = la.qz(A[pair, pair], E[pair, pair], output="complex")
        for M in (A, E):
            M[pair] = Q.conj().T @ M[pair]
        for M in (A, E, C):
            M[:, pair] = M[:, pair] @ Z
        A[k + 1, k] = E[k + 1, k] = 0
        rotations.append((pair, Q))
    phases = np.exp(-1j * np.angle(E.diagonal())) if rotations else np.sign(E.diagonal().real)
    for M in (A, E, C):
        M *= phases
    rhs = np.zeros(A.shape, dtype=complex, order="F")
    rhs[: min(len(A), len(C))] = qr_triangle(C)
    rhs *= np.where(rhs.diagonal().real < 0, -1, 1)[:, None]
    return A, E, rhs, rotations


def _check(S: Array, T: Array, C: Array, U: Array, domain: Domain) -> None:
    """A proved bound rests on this solution, so its residual is probed."""
    x = random_block(len(S), 2)
    XS, XT = (U.T @ (U @ (M @ x)) for M in (S, T))
    residual = C.T @ (C @ x) + (S.T @ XS - T.T @ XT if domain.discrete else S.T @ XT + T.T @ XS)
    scale = (frobenius(U) * max(frobenius(S), frobenius(T))) ** 2 + frobenius(C) ** 2
    if not frobenius(residual) <= _BACKWARD_ERROR * scale:
        raise NumericalError("The dense Lyapunov solver returned an inaccurate Gramian.")
