"""A descriptor realisation of a matrix of fractions of polynomials."""

from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.validation import real_matrix
from sparsemor.errors import InputError
from sparsemor.system import System


def from_fractions(numerators: Any, denominators: Any, dt: float) -> System:
    """Both arguments hold, for each output and input, coefficients from the highest power down.

    The entries of one input share a companion form if they share their denominator, and share a
    nilpotent block for what grows. The result need not be minimal.
    """
    p, m = len(numerators), len(numerators[0])
    D = np.zeros((p, m))
    blocks = [(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)))]
    for j in range(m):
        remainders: dict[tuple[float, ...], Array] = {}
        quotients = np.zeros((p, 1 + max(np.size(numerators[i][j]) for i in range(p))))
        for i in range(p):
            denominator, quotient, remainder = _divided(numerators[i][j], denominators[i][j])
            quotients[i, : len(quotient)] = quotient[::-1]
            if remainder.any():
                remainders.setdefault(denominator, np.zeros((p, len(remainder))))[i] = remainder
        for denominator, C in remainders.items():
            A = np.eye(C.shape[1], k=-1)
            A[0] = np.negative(denominator[1:])
            blocks.append((np.eye(len(A)), A, np.outer(np.eye(len(A))[0], np.eye(m)[j]), C))
        D[:, j], quotients[:, 0] = quotients[:, 0], 0
        if size := np.flatnonzero(quotients.any(axis=0)).max(initial=-1) + 1:
            B = -np.outer(np.eye(size)[0], np.eye(m)[j])  # state k is derivative k of the input
            blocks.append((np.eye(size, k=-1), np.eye(size), B, quotients[:, :size]))
    Es, As, Bs, Cs = zip(*blocks, strict=True)
    return System(la.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D, la.block_diag(*Es), dt)


def _divided(numerator: Any, denominator: Any) -> tuple[tuple[float, ...], Array, Array]:
    """The monic denominator, the quotient and the remainder. `polydiv` drops small terms."""
    top, bottom = (
        np.trim_zeros(real_matrix(name, np.atleast_1d(value)), "f")
        for name, value in (("A numerator", numerator), ("A denominator", denominator))
    )
    if not bottom.size:
        raise InputError("A denominator of the transfer function is zero.")
    degree = len(bottom) - 1
    top, bottom = np.pad(top, (max(degree - len(top), 0), 0)) / bottom[0], bottom / bottom[0]
    count = len(top) - degree
    for k in range(count):
        top[k + 1 : k + 1 + degree] -= top[k] * bottom[1:]
    return tuple(bottom), top[:count], top[count:]
