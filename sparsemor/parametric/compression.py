"""From the basis of the search to a smaller one, by proper orthogonal decomposition.

The residual bound overstates the error, so the search needs more vectors than the model does. The
distance between two small models is known exactly, and so their number can be cut sharply.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor.affine import AffineModel
from sparsemor.errors import UnstableError, warn
from sparsemor.parametric.member import Member
from sparsemor.parametric.projection import Projection
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.search import tolerance_at
from sparsemor.reduction.options import Target

_HELD_OUT, _SEED = 24, 2**30  # tuned on the chip package; the seed is none that the search uses


@dataclass(frozen=True)
class _Sample:
    """The whole projection at one value."""

    values: Array
    points: Array
    responses: Array
    tolerance: float
    remainder: float
    must_be_stable: bool


class Compression:
    def __init__(
        self, projection: Projection, values: Array, ranges: Ranges, target: Target
    ) -> None:
        self._projection, self._middle, self._target = projection, ranges.middle, target
        self._samples: list[_Sample] = []
        model = projection.model
        energy = model.T.at(self._middle, projection.coercivity.shift)
        self._groups = model.mass_groups(ranges.may_vanish)
        self._energy = (energy + energy.T) / 2 * (self._groups == self._groups[:, None])
        if la.eigvalsh(self._energy)[0] <= 0:
            self._energy = np.eye(model.size)
        snapshots = np.zeros(self._energy.shape)
        for row in values:
            snapshots += self._snapshots(*self._sample(row))
        self._directions = self._principal(snapshots)
        # These have no part in the directions, and so show how well those serve other values.
        for row in np.vstack([ranges.edges(_HELD_OUT, _SEED), ranges.random(_HELD_OUT, _SEED)]):
            self._sample(row)
        self.values_tried = len(self._samples)

    def _sample(self, values: Array) -> tuple[Member, Array]:
        """Records the response of the whole projection at these values, for later comparison."""
        projection, member = self._projection, self._projection.member(values)
        points = member.points(projection.domain)
        may_be_unstable = projection.domain.band or projection.is_truly_unstable(member)
        self._samples.append(
            _Sample(
                values, points, member.responses(points),
                tolerance_at(member, points, self._target),
                float(projection.remainders(member, points).max()),
                member.is_stable or not may_be_unstable,
            )
        )  # fmt: skip
        return member, points

    def _snapshots(self, member: Member, points: Array) -> Array:
        """The sum of x xᴴ over the points and both sides, each side scaled to a peak of one."""
        total = np.zeros(self._energy.shape)
        for states_at in [member.states, member.dual_states][: 2 - member.model.is_collocated]:
            X = states_at(points).reshape(len(total), -1)
            X = np.hstack([X.real, X.imag])
            total += X @ X.T / (np.einsum("ij,ij->j", X, self._energy @ X).max() or 1.0)
        return total

    def _principal(self, snapshots: Array) -> Array:
        """The directions by falling weight. Each lies within one group of unknowns."""
        is_dynamic = self._projection.model.is_dynamic
        directions, weights = np.zeros(snapshots.shape), np.zeros(len(snapshots))
        for rows in (self._groups == label for label in np.unique(self._groups)):
            R = la.cholesky(self._energy[block := np.ix_(rows, rows)])
            weights[rows], vectors = la.eigh(R @ snapshots[block] @ R.T)
            directions[block] = la.solve_triangular(R, vectors)
        # Every model has a dynamic state, and one that is so at all values if it can.
        weights[np.flatnonzero(self._groups < 0 if self._groups.min() < 0 else is_dynamic)[-1]] = (
            np.inf
        )
        return directions[:, np.argsort(-weights)]

    def basis(self, count: int) -> Array:
        """The leading directions: the dynamic ones as modes of the middle value, then the rest."""
        model, V = self._projection.model, self._directions[:, :count]
        is_dynamic = V[self._groups < 0].any(axis=0)
        modes = V[:, is_dynamic]
        mass = modes.T @ model.T.coefficients(self._middle)[-1] @ modes
        with suppress(la.LinAlgError):
            masses, turn = la.eigh((mass + mass.T) / 2)
            if masses.size and masses[0] > 0:
                modes = (modes @ turn / np.sqrt(masses))[:, ::-1]
        return np.hstack([modes, V[:, ~is_dynamic]])

    def _fraction(self, model: AffineModel, sample: _Sample) -> float:
        """The truncation error over the tolerance; infinite for a model that is not stable."""
        try:
            member = Member(model, sample.values, self._projection.coercivity.shift)
        except np.linalg.LinAlgError:
            return np.inf
        if sample.must_be_stable and not member.is_stable:
            return np.inf
        errors = largest_singular_values(member.responses(sample.points) - sample.responses)
        return float(errors.max()) / sample.tolerance

    def _suffices(self, count: int, level: float) -> bool:
        model = self._projection.model.projected(self.basis(count))
        for place, sample in enumerate(self._samples):
            if not self._fraction(model, sample) <= level:
                self._samples.insert(0, self._samples.pop(place))  # it is likely to fail again
                return False
        return True

    def count(self, level: float) -> int:
        """How many directions the order needs, or an error below this fraction of the tolerance."""
        model, order = self._projection.model, self._target.order
        low, high = 0, model.size
        if order is not None:
            dynamic = np.cumsum(self._directions[model.is_dynamic].any(axis=0)) * model.T.degree
            high = max(int(np.count_nonzero(dynamic <= order)), 1)
            if dynamic[high - 1] != order:
                warn(f"No projection has order {order}; the model has order {dynamic[high - 1]}.")
        while order is None and high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._suffices(middle, level) else (middle, high)
        if (order is not None or high == model.size) and not self._suffices(high, 1e300):
            raise UnstableError(
                "The reduced model is unstable at some values. If the system is unstable there, or "
                "is far from dissipative, give a band or narrower ranges."
            )
        return high

    def unserved(self, level: float) -> list[Array]:
        """The values at which the remainder is above this fraction of the tolerance."""
        return [s.values for s in self._samples if s.remainder > level * s.tolerance]

    def worst_values(self, model: AffineModel) -> Array:
        """The values of the search, by the falling ratio of sampled bound to tolerance."""
        ranked = sorted(
            self._samples, key=lambda s: -self._fraction(model, s) - s.remainder / s.tolerance
        )
        return np.array([sample.values for sample in ranked])
