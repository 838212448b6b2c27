"""What the small stage needs of a projection on a band."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsemor._util.arrays import Array
from sparsemor.bounds.budget import Budget, Simplification
from sparsemor.bounds.reference import Reference
from sparsemor.bounds.samples import Sample
from sparsemor.errors import counted
from sparsemor.interpolation.band_balancing import BandBalancing
from sparsemor.interpolation.projection import SplitOnBand
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.statespace.model import Basis, Model

# Tuned: `rtol` refers to the largest band-limited Hankel value, but to no less than this fraction
# of the peak. A nearly constant response has a far smaller Hankel value.
_LEAST_SCALE = 0.125
# Tuned: a channel below this fraction of the largest is taken for rounding error.
_NOISE = 1e-13


@dataclass(frozen=True)
class Interpolant:
    """A state of the system has the coordinates (x, sx, …) in the basis, with so many `powers`."""

    projection: SplitOnBand
    powers: int

    @cached_property
    def balancing(self) -> BandBalancing:
        projection = self.projection
        return BandBalancing.of(projection.rest, projection.points, projection.domain)

    @cached_property
    def kept(self) -> Model:
        """The unstable poles, with E = I. Their states ξ give x, and s acts on them as A does."""
        model = self.projection.kept.standard_form()
        blocks = [self.projection.kept.right[: self.projection.size]]
        while len(blocks) < self.powers:
            blocks.append(blocks[-1] @ model.A)
        return replace(model, right=Basis(np.vstack(blocks)))

    @property
    def scale(self) -> float:
        """What `rtol` refers to."""
        peak = self.projection.peak
        return float(np.clip(self.balancing.values.max(initial=0), _LEAST_SCALE * peak, peak))

    def surrogate(
        self, budget: Budget, is_proved: bool, samples: list[Sample], report: dict[str, Any]
    ) -> Surrogate:
        projection, rest = self.projection, self.projection.rest
        dropped = counted(projection.dropped, "uncontrollable or unobservable pole") + " left out"
        return Surrogate(
            rest.descriptor_form(), self.balancing.values, budget, is_proved, projection.domain,
            self.kept, samples, report, findings=self, scale=self.scale,
            reference=Reference(rest.responses, rest.poles, projection.domain, rest.B.size),
            noise=np.full((len(rest.C), rest.B.shape[1]), _NOISE * projection.peak),
            simplifications=(Simplification(dropped),) if projection.dropped else (),
        )  # fmt: skip

    def states(self, points: Array) -> Array:
        """The coordinates at each point, less what the right basis of `kept` accounts for."""
        rest, size, s = self.projection.rest, self.projection.size, points[:, None, None]
        assert self.kept.right is not None
        direct = np.vsplit(self.kept.right.vectors @ self.kept.B, self.powers)
        blocks = [rest.right[:size] @ rest.states(points)]
        for term in direct[:-1]:  # s ξ = A ξ + B u
            blocks.append(s * blocks[-1] + term)
        return np.hstack(blocks)
