"""Degrees of freedom that a penalty on the diagonal holds fixed, such as Abaqus's 1e36."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, Sparse, dense
from sparsemor.errors import counted
from sparsemor.pencils.preprocess.elimination import Elimination, Residual
from sparsemor.pencils.preprocess.penalties import THROUGH, penalised
from sparsemor.system import SecondOrder, System


def supports(M: Sparse, K: Sparse, B: Matrix, C: Matrix) -> Array:
    """A mask of them. None is taken out if a terminal acts through its penalty."""
    constrained, stiffness = penalised(M, K), np.abs(K.diagonal())
    for terminals in (B, C.T) if constrained.any() else ():
        sizes = dense(abs(terminals).max(axis=1)).ravel() / np.sqrt(stiffness + 1e-300)
        if sizes[constrained].max(initial=0) > THROUGH * sizes[~constrained].max(initial=0):
            return np.zeros_like(constrained)
    return constrained


def support_elimination(parts: SecondOrder, constrained: Array) -> Elimination:
    """The effect of fixing these degrees of freedom, in terms of the displacements."""
    matrices = parts.K, parts.D, parts.M
    B, Cp, Cv = (sp.csr_array(X)[constrained] for X in (parts.B, parts.Cp.T, parts.Cv.T))
    return Elimination(
        f"{counted(len(constrained), 'support')} with a penalty taken as rigid",
        Residual((B,), tuple(-sp.csr_array(X)[constrained] for X in matrices)),
        Residual((Cp, Cv), tuple(-sp.csr_array(X[:, constrained].T) for X in matrices)),
        np.abs(np.column_stack([X.diagonal()[constrained] for X in matrices])),
    )


def first_order_support_elimination(system: System, constrained: Array) -> Elimination:
    """The elimination of the supports, in the states (q, q′, λ) of the first-order form."""
    assert system.mechanical is not None
    by_displacements = support_elimination(system.mechanical, constrained)
    E, A, moving = (
        sp.csr_array(system.E),
        sp.csr_array(system.A),
        constrained + system.mechanical.M.shape[0],
    )
    columns = A[:, constrained], A[:, moving] - E[:, constrained], -E[:, moving]
    return replace(
        by_displacements,
        primal=replace(by_displacements.primal, couplings=(A[moving], -E[moving])),
        dual=replace(by_displacements.dual, couplings=tuple(sp.csr_array(X.T) for X in columns)),
    )
