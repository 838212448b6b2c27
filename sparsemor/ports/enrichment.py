"""Adds interior modes to a component until its superelement is accurate on a band.

Two things must be small: the bound on the response, and the inertia forces that the basis cannot
follow for any motion of the kept degrees of freedom. The second makes joined components accurate,
whatever the inputs and the outputs of each are.
"""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor.errors import GIVE_A_BAND, ToleranceError
from sparsemor.galerkin.loop import Limits, Step
from sparsemor.ports.component import Component
from sparsemor.ports.superelement import DampingLaw, Superelement

logger = logging.getLogger(__name__)

# Tuned on halved bricks: the relative error in energy that a motion of the interface, or a mode of
# up to so many times the top of the band, may have. A joined frequency then errs by about as much.
_JOINED, _BEYOND = 1e-4, 1.5
# Tuned on the same: a round adds the directions that hold all but this fraction of the excess, and
# no more than so many or half the modes that there are.
_LEFT, _LEAST_ROUND = 1e-3, 24
_MOST_MODES = 2500  # tuned so that the dense work takes minutes at most
_CONVERGED = (
    1e-8  # tuned: the squared relative residual of a fixed-interface mode that is asked for
)


class Enrichment:
    """The interior modes of a component, and the rule by which more are added."""

    limits = Limits(columns=_MOST_MODES)

    def __init__(self, component: Component, p: int, law: DampingLaw, domain: Domain) -> None:
        self.component, self._p, self._law, self._domain = component, p, law, domain
        self._gram = component.gram()
        self._worst: list[complex] = []

    def superelement(self, count: int | None = None) -> Superelement:
        """With the lowest `count` fixed-interface modes, or with all."""
        return Superelement(self.component, self._gram, self._p, self._law, self._rate(), count)

    def _rate(self) -> float:
        """A frequency that is typical of the band, or else of the basis."""
        if np.isfinite(top := self._domain.limits[1]):
            return top
        K, _, M = self.component.basis.projections()[:3]
        return float(np.sqrt(K.trace() / M.trace()) / 10) if K.trace() > 0 < M.trace() else 1.0

    @property
    def modes(self) -> int:
        return self.component.basis.size - len(self.component.kept)

    columns = modes

    def failure(self) -> ToleranceError:
        return ToleranceError(
            f"{self.modes:,} interior modes do not reach the tolerance. {GIVE_A_BAND} If you "
            "have, give a narrower one, or a larger tolerance."
        )

    def state(self) -> dict[str, Any]:
        return {"basis": self.component.basis.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.component.add_modes(np.hstack(state["basis"])[:, len(self.component.kept) :])
        self._gram = self.component.gram()

    def include(self, motions: Array) -> None:
        self.component.include(motions)
        self._gram = self.component.gram()

    def converge(self, level: Callable[[float], float]) -> Iterator[Step]:
        """`level` gives the allowed bound for the scale of `rtol`."""
        if not self.component.basis.size:
            self._extend(np.diag(1.0 * (self._gram.diagonal() > 0)) / (self._gram.trace() * _LEFT))
        while True:
            element = self.superelement()
            s, allowed = (
                np.append(element.probes(self._domain), self._worst),
                level(element.scale(self._domain)),
            )
            # With only rigid-body modes in the basis, there is no elastic response to refer to yet.
            bounds, joining = element.remainder.at(s), self._joining(element)
            excess = bounds / max(allowed, EPS * bounds.max())
            logger.debug("%d modes: %.1e times the level", self.modes, excess.max())
            if excess.max() < 0.7 and not self._directions(joining).size:
                largest = element.largest_bound(self._domain, allowed)
                if largest.bound <= allowed:
                    return
                self._worst.append(largest.point or s[0])
                s = np.array(self._worst[-1:])
                excess = np.array([2 * largest.bound / allowed])
            yield Step(self.modes, target=1 / excess.max())
            is_open = excess >= min(0.5, excess.max())
            if not self._extend(element.covariance(s[is_open], 2 * excess[is_open]) + joining):
                return

    def lowest_modes(self, count: int) -> Iterator[Step]:
        """Extends the basis until so many fixed-interface modes have converged, or none is left.

        A few more are found in any case, as they show what the modes that are left out are like.
        """
        while True:
            element, q = self.superelement(), len(self.component.kept)
            if self.modes < 2 * count + 4:  # a block Lanczos step
                covariance = np.diag(
                    10 / (self._gram.diagonal() + 1e-14 * self._gram.trace() + 1e-300)
                )
            else:
                modes = np.pad(element.interior[:, :count], [(q, 0), (0, 0)])
                covariance = self._inertia(modes * element.frequencies[:count] ** 2) / _CONVERGED
            if not self._extend(covariance):
                return
            yield Step(self.modes)

    def _joining(self, element: Superelement) -> Array:
        """The inertia forces at the top of the band, for motions of unit energy."""
        q, top = len(self.component.kept), self._domain.limits[1]
        if not (q and np.isfinite(top)):
            return np.zeros(self._gram.shape)
        interface = la.inv(la.cholesky(element.parts.K[:q, :q] + top**2 * element.parts.M[:q, :q]))
        slow = element.interior[:, element.frequencies < _BEYOND * top]
        return self._inertia(top**2 * la.block_diag(interface, slow)) / _JOINED

    def _inertia(self, motions: Array) -> Array:
        before = self.component.loads.shape[1]
        return np.pad(motions @ motions.T, (before, len(self._gram) - before - len(motions)))

    def _directions(self, covariance: Array) -> Array:
        """The mixtures of the shapes that hold the most of a covariance, if that exceeds 1."""
        used = np.flatnonzero(self._gram.diagonal() > 0)
        if not used.size:
            return np.zeros((len(self._gram), 0))
        norms = np.sqrt(self._gram.diagonal()[used])
        values, vectors = la.eigh(self._gram[np.ix_(used, used)] / norms / norms[:, None])
        is_real = values > 1e-14 * values[-1]
        roots, vectors = np.sqrt(values[is_real]), vectors[:, is_real]
        factor = norms[:, None] * vectors * roots
        sizes, turn = la.eigh(factor.T @ covariance[np.ix_(used, used)] @ factor)
        count = int(
            np.count_nonzero((np.cumsum(sizes) > max(1.0, _LEFT * sizes.sum())) & (sizes > 0))
        )
        count = min(count, max(_LEAST_ROUND, self.modes // 2, len(used) // 8))
        directions = np.zeros((len(self._gram), count))
        directions[used] = (vectors / roots / norms[:, None]) @ turn[:, len(sizes) - count :]
        return directions

    def _extend(self, covariance: Array) -> int:
        if added := self.component.extend(self._directions(covariance)):
            self._gram = self.component.gram()
        return added
