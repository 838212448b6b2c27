"""The norm of the residuals, and the weight that makes it a bound, with no factorisation.

The inequalities are those of `parametric.coercivity`, with its definite matrix P. The norms come
from one multigrid cycle Q for P. If λ is the least eigenvalue of Q P, then rᵀP⁻¹r ≤ rᵀQ r/λ.
Lanczos steps from a random start bound that λ and test each inequality, so the bound is an
estimate.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sparsemor._util.arrays import ACCUMULATED_ROUNDING, Array
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.parametric.coercivity import MOST_TAKEN, SLIGHT, Coercivity, lowest_eigenvalue
from sparsemor.parametric.loose.preconditioning import Preconditioning, composed
from sparsemor.parametric.loose.unknowns import NotForLooseSolves
from sparsemor.parametric.ranges import Ranges
from sparsemor.solvers import conjugate_gradients as cg

# Tuned: the fractions that are tried of the largest α and β that D can hold one at a time.
_DAMPING_FRACTIONS = (0.3, 0.05)
# Tuned on distorted quadratic tetrahedra: Chebyshev steps raise the least eigenvalue of a poor
# cycle to about this. A smaller one would magnify the rounding of the norms above the tolerance.
_GOOD = 0.03
_ASYMMETRY = 1e-6  # tuned: of the norms of x and y, which rounding in a cycle stays below
_MISSING = (
    "the norms come from multigrid, whose least eigenvalue Lanczos steps have bounded; that fails "
    f"with a probability of about {cg.FAILURE_PROBABILITY:g}"
)


class LooseNorm:
    """P is the sum of T's matrices with the weights `base`, and `inverse` is Q.

    With a `shift` ω₀ > 0, P holds ω₀E or ω₀²M too. A sum of T's matrices is named by its weights.
    """

    def __init__(
        self, model: AffineModel, space: Preconditioning, ranges: Ranges, shift: float, steps: int
    ) -> None:
        self._T, self._space, self._ranges, self._shift = model.T, space, ranges, shift
        self._rows, (self._powers, self._indices) = model.rows, model.T.keys.T
        self._diagonals = np.array([X.diagonal() * space.is_free for X in model.T.matrices])
        self._is_rising = self._rows.sum(self._diagonals.sum(axis=1)) >= 0
        degree = model.T.degree
        self.base = self._corner(0) + shift**degree * self._corner(degree)
        #: The matrices of T whose weights differ from `base` in a solve.
        self.varying = np.flatnonzero(np.where(self._powers, degree == 1, self._indices > 0))
        self.cycles = space.cycles(self.base, self.varying.tolist())
        self._cycle = composed(space.projected, space.embedded(self.cycles.for_norm(), self.base))
        self.inverse = composed(self._cycle, space.projected)
        self._require_symmetric_cycle()
        self._require_regular()
        self._least, largest = self._eigenvalues(self.base, self._cycle, steps)
        #: The cycle's own least eigenvalue, over that which counts as good; at most 1.
        self.quality = min(self._least / largest / _GOOD, 1.0)
        if (count := int(self.quality**-0.5)) > 1:
            ends = 2 * self._least, 1.1 * largest
            self._cycle = cg.chebyshev(self._times(self.base), self._cycle, *ends, count | 1)
            self.inverse = composed(self._cycle, space.projected)
            self._least = self._eigenvalues(self.base, self._cycle)[0]
        #: α and β if D = αM + βK.
        self.rayleigh = None if degree == 1 else self._rayleigh()

    def coercivity(self, domain: Domain) -> Coercivity:
        self._require_semidefinite_masses()
        weakest, slack = self._ranges.low.copy(), np.zeros(len(self._ranges.low))
        for k in (stiffening := np.flatnonzero((self._powers == 0) & (self._indices > 0))):
            weakest[self._indices[k] - 1] = self.base[k]
            slack[self._indices[k] - 1] = self._slack(k, len(stiffening))
        if self._T.degree == 1:
            damping, factor = np.zeros(0), np.sqrt(1 + bool(self._shift))
        else:
            damping, factor = self._damping() / [1 + bool(self._shift), 1], 1.0
            if not (damping[1] or np.isfinite(domain.limits[1])):
                raise NotForLooseSolves("Loose solves need a band, or damping with a part βK.")
        return Coercivity(weakest, slack, damping, self._shift, factor / self._least, _MISSING)

    def _corner(self, power: int, strongest: bool = False) -> Array:
        """The matrix of this power of s, at the corner of the ranges where it is least."""
        low, high = (
            np.append(1.0, end)[self._indices] for end in (self._ranges.low, self._ranges.high)
        )
        return np.asarray(
            np.where(self._is_rising != strongest, low, high) * (self._powers == power)
        )

    def _step(self, k: Any) -> Array:
        """What matrix k adds as its parameter goes from its weakest value to its strongest."""
        power = self._powers[k]
        change = self._corner(power, strongest=True) - self._corner(power)
        return np.asarray(change * (np.arange(len(change)) == k))

    def _times(self, weights: Array) -> cg.Action:
        return self._space.symmetric_product(weights, self.cycles)

    def _start(self, weights: Array) -> Array:
        sizes = np.sqrt(np.abs(weights @ self._diagonals))
        return self._space.projected(self._rows.random(1)[:, 0] * sizes)

    def _eigenvalues(
        self, weights: Array, cycle: cg.Action, steps: int = cg.MOST_STEPS
    ) -> tuple[float, float]:
        start = self._start(weights)
        return cg.eigenvalue_range(self._times(weights), cycle, start, self._rows, steps)

    def _require_symmetric_cycle(self) -> None:
        x, y = (self._rows.random(2) * np.sqrt(self.base @ self._diagonals)[:, None]).T
        forms = self._rows.sum(np.array([x, y]) @ np.transpose([self.inverse(x), self.inverse(y)]))
        if not abs(forms[0, 1] - forms[1, 0]) <= _ASYMMETRY * forms.trace():
            raise cg.PoorPreconditioner(
                "The preconditioner is not symmetric and definite, and so gives no norm. The model "
                "may be free or unstable."
            )

    def _require_regular(self) -> None:
        """A cycle may invert the rounding errors of a singular P, which Lanczos steps then pass."""
        diagonal = partial(np.multiply, self.base @ self._diagonals)
        lowest = lowest_eigenvalue(self._times(self.base), self.inverse, diagonal, self._rows)
        if not lowest > ACCUMULATED_ROUNDING:
            raise cg.PoorPreconditioner(
                "The stiffness is singular or not definite. A free or an insulated body needs a "
                "band that starts above zero."
            )

    def _slack(self, k: Any, count: int) -> float:
        """η, with which ηP makes up for what the term of this parameter lacks of semidefinite."""
        width = (self._ranges.high - self._ranges.low)[self._indices[k] - 1]
        for fraction in (SLIGHT, MOST_TAKEN / count):
            if self._seems_definite(self._step(k) + fraction * self.base, self._cycle):
                return float(fraction / width)
        raise NotForLooseSolves(
            f"The term of parameter {self._indices[k]} is too far from semidefinite."
        )

    def _seems_definite(self, weights: Array, cycle: cg.Action) -> bool:
        start = self._start(weights)
        return not cg.finds_negative_curvature(self._times(weights), cycle, start, self._rows)

    def _require_semidefinite_masses(self) -> None:
        """Lanczos steps test the masses with their diagonal. Indefinite ones are unstable."""
        degree, rows = self._T.degree, self._rows
        steps = np.flatnonzero((self._powers == degree) & (self._indices > 0))
        for weights, is_total in [
            (self._corner(degree), True),
            *((self._step(k), False) for k in steps),
        ]:
            if not is_total:  # a term may be singular
                weights = weights + SLIGHT * self._corner(degree) / len(steps)
            diagonal, start = weights @ self._diagonals, rows.random(1)[:, 0] * self._space.is_free
            times = self._space.product(weights, self.cycles)
            scaled = partial(np.multiply, 1 / np.where(diagonal > 0, diagonal, np.inf))
            is_valid = not rows.any(times(start)[self._space.is_free & (diagonal <= 0)])
            start *= np.sqrt(np.abs(diagonal))
            try:
                if is_valid and is_total and rows.any(diagonal):
                    cg.eigenvalue_range(times, scaled, start, rows)
                elif is_valid:
                    is_valid = not cg.finds_negative_curvature(times, scaled, start, rows)
            except cg.PoorPreconditioner:
                is_valid = False
            if not is_valid:
                raise NotForLooseSolves(
                    "Loose solves need a mass matrix that is definite but for empty rows."
                )

    def _rayleigh(self) -> Array | None:
        if self._T.keys.tolist() != [[0, 0], [1, 0], [2, 0]]:
            return None
        x = self._rows.random(1)[:, 0] * self._space.is_free
        # The rows are scaled, so that a penalty cannot hide a misfit in the others.
        scales = 1 / np.where(self._space.is_free, self.base @ self._diagonals, np.inf)
        K, D, M = (scales * (X @ x) for X in self._T.matrices)
        R = self._rows.triangle(np.column_stack([M, K, D]))
        sizes, level = np.linalg.norm(R[:, :2], axis=0), ACCUMULATED_ROUNDING * self._rows.norm(D)
        fit = np.linalg.lstsq(R[:, :2] / sizes, R[:, 2])[0]
        fit = fit * (np.abs(fit) > level) / sizes
        is_exact = self._rows.norm(D - fit[0] * M - fit[1] * K) <= level
        return np.asarray(fit) if is_exact and fit.min() >= 0 and fit.any() else None

    def _damping(self) -> Array:
        """α and β with D ⪰ αM + βP at all values."""
        mass, rows = self._times(self._corner(2, strongest=True)), self._rows
        if self.rayleigh is not None and not self._shift:
            if self.rayleigh[0]:
                return self.rayleigh
            # Half of βK is traded for a mass part.
            lowest = lowest_eigenvalue(self._times(self.base), self.inverse, mass, rows)
            return np.asarray(self.rayleigh[1] / 2 * np.array([0.8 * lowest, 1.0]))
        D = self._corner(1)
        if not rows.all((D @ self._diagonals)[self._space.is_free] > 0):
            raise NotForLooseSolves("Loose solves need damping at every unknown, such as αM + βK.")
        cycle = self._space.embedded(self._space.cycles(D).for_norm(), D)
        parts = np.array([self._corner(2, strongest=True), self.base])
        most = np.array(
            [lowest_eigenvalue(self._times(D), cycle, self._times(X), rows) for X in parts]
        )
        steps = np.flatnonzero((self._powers == 1) & (self._indices > 0))
        spare = SLIGHT * D / (len(steps) or 1)
        if all(self._seems_definite(self._step(k) + spare, cycle) for k in steps):
            for fraction in _DAMPING_FRACTIONS:
                with suppress(cg.PoorPreconditioner):
                    self._eigenvalues((1 - SLIGHT) * D - fraction * most @ parts, cycle)
                    return np.asarray(fraction * most)
        raise NotForLooseSolves("The damping was not shown to be at least some αM + βK.")
