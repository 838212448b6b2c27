"""Chooses the shifts, and takes moments at each until the estimated error is small on the band."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemor._util.arrays import singular_triples
from sparsemor._util.domain import Domain
from sparsemor.checkpoints.encoding import Lasting
from sparsemor.errors import ConvergenceError
from sparsemor.galerkin.basis import GalerkinBasis
from sparsemor.galerkin.loop import Limits, Step
from sparsemor.interpolation.matrix_polynomial import MatrixPolynomial
from sparsemor.interpolation.moments import Moments
from sparsemor.interpolation.projection import BandProjection, SmallPolynomial
from sparsemor.interpolation.residuals import Probe, ResidualEstimate, probes_at
from sparsemor.solvers.base import Factor
from sparsemor.solvers.family import MatrixFamily
from sparsemor.solvers.manager import SolverManager
from sparsemor.solvers.symmetry import RowScaledFactor, symmetrised

logger = logging.getLogger(__name__)

# Tuned on the waveguide, the panel and the brake: the solves at a shift before the error is first
# estimated, those between two estimates, and the most block moments at one shift.
_FIRST_SOLVES, _MORE_SOLVES, _MOST_MOMENTS = 16, 8, 40
_GROWTH = 0.15  # tuned on the wake: a large basis grows by this fraction between two estimates
# Tuned on the same: a shift is kept while its moments lower the worst error by the first factor,
# or the fraction of the band that has not converged by the second.
_ERROR_GAIN, _BAND_GAIN = 0.1, 0.8
# Tuned so that the dense work takes minutes at most: the largest basis, and the most shifts.
_MOST_VECTORS, _MOST_SHIFTS = 1200, 60
# Derived: a shift this far to the unstable side, relative to its frequency, costs three digits at
# most if it meets an undamped pole.
_OFFSET = 1e-3
# Tuned on tied plates and Stokes flow: a singular value of the projected T below this fraction of
# its mass term belongs to a multiplier.
_SINGULAR = 1e-3


class BandIteration:
    """The basis, its shifts, and the `projection` as of the last estimate."""

    limits = Limits(columns=_MOST_VECTORS, rounds=_MOST_SHIFTS, idle_rounds=3)

    def __init__(
        self, polynomial: MatrixPolynomial, domain: Domain, manager: SolverManager
    ) -> None:
        assert domain.band is not None
        self.polynomial, self.domain, self._manager = polynomial, domain, manager
        self._band, self.basis = domain.band, GalerkinBasis(polynomial.products)
        family, self._rows = symmetrised(MatrixFamily(polynomial.terms))
        self._solver = manager.prepare(family, "main")
        if manager.name == "auto":
            self._solver.use_direct("one factorisation serves many solves")
        self._probes: list[list[Probe]] = []
        self._frequency = 0.0
        #: The block moments so far, and the largest error and the peak at each estimate.
        self.steps = 0
        self.history: list[tuple[float, float]] = []
        #: Whether confirmed unstable poles outside the band are kept too.
        self.keeps_all = False
        self.projection: BandProjection | None = None

    @property
    def shifts(self) -> list[complex]:
        return [probes[0].shift for probes in self._probes]

    @property
    def columns(self) -> int:
        return self.basis.size

    def failure(self) -> ConvergenceError:
        if self.columns > _MOST_VECTORS:
            return ConvergenceError(
                f"{_MOST_VECTORS} basis vectors do not reach the tolerance: the band holds too "
                "many resonances for a small model. Give a narrower band, or reduce it in parts."
            )
        return ConvergenceError(
            f"Rational interpolation does not converge near ω = {self._frequency:.4g}, after "
            f"{len(self._probes)} shifts. The model may be too ill-conditioned there for this "
            "tolerance. If it has poles at zero, start the band above zero."
        )

    def factor(self, point: complex) -> Factor:
        """The factor of T(point)."""
        factor = self._solver.factor(point)
        return factor if self._rows is None else RowScaledFactor(factor, self._rows[:, None])

    def converge(self, level: Callable[[float], float]) -> Iterator[Step]:
        """`level` gives the allowed error for the peak of the response."""
        while (frequency := self._next_frequency(level)) is not None:
            self._frequency = frequency
            step = self._step(level, self.polynomial.B.shape[1])
            yield replace(step, remainder=step.error)
            offset = _OFFSET * max(abs(frequency), _OFFSET**2 * float(np.abs(self._band).max()))
            shift = complex(self.domain.points(np.array(frequency - 1j * offset)))
            yield from self.expand(shift, self.factor(shift), level)

    def _step(self, level: Callable[[float], float], solves: int) -> Step:
        """Each of the solves of the next step gives two columns."""
        error, peak = self.history[-1] if self.history else (1.0, 1.0)
        relative = error / (peak or 1.0), level(peak) / (peak or 1.0)
        return Step(self.steps, *relative, memory=16 * solves * self.polynomial.size)

    def expand(
        self, shift: complex, factor: Factor, level: Callable[[float], float]
    ) -> Iterator[Step]:
        """Takes moments at this shift for as long as they pay."""
        polynomial, before = self.polynomial, (np.inf, 1.0)
        radius = self._rate(shift) * (self.domain.dt or 1.0)
        moments = Moments(polynomial, self.basis, factor, shift, radius)
        self._probes.append(probes_at(polynomial, factor, shift, len(self._probes)))
        first, solves, self.projection = self.steps, _FIRST_SOLVES, None
        while True:
            size = self.basis.size
            for _ in range(math.ceil(solves / moments.width) if moments.width else 0):
                moments.step()
                self.steps, self.projection = self.steps + 1, None
                yield replace(
                    self._step(level, moments.width), is_worth_saving=self.steps == first + 1
                )
                if not moments.width:
                    break
            if self.basis.size == size and self._shortfall(level)[1]:
                self._correct(factor, shift, level)
                yield self._step(level, 0)
            now = self._shortfall(level)
            logger.debug("shift %s, %d vectors: %.1e times the level on %.2f", shift, size, *now)
            pays = now[0] < _ERROR_GAIN * before[0] or now[1] < _BAND_GAIN * before[1]
            if not (now[1] and pays and self.steps - first < _MOST_MOMENTS):
                return
            before, solves = now, max(_MORE_SOLVES, int(_GROWTH * self.basis.size / 2))

    def _rate(self, shift: complex) -> float:
        """The size of a shift, as a continuous-time rate that is not zero."""
        return abs(complex(self.domain.rates(np.array(shift)))) or _OFFSET * abs(self._band[1])

    def _shortfall(self, level: Callable[[float], float]) -> tuple[float, float]:
        """The largest error over the level, and the fraction of the points that are above it."""
        projection = self.project()
        excess = projection.errors / level(projection.peak)
        return float(excess.max()), float(np.mean(excess > 1))

    def _correct(self, factor: Factor, shift: complex, level: Callable[[float], float]) -> None:
        """A step of iterative refinement at the worst points, once moments add nothing new."""
        polynomial, projection = self.polynomial, self.project()
        points = projection.points[projection.errors > level(projection.peak)]
        chosen = {
            projection.points[projection.errors.argmax()],
            points[np.abs(points - shift).argmin()],
        }
        corrections = []
        for point in chosen:
            x, y = (self.basis.times(side[0]) for side in projection.solutions(np.array([point])))
            corrections += [
                factor.solve(polynomial.B - polynomial.times(point, x)),
                factor.solve(
                    polynomial.output(point).T - polynomial.times(point, y, True), transposed=True
                ),
            ]
        self.basis.absorb(np.hstack(corrections))
        self.steps, self.projection = self.steps + 1, None

    def project(self) -> BandProjection:
        """The projection on the basis as it is now."""
        if self.projection is None:
            polynomial, basis, domain = self.polynomial, self.basis, self.domain
            rate = float(np.exp(np.mean(np.log(list(map(self._rate, self.shifts))))))
            centre = rate if domain.dt is None else 1 + rate * domain.dt
            self._regularise(centre, rate * (domain.dt or 1.0))
            small = SmallPolynomial(
                basis.projections(),
                basis.inner(polynomial.B),
                [basis.inner(C.T).T for C in polynomial.outputs],
            )
            estimate = ResidualEstimate(polynomial, basis, self._probes)
            self.projection = BandProjection(small, centre, estimate, domain, self.keeps_all)
            self.history.append((float(self.projection.errors.max()), self.projection.peak))
        return self.projection

    def _regularise(self, centre: float, rate: float) -> None:
        """Adds T v to the basis for each direction v that the projected T(centre) nearly annuls.

        Such a direction is mostly a multiplier, whose force is orthogonal to every motion that the
        constraints allow. T v is then the supremiser of reduced bases for Stokes flow.
        """
        polynomial, basis = self.polynomial, self.basis
        P = sum(centre**k * X for k, X in enumerate(basis.projections()))
        U, values, Vt = singular_triples(np.asarray(P))
        is_null = values < _SINGULAR * polynomial.mass * rate ** (len(polynomial.terms) - 1)
        if is_null.any():
            forces = [polynomial.times(centre, basis.times(Vt[is_null].conj().T))]
            if not polynomial.is_symmetric:
                forces.append(polynomial.times(centre, basis.times(U[:, is_null].conj()), True))
            basis.absorb(np.hstack(forces))

    def _next_frequency(self, level: Callable[[float], float]) -> float | None:
        """The middle of the interval that has not converged and holds the worst error, if any."""
        if not self._probes:
            return 0.47 * self._band[0] + 0.53 * self._band[1]  # not zero, nor a round number
        projection = self.project()
        errors = np.nan_to_num(projection.errors, nan=np.inf)
        if not (is_open := errors > level(projection.peak)).any():
            return None
        intervals = np.cumsum(~is_open)
        chosen = np.flatnonzero(is_open & (intervals == intervals[errors.argmax()]))
        return float(self.domain.rates(projection.points[chosen[len(chosen) // 2]]).imag)

    def state(self) -> dict[str, Any]:
        """What a checkpoint holds. Each column and each probe is written once."""
        probes = [
            [[p.shift, p.transposed, Lasting(f"probe{k}{p.transposed:d}", p.vectors)] for p in pair]
            for k, pair in enumerate(self._probes)
        ]
        return {"basis": self.basis.state(), "probes": probes, "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self.basis.restore(state["basis"])
        self._probes = [[Probe(*saved) for saved in pair] for pair in state["probes"]]
        self.steps = state["steps"]
