"""The energy of a model whose static unknowns follow the others, as in Biot's equations.

With the displacements u and the pressures p,

    0 = −K u + Gᵀp + b₁,       G u' + S p' = −L p + b₂.

Eliminating u leaves the mass S + G K⁻¹Gᵀ, which is symmetric and semidefinite, and the dissipation
matrix L. So the bound of `energy` holds for p. The pressure part of −A⁻¹w is L⁻¹ times the
condensed residual. So is that of −A⁻ᵀw, in which the elastic solve carries an output over to p.

In one-way coupling, as in thermal expansion, the term G u' is absent. Then K need only be regular.
"""

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Sparse, as_index
from sparsemor.bounds.dissipativity.energy import (
    MIRRORED,
    Energy,
    NoProof,
    relative_asymmetry,
    symmetric_part,
)
from sparsemor.pencils.preprocess.symmetrisation import symmetrising_rows
from sparsemor.pencils.problem import Problem
from sparsemor.solvers import definite


def condensed_energy(problem: Problem, E: Sparse, A: Sparse) -> Energy:
    is_dynamic = np.diff(E.indptr) > 0
    p, u = np.flatnonzero(is_dynamic), np.flatnonzero(~is_dynamic)
    if not (p.size and u.size and problem.pencil.index == 1) or A[p][:, u].nnz:
        raise NoProof("its static unknowns act on the others")
    is_coupled = bool(E[:, u].nnz)
    rows_p, rows_u = (sp.diags_array(1.0 * mask) for mask in (is_dynamic, ~is_dynamic))
    # With the static rows of A in place of those of E, the model is symmetric.
    joined = sp.csr_array(E + rows_u @ (A if is_coupled else rows_u))
    flow = sp.csr_array(rows_p @ A)
    signs = np.sign(-A.diagonal())
    sizes = problem.coordinates.congruence(A.shape[0])
    if not is_coupled:
        flow = sp.csr_array(flow + rows_u)
    for scales in (sizes, None):
        scales = np.abs(symmetrising_rows(joined, flow) if scales is None else scales) * signs
        if (defect := _asymmetry(scales, joined, flow)) <= MIRRORED:
            break
    else:
        raise NoProof("its coupling is not symmetric in any scaling that was tried")
    scaled = sp.diags_array(scales)
    mass, L = sp.csr_array(scaled @ E), symmetric_part(-(scaled @ A)[p][:, p])
    blocks = [L, symmetric_part(-(scaled @ A)[u][:, u])] if is_coupled else [L]
    manager = problem.manager
    if not definite.is_semidefinite(manager, symmetric_part(mass[p][:, p])):
        raise NoProof("E was not shown to be semidefinite")
    if not all(definite.is_definite(manager, block) for block in blocks):
        raise NoProof("the symmetric part of A is not definite")
    return Energy(scales, as_index(p), L, True, defect, mass, np.inf, has_modified_norm=True)


def _asymmetry(scales: Array, *matrices: Sparse) -> float:
    if not (np.isfinite(scales) & (scales != 0)).all():
        return np.inf
    scaled = [sp.csr_array(sp.diags_array(scales) @ matrix) for matrix in matrices]
    return max(map(relative_asymmetry, scaled))
