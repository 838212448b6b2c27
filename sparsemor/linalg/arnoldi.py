"""The Arnoldi iteration, with classical Gram–Schmidt orthogonalisation applied twice."""

from collections.abc import Callable

import numpy as np

from sparsemor._util.arrays import Array, frobenius


def arnoldi(
    operator: Callable[[Array], Array], start: Array, steps: int, breakdown: float
) -> tuple[Array, Array]:
    """An orthonormal V with k columns, and the (k + 1)×k Hessenberg matrix H of the operator on it.

    The operator maps one column to one column. The iteration ends early when orthogonalisation
    leaves no more than the fraction `breakdown` of a vector, or when a vector is not finite.
    """
    v = start[:, 0]
    V = np.zeros((len(v), steps), dtype=v.dtype, order="F")
    H, k = np.zeros((steps + 1, steps), dtype=v.dtype), 0
    while k < steps and 0 < (length := frobenius(v)) < np.inf:
        V[:, k], k = v / length, k + 1
        v = operator(V[:, k - 1 : k])[:, 0]
        for _ in range(2):
            overlap = (v.conj() @ V[:, :k]).conj()
            v, H[:k, k - 1] = v - V[:, :k] @ overlap, H[:k, k - 1] + overlap
        H[k, k - 1] = frobenius(v)
        if abs(H[k, k - 1]) <= breakdown * frobenius(H[:, k - 1]):
            break
    return V[:, :k], H[: k + 1, :k]
