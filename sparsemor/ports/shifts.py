"""The real shifts for a model with many ports. All are factored at once, and kept."""

from collections.abc import Iterator

import numpy as np

from sparsemor.pencils.preprocess.penalties import penalised
from sparsemor.ports.dissipative import DissipativePencil
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager

# Tuned on heated boards and RC nets: the most shifts, and the least ratio of two neighbours.
_SHIFTS, _LEAST_RATIO = 7, 2.0


def factors(
    pencil: DissipativePencil, slowest: float, manager: SolverManager
) -> Iterator[tuple[float, Factor]]:
    """Factors of K + pE for shifts that are spread evenly over the poles, as memory allows."""
    E, K, family = pencil.E.diagonal(), pencil.K.diagonal(), MatrixFamily([pencil.K, pencil.E])
    is_dynamic = (E > 0) & ~penalised(pencil.E, pencil.K)  # a support needs no shift
    span = max(2 * (K[is_dynamic] / E[is_dynamic]).max() / slowest, _LEAST_RATIO)
    fitting = manager.free_memory() // 2 // int(24 * family.predicted_fill()[0])
    count = family.held = int(
        np.clip(min(np.log(span) / np.log(_LEAST_RATIO), fitting), 1, _SHIFTS)
    )
    solver = manager.prepare(family, "main")
    solver.use_direct("each factorisation serves many ports")
    for shift in (slowest * span ** ((np.arange(count) + 0.5) / count)).tolist():
        yield shift, solver.factor(shift)
