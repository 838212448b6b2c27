"""Grows the basis where the remainder is largest, until that is small enough."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.errors import NumericalError
from sparsemor.galerkin.loop import Step
from sparsemor.second_order.damping_fit import Damping, fit_damping
from sparsemor.second_order.lanczos_basis import LanczosBasis
from sparsemor.second_order.modal_model import Projected
from sparsemor.second_order.recognition import SymmetricModel
from sparsemor.second_order.remainder import Residuals
from sparsemor.solvers import definite
from sparsemor.solvers.manager import SolverManager

logger = logging.getLogger(__name__)

_PROBES = 14  # frequencies at which each step checks convergence (tuned)
_STRIDE = 0.08  # tuned: the fraction by which the basis may grow between two convergence checks
# Tuned: with more vectors, the supremum costs several steps, so each miss postpones the next try.
_DEAR_TEST = 200
_STAND_IN = 1e-6  # tuned: the damping ratio under which the modes of an undamped model converge
# Tuned on bricks and beams: guesses at how far a consistent mass matrix lies below its diagonal.
_MASS_CONDITIONS = (1e2, 1e5)


def damping_of(mechanical: SymmetricModel) -> Damping:
    active = sp.diags_array(1.0 * ~mechanical.massless_undamped)
    K = active @ mechanical.K @ active if mechanical.massless_undamped.any() else mechanical.K
    return fit_damping(mechanical.M, mechanical.D, K)


def highest_frequency(mechanical: SymmetricModel, manager: SolverManager) -> float:
    """Ω with K ⪯ Ω²M on the unknowns that move, or infinity if none is found.

    Condensing the massless unknowns, and imposing the constraints, can only lower the frequencies.
    """
    moving = np.flatnonzero(~mechanical.massless_undamped)
    M, K = (
        X[moving][:, moving] if mechanical.massless_undamped.any() else X
        for X in (mechanical.M, mechanical.K)
    )
    if not (M.diagonal() > 0).all():
        return np.inf
    sums = abs(K) @ np.ones(len(moving))
    if ((lower_bound := definite.margins(M)) > 0.1 * M.diagonal()).all():
        return float(np.sqrt((sums / lower_bound).max()))
    for factor in _MASS_CONDITIONS:
        square = factor * float((sums / M.diagonal()).max())
        if definite.cholesky(manager, sp.csr_array(square * M - K)) is not None:
            return float(np.sqrt(square))
    return np.inf


class Lanczos:
    """A block Lanczos basis that grows until its remainder is small.

    `missing` is what the proof of the remainder lacks, if anything.
    """

    basis_type, remainder_type = LanczosBasis, Residuals

    def __init__(
        self, mechanical: SymmetricModel, damping: Damping, domain: Domain, manager: SolverManager
    ) -> None:
        self.basis, self.domain = self.basis_type(mechanical, damping, manager), domain
        self.undamped = not (mechanical.D.nnz or mechanical.ratio)
        self._highest = np.inf
        self.missing, fraction = self._provable(manager)
        self._alpha, self._beta = fraction * damping.alpha, fraction * damping.beta
        self._worst: list[float] = []
        self._random = np.random.default_rng(0)
        #: The largest value of the remainder after each step, as far as the probes have seen it.
        self.history: list[float] = []
        self.bound = np.inf
        self._extend(np.eye(self.basis.Z.columns))

    def _provable(self, manager: SolverManager) -> tuple[str | None, float]:
        """What is missing, and the fraction of αM + βK that lies below D."""
        parts, damping = self.basis.mechanical, self.basis.damping
        if parts.ratio:
            return "the proof needs Rayleigh damping, and not a damping ratio", 1.0
        if not (damping.alpha or damping.beta):
            return "no part of the damping acts on every mode", 1.0
        if not self.basis.stiffness.definite:
            return "K was not shown to be definite", 0.25
        if not damping.beta and not np.isfinite(self.domain.limits[1]):
            self._highest = highest_frequency(parts, manager)
            if not np.isfinite(self._highest):
                return "the damping has no stiffness part, and the frequencies have no limit", 1.0
        # Off a band, the bound also says that the model is stable.
        elif self.domain.band is None and not definite.is_semidefinite(manager, parts.M):
            return "M was not shown to be semidefinite", 1.0
        if self.basis.is_low_rank:
            values = la.eigvalsh(damping.block.toarray()) if damping.block.nnz else np.zeros(1)
            if values[0] >= -1e-12 * values[-1]:
                return None, 1.0
        rest = sp.csr_array(parts.D - (damping.alpha * parts.M + damping.beta * parts.K) / 2)
        shown = definite.is_semidefinite(manager, rest)
        return None if shown else "D was not shown to lie above a sum of M and K", 0.5

    def _extend(self, directions: Array) -> None:
        self.basis.extend(directions)
        self._project()

    def state(self) -> dict[str, Any]:
        probing = {"worst": self._worst, "random": self._random.bit_generator.state}
        return probing | {"basis": self.basis.state(), "history": self.history}

    def restore(self, state: dict[str, Any]) -> None:
        self.basis.restore(state["basis"])
        self._worst, self.history = state["worst"], state["history"]
        self._random.bit_generator.state = state["random"]
        self._project()

    def _project(self) -> None:
        self.model = model = self.basis.projected()
        if self.undamped:
            model = replace(
                model, damping=np.diag(2 * _STAND_IN * np.sqrt(model.mass * model.stiffness))
            )
        self.remainder = self.remainder_type(
            self.basis, model, self._alpha, self._beta, 1.2 * self.domain.limits[1], self._highest
        )

    def _probes(self) -> Array:
        """The ends of the range, some resonances in it, and where the bound was last too high."""
        (low, high), own = self.domain.limits, self.model.frequencies
        inside = own[(own > low) & (own < high)]
        count = _PROBES if len(own) > 60 else 4 * _PROBES
        some = self._random.permutation(inside)[:count]
        top = min(high, 10 * own.max(initial=low or 1.0))
        ends = [max(low, 1e-2 * min(own.min(initial=top), top)), top]
        return 1j * np.concatenate([some, inside[:2], inside[-3:], ends, self._worst[-6:]])

    def peak(self) -> float:
        """About the largest response of the elastic part, on the axis or its band."""
        return elastic_peak(self.model, self.domain, self.undamped)

    def converge(self, level: float, relative: bool) -> Iterator[Step]:
        """Grows the basis until `bound` is below the level. A `relative` one refers to `peak`."""
        margin = 0.6
        while self.basis.spare:
            probes, limit = self._probes(), level * (self.peak() if relative else 1.0)
            if not self.missing and self.remainder.least(self.domain) > limit > 0:
                raise NumericalError(
                    "The modes of this model span too many decades for one Lanczos basis. Give "
                    "a band, or leave the method and the Gramians to the defaults."
                )
            bounds, residuals = self.remainder.examine(probes)
            self.history.append(float(bounds.max()))
            size = len(self.model.mass)
            logger.debug("%d vectors: remainder %.1e of %.1e", size, bounds.max(), limit)
            if bounds.max() <= margin * limit:
                largest = (
                    self.remainder.largest_sampled(self.domain)
                    if self.missing
                    else self.remainder.largest(self.domain, limit)
                )
                if largest.bound <= limit:
                    self.bound = largest.bound
                    return
                self._worst.append(abs(largest.point))
                margin /= 2 if size > _DEAR_TEST else 1
                bounds, residuals = self.remainder.examine(np.append(probes, largest.point))
            # Far from the goal, plain block Lanczos steps need no check of the remainder.
            is_far = self.basis.is_low_rank and bounds.max() > 30 * limit
            if blocks := int(_STRIDE * size / self.basis.spare) * is_far:
                for _ in range(blocks):
                    self.basis.extend(np.eye(self.basis.Z.columns))
                self._extend(np.eye(self.basis.Z.columns))
            else:
                self._extend(self.remainder.directions(bounds, residuals, max(8, size // 6)))
            peak, steps = self.peak() or 1.0, len(self.model.mass)
            yield Step(steps, self.history[-1] / peak, level if relative else level / peak)
        self.bound = 0.0 if self.missing else self.remainder.largest(self.domain, 0.0).bound


def elastic_peak(model: Projected, domain: Domain, undamped: bool) -> float:
    """The peak of the elastic response; for an undamped model, the static response."""
    (low, high), own, elastic = domain.limits, model.frequencies, slice(model.rigid, None)
    if not own.size:
        return 0.0
    B, Cp, Cv = model.B[elastic], model.Cp[:, elastic], model.Cv[:, elastic]
    if undamped:
        return float(la.norm(Cp @ B, 2) + la.norm(Cv * own.clip(0, high) @ B, 2))
    s = 1j * np.unique(np.append(own, 0.0).clip(low, high))[:, None]
    x = B / (1 + s * model.damping.diagonal()[elastic] + s**2 * model.mass[elastic])[:, :, None]
    return float(largest_singular_values(Cp @ x + s[:, :, None] * (Cv @ x)).max())
