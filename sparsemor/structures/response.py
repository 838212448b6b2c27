"""The response of a structure whose damping is a ratio, and has no sparse matrix."""

import numpy as np

from sparsemor.arrays import Array
from sparsemor.domain import Domain
from sparsemor.errors import InputError
from sparsemor.solvers.manager import SolverManager
from sparsemor.structures.lanczos import Lanczos, damping_of
from sparsemor.structures.recognition import recognise
from sparsemor.system import System

_ACCURACY = 1e-8  # of the highest peak
_MOST_VECTORS = 1500


class ModalResponse:
    """From a Lanczos projection of its own, which grows until the point in hand is settled."""

    def __init__(self, system: System, manager: SolverManager) -> None:
        if (structure := recognise(system)) is None:
            raise InputError("A damping ratio needs symmetric, semidefinite M and K.")
        self._lanczos = Lanczos(structure, damping_of(structure), Domain(), manager)
        self._D = system.D + self._lanczos.basis.feedthrough

    def __call__(self, point: complex) -> tuple[Array, float]:
        """The value, and an estimate of its error."""
        lanczos, s = self._lanczos, np.array([point])
        lanczos.domain = Domain(None, (0.0, 1.1 * abs(point) + 1e-300))
        if lanczos.basis.spare and lanczos.remainder.bounds(s)[0] > _ACCURACY * lanczos.peak():
            for _ in lanczos.converge(_ACCURACY, relative=True):
                if len(lanczos.model.mass) > _MOST_VECTORS:
                    break
        error = lanczos.remainder.bounds(s)[0] if lanczos.basis.spare else 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._D + lanczos.model.responses(s)[0], float(error)
