"""The projection on both rational Krylov bases, and its balanced form, from small matrices."""

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor.equations.rational_krylov.iteration import KrylovIteration
from sparsemor.linalg.balancing import Balancing
from sparsemor.statespace.model import Basis, Model
from sparsemor.statespace.standard import StandardModel


def two_sided(krylov: KrylovIteration, hankel: Array, C: Array) -> tuple[Model, Array]:
    """(YᵀE Z, YᵀA Z, YᵀB, C Z), where the first is `hankel`; and Yᵀ times the residual of B."""
    right, left = krylov.sides
    basis = right.basis
    crossed = left.V.inner(basis.W)
    A, B = hankel @ basis.S + crossed @ basis.L.T, (hankel @ basis.b + crossed) @ right.mixture
    V = right.V.view()
    bases = Basis(V if left.V is right.V else left.V.view()), Basis(V)
    return Model(hankel, A, B, right.V.inner(C.T).T, *bases), crossed


def balanced_projection(
    model: Model, factors: tuple[Array, Array], order: int
) -> tuple[Model, Array]:
    """Balanced by each side's own Gramian factor, and then by the Gramians of that result.

    The two-sided projection is right to second order, and so then are its own Hankel values.
    """
    model, first = model.balanced(*factors, order)
    model = model.stable_leading(model.order, Domain())
    R, L = StandardModel.of(model).gramian_factors()
    balancing = Balancing.of(L.T @ R)
    W, T = balancing.bases(L, R)
    hsv = np.sort(np.append(balancing.values, first[model.order :]))[::-1]
    return model.projected(np.linalg.solve(model.E.T, W), T), hsv
