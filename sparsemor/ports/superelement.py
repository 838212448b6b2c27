"""A Craig–Bampton model, its modes, and the bound on its error.

For its remainder (`galerkin.remainder`), the norms of the residuals are Frobenius norms over
the ports. In modal coordinates each is a quadratic form in one number for each mode, so a frequency
costs the square of the order, however many ports there are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, real_times, spectral_norm
from sparsemor._util.domain import Domain
from sparsemor._util.modal_damping import ModalLaw
from sparsemor.errors import NumericalError
from sparsemor.galerkin.remainder import PowerWeight, RayleighWeight, Remainder, Weight
from sparsemor.linalg import near_zero
from sparsemor.linalg.supremum import Supremum
from sparsemor.ports.component import Component
from sparsemor.system import SecondOrder

_CANDIDATES = 30  # tuned: so many of the lowest modes may be rigid-body modes
_MASSLESS = 1e-14  # derived: a modal mass below this fraction of the largest is rounding error
_SHARP = 0.2  # tuned: the supremum is bounded to within this fraction
_BATCH = 2**22  # entries that are held at a time (tuned)


@dataclass(frozen=True)
class DampingLaw:
    """D = αM + βK if `rayleigh`; or one `ratio` for every mode; or else D is just projected.

    A `modal` law adds to the projected D.
    """

    rayleigh: tuple[float, float] | None = None
    ratio: float | None = None
    modal: ModalLaw | None = None

    @property
    def is_diagonal(self) -> bool:
        """Whether the damping couples no modes."""
        return self.rayleigh is not None or self.ratio is not None


@dataclass(frozen=True)
class SlowModes:
    """The `numbers` of the modes that are not stable, or are slow.

    `rigid` has the numbers of the rigid-body modes among them. `stiffness` is their projection of
    K, formed without cancellation, and `sensitivities` has |x|ᵀ|K||x| for each.
    """

    numbers: Array
    rigid: Array
    stiffness: Array
    sensitivities: Array


class Superelement:
    """The component with its lowest `count` fixed-interface modes, or with all that it has.

    `coordinates` takes the kept displacements and the modal amplitudes to the columns of the basis.
    `modes` are those of the whole small model, with the diagonals `mass` and `stiffness`.
    """

    def __init__(
        self,
        component: Component,
        gram: Array,
        p: int,
        law: DampingLaw,
        rate: float,
        count: int | None = None,
    ) -> None:
        basis, q, self.law = component.basis, len(component.kept), law
        K, D, M, *loss = ((X + X.T) / 2 for X in basis.projections())
        K[:q, q:] = K[q:, :q] = 0  # it is so in exact arithmetic
        masses, interior = la.eigh(M[q:, q:], K[q:, q:]) if len(K) > q else (np.zeros(0), K[q:, q:])
        masses, interior = masses[::-1], interior[:, ::-1]
        #: The frequencies of the fixed-interface modes, and those modes with unit stiffness.
        self.frequencies, self.interior = np.maximum(masses, 1e-300) ** -0.5, interior
        units = np.sqrt(np.where(masses > _MASSLESS * masses.max(initial=0), masses, 1.0))
        self.coordinates = T = la.block_diag(np.eye(q), (interior / units)[:, :count])
        loads = np.vstack(
            [
                np.zeros((0, component.loads.shape[1])),
                *((component.loads.T @ X).T for _, X in basis.V.blocks()),
            ]
        )
        if count is not None:  # the modes that are left out return to the residuals
            forces = np.hstack([loads, M, D][: 1 + (len(gram) - loads.shape[1]) // len(K)])
            gram = gram + (lost := interior[:, count:].T @ forces[q:]).T @ lost
        left_out = interior[:, len(T.T) - q :]
        #: The damping ratios of the fixed-interface modes that are known, and were left out.
        self._left_out_ratios = np.einsum("ij,ij->j", left_out, D[q:, q:] @ left_out) * (
            self.frequencies[len(T.T) - q :] / 2
        )
        if law.ratio is not None or law.modal is not None:
            self._left_out_ratios = np.zeros(0)  # they are like those of the kept modes
        m, self._gram = loads.shape[1] - 2 * p, gram
        B, Cp, Cv = np.hsplit(T.T @ loads, [m, m + p])
        K, D, M = ((X + X.T) / 2 for X in (T.T @ X @ T for X in (K, D, M)))
        try:
            masses, modes = la.eigh(M, K + rate**2 * M) if len(K) else (np.zeros(0), K)
        except la.LinAlgError:
            raise NumericalError(
                f"K has a negative stiffness that makes a mode grow faster than {rate:.3g} per "
                "unit time, or a motion has neither mass nor stiffness. Use method 'bt'."
            ) from None
        self.mass: Array = masses[::-1]
        self.modes: Array = modes[:, ::-1]
        self.stiffness = np.einsum("ij,ij->j", self.modes, K @ self.modes)
        self.mass = np.where(self.mass > _MASSLESS * self.mass.max(initial=0), self.mass, 0.0)
        self.slow = self._slow_modes(component)
        self.stiffness[self.slow.rigid] = 0
        #: A mask of the other modes, to which `rtol` refers.
        self.is_elastic = (self.stiffness > 0) & ~np.isin(range(len(K)), self.slow.numbers)
        if law.ratio is not None or law.modal is not None:
            ratios = self._ratios(law.modal, T.T @ loss[0] @ T) if law.modal else law.ratio or 0.0
            roots = (4 * np.square(ratios) * np.abs(self.stiffness * self.mass)) ** 0.25
            forces = (K + rate**2 * M) @ self.modes * roots
            D = forces @ forces.T + D * (law.modal is not None)
        self.parts, self.damping = (
            SecondOrder(M, D, K, B, Cp.T, Cv.T),
            self.modes.T @ D @ self.modes,
        )
        self.B, self.Cp, self.Cv = (self.modes.T @ X for X in (B, Cp, Cv))
        alpha, beta = law.rayleigh or (0.0, 0.0)
        #: The diagonal of the modal damping, which is all of it unless D is just projected.
        self.losses = (
            alpha * self.mass + beta * self.stiffness if law.rayleigh else self.damping.diagonal()
        )

    def _ratios(self, law: ModalLaw, loss: Array) -> Array:
        is_elastic, ratios = (self.stiffness > 0) & (self.mass > 0), np.zeros(len(self.mass))
        modes, stiffness = self.modes[:, is_elastic], self.stiffness[is_elastic]
        given = law.at(np.sqrt(stiffness / self.mass[is_elastic]), np.arange(len(stiffness)))
        energies = np.einsum("ij,ij->j", modes, loss @ modes).clip(0)
        ratios[is_elastic] = given + energies / (2 * stiffness)
        return ratios

    def _slow_modes(self, component: Component) -> SlowModes:
        K, count = component.basis.terms[0], _CANDIDATES * bool(len(component.kept))
        shapes = component.basis.times(self.coordinates @ self.modes[:, :count])
        sensitivities = (np.abs(shapes) * (abs(K.matrix) @ np.abs(shapes))).sum(axis=0)
        values, limits = np.array([self.stiffness[:count], sensitivities]) / (
            self.mass[:count] + 1e-100
        )
        is_rigid = near_zero.rigid_body_modes(values, limits, component.precision)
        is_soft = near_zero.cluster(np.abs(values), near_zero.SLOW * limits)
        is_slow = is_rigid | is_soft | (values < 0)
        X = shapes[:, is_slow]
        projected = X.T @ K.times(X) if X.size else np.zeros((0, 0))
        projected *= np.abs(projected) > near_zero.EXACTLY_ZERO * sensitivities[is_slow]
        numbers = np.flatnonzero(is_slow), np.flatnonzero(is_rigid)
        return SlowModes(*numbers, projected, sensitivities[is_slow])

    @cached_property
    def poles(self) -> Array:
        """The poles of the diagonal form, other than those at zero and at infinity."""
        larger = -(self.losses + np.sqrt(self.losses**2 - 4 * self.mass * self.stiffness + 0j)) / 2
        with np.errstate(all="ignore"):
            poles = np.append(larger / self.mass, self.stiffness / larger)
        return np.asarray(poles[np.isfinite(poles) & (poles != 0)])

    @property
    def growth(self) -> Array:
        """The real unstable poles, which a negative stiffness gives."""
        return np.asarray(self.poles.real[(self.poles.real > 0) & (self.poles.imag == 0)])

    def gains(self, s: Array) -> Array:
        """One row for each point, and one column for each mode."""
        return np.asarray(
            1 / (self.stiffness + s[:, None] * (self.losses + s[:, None] * self.mass))
        )

    def probes(self, domain: Domain) -> Array:
        """The resonances in the band, and some more points from end to end."""
        (low, high), own = domain.limits, self.poles.imag[self.poles.imag > 0]
        top = min(high, 10 * np.abs(self.poles).max(initial=low or 1.0))
        creep = self.stiffness[self.is_elastic] / (np.abs(self.losses[self.is_elastic]) + 1e-150)
        spread = np.geomspace(max(low, 1e-3 * np.append(own, creep).min(initial=top)), top, 12)
        return 1j * np.unique(np.append(own[(own > low) & (own < high)], spread))

    @cached_property
    def hankel_values(self) -> Array:
        return self.hankel_values_of(self.is_elastic)

    def hankel_values_of(self, modes: Array) -> Array:
        """Half the height of each resonance, twice; they are exact for separate, narrow ones."""
        is_elastic = modes & (self.stiffness > 0) & (self.mass > 0) & (self.losses > 0)
        own = np.sqrt(self.stiffness[is_elastic] / self.mass[is_elastic])
        seen = np.hypot(
            la.norm(self.Cp[is_elastic], axis=1), own * la.norm(self.Cv[is_elastic], axis=1)
        )
        heights = la.norm(self.B[is_elastic], axis=1) * seen
        heights /= np.minimum(own * self.losses[is_elastic], self.stiffness[is_elastic])
        return np.repeat(np.sort(heights)[::-1] / 2, 2)

    def scale(self, domain: Domain) -> float:
        """What `rtol` refers to: the largest elastic response in the band, or σ1 if less."""
        s = self.probes(domain)
        gains = self.gains(s) * self.is_elastic
        seen = np.hypot(la.norm(self.Cp, axis=1), np.abs(s[:, None]) * la.norm(self.Cv, axis=1))
        best = np.argsort(-(np.abs(gains) * seen * la.norm(self.B, axis=1)).max(axis=1, initial=0))[
            :2
        ]
        peak = max(spectral_norm(((self.Cp + s[k] * self.Cv).T * gains[k]) @ self.B) for k in best)
        return min(peak, float(self.hankel_values.max(initial=0)) or peak)

    @cached_property
    def _sides(self) -> list[tuple[Array, Array, Array, Array]]:
        """For each side: its forces as mixtures of the shapes, a mask of those that are not zero,
        their products in K⁻¹, and the products of their weights on the ports."""
        m, p = self.B.shape[1], self.Cp.shape[1]
        count, modes = m + 2 * p, self.coordinates @ self.modes
        copies = (len(self._gram) - count) // max(len(modes), 1)
        sides = []
        for groups in ([(0, self.B)], [(m, self.Cp), (m + p, self.Cv)]):
            mixtures, weights = [], []
            for first, ports in groups:
                width = ports.shape[1]
                mixtures.append(la.block_diag(np.eye(count, width, -first), *[modes] * copies))
                weights += [np.eye(width), *[ports] * copies]
            mixture, W = np.hstack(mixtures), np.vstack(weights)
            is_used = self._gram.diagonal() @ np.abs(mixture) * np.abs(W).sum(axis=1) > 0
            mixture, W = mixture[:, is_used], W[is_used]
            sides.append((mixture, is_used, mixture.T @ self._gram @ mixture, W @ W.T))
        return sides

    def _factors(self, s: Array, side: int) -> Array:
        """The factor of each force in the residual of this side, at each point."""
        alpha, gains, t = (self.law.rayleigh or (0.0, 0.0))[0], self.gains(s), s[:, None]
        ports = np.ones((len(s), (self.Cp if side else self.B).shape[1]))
        copies = (len(self._gram) - self.B.shape[1] - 2 * self.Cp.shape[1]) // max(
            len(self.coordinates), 1
        )
        factors = np.hstack([ports, *[-t * (t + alpha) * gains, -t * gains][:copies]])
        return np.asarray(
            (np.hstack([factors, t * factors]) if side else factors)[:, self._sides[side][1]]
        )

    def _squares(self, s: Array, side: int) -> Array:
        _, _, energies, weights = self._sides[side]
        form, squares = energies * weights, []
        for part in np.array_split(s, 1 + len(s) * len(form) // _BATCH):
            factors = self._factors(part, side)
            value = np.einsum("ij,ij->j", factors.T.conj(), real_times(form, factors.T)).real
            squares.append(
                np.abs(value) + 8 * EPS * (np.abs(factors) @ np.sqrt(np.abs(form.diagonal()))) ** 2
            )
        return np.concatenate(squares)

    @property
    def remainder(self) -> Remainder:
        """Without Rayleigh damping that has a mass part, it is an estimate."""
        is_elastic = (self.stiffness > 0) & (self.mass > 0)
        ratios = self.losses[is_elastic] / (2 * np.sqrt((self.stiffness * self.mass)[is_elastic]))
        ratios = np.append(ratios, self._left_out_ratios)
        amplification = 1 / (2 * float(np.clip(ratios.min(initial=1.0), 1e-6, 0.5)))
        alpha, beta = self.law.rayleigh or (0.0, 0.0)
        weight: Weight = RayleighWeight(alpha, beta) if alpha else PowerWeight(amplification)
        if beta and not alpha:  # 1/(βω) grows as ω falls, but below the first mode T⁻¹ does not
            weight = PowerWeight(1 / beta, 1, -1 / (10 * amplification * beta))
        origin = 1e-9j * np.abs(self.poles).min(initial=1.0)

        def norms(s: Array) -> Array:
            return np.asarray(np.sqrt(self._squares(s, 0) * self._squares(s, 1)))

        growth = 6 - len(weight.poles)
        return Remainder(norms, weight, np.tile(self.poles, 2), growth, origin=origin)

    def largest_bound(self, domain: Domain, level: float) -> Supremum:
        return self.remainder.largest(domain, level, _SHARP)

    def covariance(self, s: Array, excess: Array) -> Array:
        """The residuals at these points as mixtures of the shapes, each of the size `excess`."""
        total = np.zeros(self._gram.shape)
        for side, (mixture, _, _, weights) in enumerate(self._sides):
            factors = (
                self._factors(s, side)
                * np.sqrt(excess / (self._squares(s, side) + 1e-300))[:, None]
            )
            total += mixture @ ((factors.T @ factors.conj()).real * weights) @ mixture.T
        return total

    def rounding(self, domain: Domain) -> float:
        """To first order, the last digits of the small matrices, and of their diagonal form.

        What the `slow` modes do to each other is a term of its own, which may shorten the band.
        """
        s, X = self.probes(domain), np.abs(self.modes)
        gains = np.abs(self.gains(s)).T * (self.stiffness != 0)[:, None]
        x = gains * la.norm(self.B, axis=1)[:, None]
        y = gains * np.hypot(
            la.norm(self.Cp, axis=1)[:, None], np.abs(s) * la.norm(self.Cv, axis=1)[:, None]
        )
        total = np.zeros(len(s))
        diagonals = [self.stiffness, self.losses, self.mass]
        for k, (matrix, diagonal) in enumerate(
            zip((self.parts.K, self.parts.D, self.parts.M), diagonals, strict=True)
        ):
            change = EPS * X.T @ np.abs(matrix) @ X
            if k != 1 or self.law.rayleigh:
                change += np.abs(self.modes.T @ matrix @ self.modes - np.diag(diagonal))
            change[np.ix_(self.slow.numbers, self.slow.numbers)] = 0
            total += np.abs(s) ** k * np.einsum("ij,ij->j", y, change @ x)
        return float(total.max())
