"""The response of a small model to full accuracy, and a reduced model's largest error from it."""

from dataclasses import dataclass

import numpy as np

from sparsemor._util.arrays import EPS, Array, dense, largest_singular_values
from sparsemor._util.domain import Domain
from sparsemor.bounds.samples import Sample
from sparsemor.equations.improper import Polynomial
from sparsemor.linalg.resolvent import responses
from sparsemor.linalg.supremum import Phase, Supremum, supremum
from sparsemor.pencils.base import dense_matrices
from sparsemor.pencils.problem import Problem
from sparsemor.statespace.model import Basis, Model

# Tuned: a rank decision, or the split of unstable poles, rounds each entry this many times over.
_ROUNDINGS = 100
_BEYOND = np.geomspace(10, 1e18, 35)  # times the fastest pole, where a rank decision can show


@dataclass(frozen=True)
class ExactResponse:
    """The stable strictly proper part of `whole`, whose `poles` are given in the half-plane.

    `decided` is the index if the infinite part was found by rank decisions, and else 0.
    """

    whole: Model
    polynomial: Polynomial
    unstable: Model
    poles: Array
    domain: Domain
    decided: int
    #: Points beyond the fastest pole, where a rank decision may have dropped a faster one.
    far: Array
    #: From here on, the last digits of the data decide the response.
    horizon: float

    @classmethod
    def of(
        cls, problem: Problem, polynomial: Polynomial, unstable: Model, poles: Array
    ) -> "ExactResponse":
        pencil, (E, A), basis = (
            problem.pencil,
            dense_matrices(problem.pencil),
            Basis(np.eye(problem.pencil.size)),
        )
        whole = Model(
            E, A, dense(problem.B), dense(problem.C), basis, basis, report={"projection": "none"}
        )
        decided = pencil.index * bool(pencil.accuracy)
        far, horizon = np.zeros(0, complex), np.inf
        if decided and not problem.domain.discrete:
            far = 1j * np.abs(poles).max() * _BEYOND
            found = responses(E, A, whole.B, whole.C, far, False)
            known = _ROUNDINGS * found.rounding < largest_singular_values(found.values)
            horizon = np.abs(far[~known]).min(initial=np.inf)
        far = far[np.abs(far) < horizon]
        return cls(whole, polynomial, unstable, poles, problem.domain, decided, far, horizon)

    def at(self, points: Array) -> tuple[Array, Array, Array]:
        """The values, their own error, and the error from the parts that are kept exactly."""
        whole, kept = (
            responses(M.E, M.A, M.B, M.C, points, M is self.whole)
            for M in (self.whole, self.unstable)
        )
        constant = self.polynomial(0.0)
        improper = np.array(
            [self.polynomial(z) - constant + np.zeros(kept.values.shape[1:]) for z in points]
        )
        error_margin = sum(
            np.abs(points) ** k * noise for k, noise in enumerate(self.polynomial.noise) if k
        )
        error_margin = error_margin + 10 * _ROUNDINGS * EPS * largest_singular_values(improper)
        beyond = np.abs(points) > np.abs(self.poles).max() + self.domain.discrete
        shaky = (self.decided > 1) | (beyond & (self.decided > 0))
        if self.unstable.order:
            shaky, error_margin = True, error_margin + 1e-8 * largest_singular_values(kept.values)
        error_margin = error_margin + np.where(
            shaky, _ROUNDINGS * whole.rounding + whole.uncertainty, 0.0
        )
        error_margin[np.abs(points) >= self.horizon] = np.inf
        if self.unstable.order:  # beside a kept pole, first order says too little
            is_decided = _ROUNDINGS * whole.rounding > largest_singular_values(whole.values)
            error_margin[is_decided & ~beyond] = np.inf
        with np.errstate(invalid="ignore"):
            values = whole.values - kept.values - improper - constant
        return (
            values,
            whole.uncertainty,
            np.where(np.isfinite(whole.rounding), error_margin, np.inf),
        )

    def samples(self) -> list[Sample]:
        points = np.append(self.domain.from_half_plane(1j * Phase(self.poles).grid()), self.far)
        return [
            Sample(complex(point), value, float(error + error_margin))
            for point, value, error, error_margin in zip(points, *self.at(points), strict=True)
            if np.isfinite(error + error_margin)
        ]

    def error(self, model: Model, level: float, domain: Domain) -> Supremum:
        """A bound on the H∞ error of a model, which is sharp unless it is below `level`."""

        def norms(points: Array) -> Array:
            values, error, error_margin = self.at(points)
            own = responses(model.E, model.A, model.B, model.C, points, True)
            with np.errstate(invalid="ignore"):
                distance = largest_singular_values(values - own.values - model.D)
                excess = distance + own.uncertainty + error - error_margin
            return np.where(np.isfinite(error_margin), np.maximum(excess, 0), 0)

        poles = np.append(self.domain.from_half_plane(self.poles), model.poles())
        peak = supremum(norms, poles, domain, level, 1e-3)
        if (
            self.far.size
            and not domain.band
            and 2 * (errors := norms(self.far)).max() > max(level, 2.01 * peak.bound)
        ):
            return Supremum(errors.max(), self.far[np.argmax(errors)], 2 * errors.max())
        return peak
