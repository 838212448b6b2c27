"""What the small stage needs of a projection on a band."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.interpolation.band_balancing import BandBalancing
from sparsemor.interpolation.projection import BandProjection
from sparsemor.statespace.model import Basis, Model


@dataclass(frozen=True)
class Interpolant:
    """A state of the system has the coordinates (x, sx, …) in the basis, with so many `powers`."""

    projection: BandProjection
    powers: int

    @cached_property
    def balancing(self) -> BandBalancing:
        projection = self.projection
        return BandBalancing.of(projection.rest, projection.points, projection.domain)

    @cached_property
    def kept(self) -> Model:
        """The unstable poles, with E = I. Their states ξ give x, and s acts on them as A does."""
        model = self.projection.kept.standard_form()
        blocks = [self.projection.kept.right[: len(self.projection.small.B)]]
        while len(blocks) < self.powers:
            blocks.append(blocks[-1] @ model.A)
        return replace(model, right=Basis(np.vstack(blocks)))

    def states(self, points: Array) -> Array:
        """The coordinates at each point, less what the right basis of `kept` accounts for."""
        rest, size, s = self.projection.rest, len(self.projection.small.B), points[:, None, None]
        assert self.kept.right is not None
        direct = np.vsplit(self.kept.right.vectors @ self.kept.B, self.powers)
        blocks = [rest.right[:size] @ rest.states(points)]
        for term in direct[:-1]:  # s ξ = A ξ + B u
            blocks.append(s * blocks[-1] + term)
        return np.hstack(blocks)
