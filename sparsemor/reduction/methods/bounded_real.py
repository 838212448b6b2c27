"""Bounded-real balanced truncation, which keeps ‖G‖∞ < 1.

See Opdenacker and Jonckheere, "A contraction mapping preserving balanced reduction scheme and its
infinity norm error bounds".
"""

import numpy as np

from sparsemor._util.arrays import Array, semidefinite_factor
from sparsemor.analysis.norms import hinf_norm
from sparsemor.errors import InputError
from sparsemor.reduction.methods.base import Approximations
from sparsemor.reduction.methods.by_riccati import stabilising_solution, truncations
from sparsemor.reduction.options import Options
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System


def bounded_real_truncation(surrogate: Surrogate, options: Options) -> Approximations:
    if surrogate.unstable.order or len(surrogate.direct) > 1 or options.match_dc:
        raise InputError("Method 'bounded-real' needs a stable, proper system, and no match_dc.")
    return truncations(surrogate, options, _factors)


def _factors(model: StandardModel) -> tuple[Array, Array]:
    A, B, C, D = model.A, model.B, model.C, model.D
    if (norm := hinf_norm(System(A, B, C, D))) >= 1:
        raise InputError(
            f"Method 'bounded-real' needs an H∞ norm below 1, but the system has {norm:.6g}. "
            "Use method 'bt', or keep a higher limit by input_weights that are below 1."
        )
    P = stabilising_solution(A.T, C.T, B @ B.T, D @ D.T - np.eye(len(D)), B @ D.T)
    Q = stabilising_solution(A, B, C.T @ C, D.T @ D - np.eye(len(D.T)), C.T @ D)
    return semidefinite_factor(P), semidefinite_factor(Q)
