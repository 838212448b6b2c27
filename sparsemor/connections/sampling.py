"""From continuous to discrete time."""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, dense
from sparsemor._util.scalars import one_of, positive_number
from sparsemor.analysis.decomposition import standard_form
from sparsemor.connections.network import checked_part
from sparsemor.equations.schur import DENSE_LIMIT
from sparsemor.errors import InputError, warn
from sparsemor.pencils.wrappers.user_coordinates import detect
from sparsemor.system import System, require_explicit_damping

#: The θ of each rule E(x⁺ − x) = dt·(θ f⁺ + (1 − θ) f).
_RULES = {"tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0, "euler": 0.0}
_DENSE = 2000  # tuned to a few seconds: the states up to which the input is held by default


def sampled(system: Any, dt: float, method: str | None) -> System:
    system, dt = checked_part(system), positive_number("dt", dt)
    if system.dt is not None:
        raise InputError(f"The system is in discrete time already, with dt = {system.dt:g}.")
    require_explicit_damping(system)
    if method is None and system.n > _DENSE:
        warn(
            "Holding the input would make so large a system dense, so method 'tustin' was used. "
            "For method 'zoh', reduce the system first."
        )
        method = "tustin"
    if one_of("method", method or "zoh", ("zoh", *_RULES)) != "zoh":
        return _by_rule(system, dt, _RULES[str(method)])
    A, B, C, D = _with_unit_mass(system)
    units = np.abs(B).max(axis=0, initial=0) * dt + 1e-300
    generator = np.pad(dt * np.hstack([A, B / units]), [(0, system.m), (0, 0)])
    A, B = np.hsplit(la.expm(generator)[: len(A)], [len(A)])
    return System(A, B * units, C, D, dt=dt, **system.names)


def _with_unit_mass(system: System) -> tuple[Array, Array, Array, Array]:
    """In the same states, unless E is singular. They are then those of the finite part."""
    if system.n > DENSE_LIMIT or (system.n and not system.is_complex and detect(system).index):
        return standard_form(system)
    E, A, B, C = (dense(getattr(system, name)) for name in "EABC")
    try:
        return np.linalg.solve(E, A), np.linalg.solve(E, B), C, system.D
    except np.linalg.LinAlgError:
        return standard_form(system)


def _by_rule(system: System, dt: float, theta: float) -> System:
    """Further states copy the inputs, whose next values the rule needs.

    Algebraic equations hold at each step, and a multiplier stands for its mean over a step. The
    rule would otherwise turn their infinite poles into poles at z = 1 − 1/θ.
    """
    E, A, B, C = (sp.csr_array(getattr(system, name)) for name in "EABC")
    is_dynamic, m = np.diff(E.indptr) > 0, system.m * bool(theta)
    is_state = (abs(E).sum(axis=0) + abs(C).sum(axis=0) + abs(A[~is_dynamic]).sum(axis=0)) > 0
    implicit = sp.diags_array(theta * dt * is_dynamic)
    next_A, next_B = implicit @ A @ sp.diags_array(1.0 * is_state), implicit @ B
    matrices = [
        sp.block_diag([E + dt * A - next_A, -sp.eye_array(m)]),
        sp.vstack([dt * B - next_B, sp.eye_array(m, system.m)]),
        sp.hstack([C, sp.csr_array((system.p, m))]),
        system.D,
        sp.vstack([sp.hstack([E - next_A, -next_B[:, :m]]), sp.csr_array((m, system.n + m))]),
    ]
    A, B, C, D, E = matrices if sp.issparse(system.A) else map(dense, matrices)
    return System(A, B, C, D, E, dt, **system.names)
