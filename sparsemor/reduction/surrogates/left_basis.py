"""The left basis of a model with very many outputs (Benner and Schneider, Algorithm 3.2).

With Q the observability Gramian and V the right basis, it is Q E V Σ⁻¹. That product solves a
Sylvester equation with the surrogate's matrices, at one factorisation for each of its poles.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, dense
from sparsemor.pencils.base import Pencil
from sparsemor.pencils.problem import Problem
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Basis


class _Unscaled(Basis):
    """The models stay those that are made with no left basis."""

    @property
    def triangle(self) -> Array:
        return np.eye(self.vectors.shape[1])


def with_left_basis(surrogate: Surrogate, problem: Problem, pencil: Pencil) -> Surrogate:
    """`pencil` is the problem's, less the poles that are kept."""
    model, domain = surrogate.model, problem.domain
    assert model.right is not None
    if not (order := surrogate.valid_order):
        return replace(surrogate, model=replace(model, left=Basis(0 * model.right.array())))
    model = model.leading(order)
    T, U = la.rsf2csf(*la.schur(model.A))
    loads, X = pencil.T.project_left(dense(problem.C.T @ model.C)) @ U, np.zeros((pencil.size, 0))
    for j, pole in enumerate(T.diagonal().tolist()):
        # AᵀX + EᵀX T = −CᵀC̃ U, or AᵀX T − EᵀX in discrete time.
        earlier = (pencil.apply_A if domain.discrete else pencil.apply_E)(
            X @ T[:j, j : j + 1], True
        )
        pole = pole if abs(pole.imag) > 1e-14 * abs(pole) else pole.real or 1e-30
        shift, scale = (-1 / pole, pole) if domain.discrete else (pole, 1.0)
        column = pencil.factor(shift).solve(loads[:, j : j + 1] + earlier, transposed=True)
        X = np.hstack([X, -column / scale])
    left: Array = pencil.T.project_right((X @ U.conj().T).real) / surrogate.hsv[: model.order]
    padded = np.pad(left, [(0, 0), (0, surrogate.model.order - order)])
    return replace(surrogate, model=replace(surrogate.model, left=_Unscaled(padded)))
