"""Balanced stochastic truncation, which aims at a small relative error G⁻¹(G − G_r).

See Desai and Pal, "A transformation approach to stochastic model reduction", and Green, "Balanced
stochastic realizations". It balances the controllability Gramian of G with the observability
Gramian of the spectral factor of G Gᴴ.
"""

from functools import partial

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, semidefinite_factor
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.by_riccati import stabilising_solution, truncations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.standard import StandardModel

# Tuned on filters: the spectral factor needs a D of full row rank. Otherwise it is that of
# G Gᴴ + ε²I, with ε as this fraction of σ1, and the error is relative only where G is above ε.
_FLOOR = 1e-3


def stochastic_truncation(surrogate: Surrogate, options: Options) -> Approximations:
    return truncations(surrogate, options, partial(_factors, _FLOOR * surrogate.largest))


def _factors(floor: float, model: StandardModel) -> tuple[Array, Array]:
    R, power = model.gramian_factors()[0], model.D @ model.D.T
    if la.eigvalsh(power)[0] < (_FLOOR * floor) ** 2:
        power = power + floor**2 * np.eye(len(power))
    gain = model.B @ model.D.T + R @ (model.C @ R).T
    Q = stabilising_solution(model.A, gain, 0 * model.A, -power, -model.C.T)
    return R, semidefinite_factor(Q)
