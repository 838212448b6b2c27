"""A small rational function that stands for the large one, and a model's distance from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array, largest_singular_values, qr_triangle
from sparsemor._util.domain import Domain
from sparsemor._util.validation import FEW_TERMINALS
from sparsemor.linalg.supremum import Boundary, supremum
from sparsemor.statespace.model import Model

_SHARP = 5e-3  # tuned: a distance above the level is bounded to within this fraction
_BATCH = 2**21  # entries that are held at a time (tuned)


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
    def of(cls, model: Model, domain: Domain, order: int | None = None) -> "Reference":
        """From a model, or from its leading states."""
        outputs = None
        if (
            len(model.C) > max(model.order, FEW_TERMINALS)
            and model.right
            and model.right.coefficients is None
        ):
            outputs = qr_triangle(model.C)
            model = replace(model, C=outputs)
        model = model if order is None else model.leading(order)
        return cls(model.quick_responses, model.poles(), domain, model.B.size, outputs)

    def at(self, points: Array) -> Array:
        parts = np.array_split(points, 1 + len(points) * self.width // _BATCH)
        return np.concatenate([self.values(part) for part in parts if part.size])

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Points between which no peak of this function hides, and its values."""
        spacing = 3.0 * (1 + bool(self.domain.band))
        points = Boundary(self.poles, self.domain).resolving_points(spacing, 60)
        return points, self.at(points)

    def _comparable(self, model: Model) -> Model:
        if self.outputs is None:
            return model
        assert model.right is not None
        mixture = model.right.coefficients
        C = self.outputs if mixture is None else self.outputs @ mixture
        D = self.outputs @ model.static.coefficients if model.static else 0.0
        return Model(model.E, model.A, model.B, C, D=D)

    def sampled_distance(self, model: Model) -> float:
        """A quick lower estimate of `distance`."""
        points, values = self.table
        return float(
            largest_singular_values(values - self._comparable(model).rough_responses(points)).max()
        )

    def distance(self, model: Model, level: float) -> float:
        """A bound on the largest norm of the difference, which is sharp unless below `level`."""
        unseen, model = model.correction * (self.outputs is not None), self._comparable(model)

        def norms(points: Array) -> Array:
            return largest_singular_values(self.at(points) - model.quick_responses(points))

        poles = np.append(self.poles, model.poles())
        return supremum(norms, poles, self.domain, level - unseen, _SHARP).bound + unseen
