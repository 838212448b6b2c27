"""A small rational function that stands for the large one, and a model's distance from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsemor.arrays import Array, largest_singular_values
from sparsemor.domain import Domain
from sparsemor.equations.supremum import supremum
from sparsemor.reduction.model import Model

_SHARP = 5e-3  # a distance above the level is bounded to within this share
_BATCH = 2**21  # entries that are held at a time


@dataclass(frozen=True)
class Reference:
    """`values` gives it at points of the stability boundary, with `width` entries of work for each.

    Very many outputs are held in fewer coordinates. `outputs` then takes a model's right basis to
    its C in those coordinates.
    """

    values: Callable[[Array], Array]
    poles: Array
    domain: Domain
    width: int
    outputs: Array | None = None

    @classmethod
    def of(cls, model: Model, domain: Domain) -> "Reference":
        return cls(model.responses, model.poles(), domain, model.order**2)

    def distance(self, model: Model, level: float) -> float:
        """A bound on the H∞ norm of the difference, which is sharp unless it is below `level`."""
        if self.outputs is not None:
            assert model.right is not None
            mixture = model.right.coefficients
            C = self.outputs if mixture is None else self.outputs @ mixture
            model = Model(model.E, model.A, model.B, C)

        def norms(points: Array) -> Array:
            parts = np.array_split(
                points, 1 + len(points) * (self.width + model.order**2) // _BATCH
            )
            gaps = (self.values(part) - model.responses(part) for part in parts if part.size)
            return np.concatenate(list(map(largest_singular_values, gaps)))

        poles = np.append(self.poles, model.poles())
        return supremum(norms, poles, self.domain, level, _SHARP).bound
