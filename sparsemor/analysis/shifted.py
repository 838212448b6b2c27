"""A system with all its poles moved, which is how a time horizon enters the frequency domain."""

from dataclasses import replace

import numpy as np

from sparsemor.system import SecondOrder, System, require_explicit_damping


def shifted(system: System, rate: float) -> System:
    """The system from e^(−rate·t)·u to e^(−rate·t)·y, whose transfer function is G(s + rate)."""
    require_explicit_damping(system)
    if system.mechanical is not None:
        return shifted_structure(system.mechanical, rate).system(**system.names)
    E, A, B = system.E, system.A, system.B
    if system.dt is None:
        A = A - rate * E
    else:
        A, B = (np.exp(-rate * system.dt) * X for X in (A, B))
    return System(A, B, system.C, system.D, E, system.dt, **system.names)


def shifted_structure(parts: SecondOrder, rate: float) -> SecondOrder:
    M, D, K, Cp, Cv, Ca = parts.M, parts.D, parts.K, parts.Cp, parts.Cv, parts.Ca
    Cp, D, K = Cp + rate * Cv, D + 2 * rate * M, K + rate * D + rate**2 * M
    if Ca is not None:
        Cp, Cv = Cp + rate**2 * Ca, Cv + 2 * rate * Ca
    return replace(parts, D=D, K=K, Cp=Cp, Cv=Cv, damping_ratio=None, _law=None)
