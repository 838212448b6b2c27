"""The projection at many points, by a dense solve at each, with its residuals and its estimate.

The error is exactly qᵀT⁻¹r, and so at most w‖q‖‖r‖, where w is the norm of T⁻¹ between the norms
of P⁻¹ and P. The estimate takes the largest w that the projection itself has on the band, times a
safety factor. It thus assumes that no hidden resonance is far sharper than those that were found.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, largest_singular_values, random_block, real_times
from sparsemor.affine import Affine
from sparsemor.parametric.member import column_sums
from sparsemor.parametric.on_band.coefficients import extended
from sparsemor.parametric.projection import Projection

_BATCH = 2**20  # matrix entries that are held at a time (tuned)
# Derived: three Gaussian vectors underestimate a norm tenfold with a probability of 1e-3.
_PROBES = 3


class Sweep:
    """`theta` has a row of coefficients for each point. States are a stack, one for each point."""

    def __init__(
        self,
        projection: Projection,
        points: Array,
        theta: Array,
        D: Affine | None = None,
        states: tuple[Array, Array] | None = None,
    ) -> None:
        """Given `states` of both sides take the place of the solutions, and leave no estimate."""
        self._projection, self.points, self.theta, self._D = projection, points, theta, D
        self.x, self.y = states or self._solved()

    def _solved(self) -> tuple[Array, Array]:
        projection, points, theta = self._projection, self.points, self.theta
        model = projection.model
        B, Ct = (self._sum(side, theta) for side in (model.B, model.Ct))
        (root, probes), m = random_loads(projection), B.shape[2]
        loads = [B, np.broadcast_to(probes, (len(points), *probes.shape))]
        stacked, solutions = np.concatenate(loads + [Ct] * model.is_symmetric, axis=2), []
        weights, terms = self._weights(model.T, theta), np.array(model.T.matrices)
        for part in np.array_split(
            np.arange(len(points)), 1 + len(points) * terms[0].size // _BATCH
        ):
            T = np.tensordot(weights[part], terms, 1)
            found = np.linalg.solve(T, stacked[part])
            if not model.is_symmetric:
                found = np.concatenate([found, np.linalg.solve(T.mT, Ct[part])], axis=2)
            solutions.append(found)
        x, images, y = np.split(np.concatenate(solutions), [m, m + _PROBES], axis=2)
        #: About w at each point.
        self.gains: Array = la.norm(real_times(root.T, images), axis=(1, 2))
        return x, y

    def _weights(self, part: Affine, theta: Array) -> Array:
        return np.asarray(
            self.points[:, None] ** part.keys[:, 0] * extended(theta)[:, part.keys[:, 1]]
        )

    def _sum(self, part: Affine, theta: Array) -> Array:
        return np.tensordot(self._weights(part, theta), np.array(part.matrices), 1)

    def _times(self, part: Affine, theta: Array, states: Array) -> Array:
        pairs = zip(self._weights(part, theta).T, part.matrices, strict=True)
        products = (real_times(X, w[:, None, None] * states) for w, X in pairs if w.any())
        return np.asarray(sum(products, np.zeros(1)))

    def value(self, theta: Array) -> Array:
        """C x + yᵀ(B − T x) + D, for these coefficients in the matrices but the same states.

        For the sweep's own it is the response, and for a unit vector the derivative of that.
        """
        model = self._projection.model
        defect = self._sum(model.B, theta) - self._times(model.T, theta, self.x)
        found = self._sum(model.Ct, theta).mT @ self.x + self.y.mT @ defect
        return np.asarray(found if self._D is None else found + self._sum(self._D, theta))

    @cached_property
    def responses(self) -> Array:
        return self.value(self.theta)

    def unit(self, index: int) -> Array:
        return np.broadcast_to(np.eye(self.theta.shape[1])[index], self.theta.shape)

    def sensitivity(self, index: int) -> Array:
        """At each point, the norm of the response's derivative by this coefficient."""
        return largest_singular_values(self.value(self.unit(index)))

    def residuals(self, theta: Array) -> list[Array]:
        """The primal and the dual residuals, in coordinates that keep their norms."""
        sides = (self._projection.primal, self.x), (self._projection.dual, self.y)
        return [self._sum(r.loads, theta) - self._times(r.terms, theta, X) for r, X in sides]

    def norms(self, theta: Array) -> Array:
        """The norms of the primal and the dual residuals, in two rows."""
        return np.array([largest_singular_values(r) for r in self.residuals(theta)])

    @cached_property
    def estimates(self) -> Array:
        """The estimated error of the projection at each point."""
        weight = self._projection.coercivity.calibration * self.gains.max()
        return np.asarray(weight * self.norms(self.theta).prod(axis=0))

    def rounding(self, weights: Array | float) -> Array:
        """To first order, that of the projected matrices, and of the norms under these weights."""
        projection, sizes = self._projection, np.abs(extended(self.theta)).max(axis=0)[1:]
        x, y, norms = self.x.swapaxes(0, 1), self.y.swapaxes(0, 1), self.norms(self.theta)
        sides = (projection.primal, x), (projection.dual, y)
        errors = [side.rounding(sizes, X, self.points) for side, X in sides]
        loads = column_sums(
            projection.model.T.keys, sizes, projection.uncertainties, x, self.points
        )
        added = errors[0] * (norms[1] + errors[1]) + norms[0] * errors[1]
        return np.asarray(weights * added + la.norm(self.y, axis=(1, 2)) * loads)


def random_loads(projection: Projection) -> tuple[Array, Array]:
    """L with L Lᵀ the projection of P, and loads that are random in its inverse's norm.

    P is T at a real point, or else the identity.
    """
    coercivity, model = projection.coercivity, projection.model
    root = np.eye(model.size)
    with suppress(la.LinAlgError):
        if coercivity.weakest.size:
            P = model.T.at(coercivity.weakest, coercivity.shift)
            root = la.cholesky((P + P.T) / 2, lower=True)
    return root, root @ random_block(model.size, _PROBES) / np.sqrt(_PROBES)
