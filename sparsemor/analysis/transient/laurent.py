"""Consistent states of a descriptor system, from the expansion of its resolvent at infinity.

Beyond the finite poles, (sE − A)⁻¹ = Σ φ_j s^(−j−1), where j runs from minus the index. The state
φ₀f + φ₋₁g₁ + φ₋₂g₂ + … is the coefficient of 1/s in (sE − A)⁻¹(f + g₁/s + g₂/s² + …), which the
trapezoid rule on a circle gives. With f = E x₀ and g_j the input's derivatives times B, it is the
state just after the start. In discrete time, f = A x + B u and the later inputs give the next
state.
"""

from collections.abc import Callable

import numpy as np

from sparsemor._util.arrays import Array, dense
from sparsemor.analysis.given import GivenPencil
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.invertibility import is_regular

#: From f, and the inputs whose products with B are g₁, g₂, … as rows, to the state.
Consistent = Callable[[Array, Array], Array]

# Derived: the rule's error is (fastest pole / radius)^nodes, and rounding grows like a power of the
# radius. Both pairs of that ratio and the nodes give 1e-14; a large model holds fewer factors.
_SMALL_CIRCLE, _LARGE_CIRCLE = (8.0, 16), (60.0, 8)
# Tuned: up to this size the small circle is used, which takes more nodes.
_FEW_STATES = 2000


def has_regular_mass(pencil: GivenPencil) -> bool:
    return not pencil.redundant and is_regular(pencil.manager, pencil.E)


def by_mass(pencil: GivenPencil) -> Consistent:
    """For a regular E, φ₀ is its inverse and the other terms vanish."""
    factor = pencil.manager.prepare(MatrixFamily([pencil.E])).factor()
    return lambda load, inputs: factor.solve(load)


def on_circle(pencil: GivenPencil, fastest: float) -> Consistent:
    """For any E, if no pole is larger than `fastest`."""
    clearance, nodes = _SMALL_CIRCLE if pencil.size <= _FEW_STATES else _LARGE_CIRCLE
    points = clearance * fastest * np.exp(1j * np.pi * (2 * np.arange(nodes // 2) + 1) / nodes)
    factors = [pencil.factor(-point) for point in points]

    def state(load: Array, inputs: Array) -> Array:
        total, count = np.zeros(load.shape), min(len(inputs), nodes - 1)
        for point, factor in zip(points, factors, strict=True):
            series = point ** -np.arange(1, count + 1) @ inputs[:count]
            total -= (point * factor.solve(load + dense(pencil.B @ series[:, None]))).real
        return np.asarray(total / len(points))

    return state
