"""The residuals of a Lanczos projection, whose coordinates in the basis keep their norms in K⁻¹.

With D ⪰ αM + βK, `galerkin.remainder.RayleighWeight` turns them into a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array, frobenius, largest_singular_values, real_times
from sparsemor._util.domain import Domain
from sparsemor._util.modal_damping import ModalLaw
from sparsemor.galerkin.remainder import RayleighWeight, Remainder
from sparsemor.linalg.supremum import Supremum
from sparsemor.second_order.lanczos_basis import LanczosBasis
from sparsemor.second_order.modal_model import Projected

# Tuned: the supremum of the remainder is bounded to within this fraction.
_SHARP = 0.2
_GAP_IN_BAND, _GAP_ABOVE = 0.2, 0.01  # tuned on a membrane with a lossy patch: relative gaps
_ABOVE = 10.0  # tuned: modes up to this many times the top of the band give the largest ratio
_BETWEEN = 1.4  # times the largest sample, for what lies between the samples (tuned)


@dataclass(frozen=True)
class Residuals:
    """The residuals of one projection, and the remainder for D ⪰ αM + βK.

    Without such α and β, the least damping ratio up to `top` gives an estimate.
    """

    basis: LanczosBasis
    model: Projected
    alpha: float
    beta: float
    top: float
    #: Ω, which no frequency of the model exceeds. It is needed only for β = 0.
    highest: float = np.inf

    @cached_property
    def _unused(self) -> tuple[Array, Array, Array, Array]:
        """A basis of the unused directions, and the forces of M, D and the terminals on them."""
        basis, shapes = self.basis, self.model.shapes
        rest = la.qr(basis.used)[0][:, basis.used.shape[1] :]
        return rest, rest.T @ basis.M @ shapes, rest.T @ basis.D @ shapes, rest.T @ basis.terminals

    def residuals(self, s: Array, model: Projected | None = None) -> tuple[Array, Array]:
        """r_b and r_c at each point, in coordinates of the unused directions."""
        model, (_, M, D, terminals) = model or self.model, self._unused
        m, p = model.B.shape[1], len(model.Cp)
        x = model.states(s, np.hstack([model.B, model.Cp.T, model.Cv.T]))
        s = s[:, None, None]
        r = terminals - s * (real_times(D, x) + s * real_times(M, x))
        return r[..., :m], r[..., m : m + p] + s * r[..., m + p :]

    def mode_errors(self) -> Array:
        """For each elastic mode, the relative residual of its eigenproblem."""
        elastic = slice(self.model.rigid, None)
        return np.asarray(la.norm(self._unused[1][:, elastic], axis=0) / self.model.mass[elastic])

    @cached_property
    def _least_ratio(self) -> float:
        model = self.model
        ratios = model.damping.diagonal()[model.rigid :] * model.frequencies / 2
        return float(np.clip(ratios[model.frequencies <= self.top].min(initial=1.0), 1e-6, 1.0))

    def bounds(self, s: Array) -> Array:
        """At points of the imaginary axis."""
        return self.examine(s)[0]

    def _norms(self, s: Array) -> tuple[Array, tuple[Array, Array]]:
        """‖r_b‖‖r_c‖ at each point, and the residuals."""
        residuals = self.residuals(s)
        pairs = zip(map(largest_singular_values, residuals), self._lost(s), strict=True)
        return np.prod([np.hypot(*pair) for pair in pairs], axis=0), residuals

    @property
    def _origin(self) -> complex:
        return complex(1e-9j * self.model.frequencies.min(initial=1e30))

    def examine(self, s: Array) -> tuple[Array, tuple[Array, Array]]:
        """The bounds, and the residuals that they come from."""
        products, residuals = self._norms(s := np.where(s == 0, self._origin, s))
        if isinstance(ratio := self.basis.mechanical.ratio, float):
            return products / (2 * ratio) + self._branch_cut(np.abs(s), ratio), residuals
        if ratio:
            own = self.basis.ratios.of(self.model)[self.model.frequencies <= _ABOVE * self.top]
            cut = self._branch_cut(np.abs(s), min(own.max(initial=0), 0.9))
            doubt = self._effect_of_ratios(s, self._ratio_errors[0])
            return products / self._least_ratio + cut + doubt, residuals
        if not (self.alpha or self.beta):
            return products / self._least_ratio, residuals
        return products * self.weight.at(s), residuals

    @cached_property
    def _ratio_errors(self) -> tuple[Array, Array]:
        """For each mode: the part that more vectors remove, and the part that only all modes would.

        A mode's strain energy is only as accurate as its shape, which is its residual over the gap
        to the next unknown mode. Those modes have about the range of ratios that the known ones do.
        """
        ratios, own, errors = self.basis.ratios, self.model.frequencies, self.mode_errors()
        is_above = own > self.top
        mixed = (errors / np.where(is_above, _GAP_ABOVE, _GAP_IN_BAND)).clip(0, 1)
        strain = _BETWEEN * np.ptp(ratios.by_strain(self.model)) * mixed if own.size else own
        return ratios.doubts(own, errors) + strain * ~is_above, strain * is_above

    def _effect_of_ratios(self, s: Array, changes: Array) -> Array:
        model, elastic = self.model, slice(self.model.rigid, None)
        own, s = model.frequencies, s[:, None]
        gains = np.abs(1 + s * model.damping.diagonal()[elastic] + (s / own) ** 2) + 1e-100
        positions, velocities = (la.norm(C[:, elastic], axis=0) for C in (model.Cp, model.Cv))
        sizes = la.norm(model.B[elastic], axis=1) * (positions + np.abs(s) * velocities)
        return np.asarray((2 * sizes * np.abs(s) / own / gains**2) @ changes)

    def higher_strain_energies(self, domain: Domain) -> float:
        """The estimated error from the unknown strain energies of the modes above the band."""
        if not (isinstance(self.basis.mechanical.ratio, ModalLaw) and np.isfinite(self.top)):
            return 0.0
        s = np.array([1j * domain.limits[1]])
        return float(self._effect_of_ratios(s, self._ratio_errors[1])[0])

    @property
    def weight(self) -> RayleighWeight:
        return RayleighWeight(self.alpha, self.beta, highest=self.highest)

    def _lost(self, s: Array) -> tuple[Array, Array]:
        """The parts of r_b and r_c that lie outside the basis, where it has dropped a direction.

        They matter for a fast mode that B or C barely touches in the norm of K⁻¹. Far below the
        first mode Q⁻¹ amplifies nothing, so a high-pass filter takes them out there.
        """
        basis, m, p = self.basis, self.model.B.shape[1], len(self.basis.mechanical.Cp)
        B, Cp, Cv = map(frobenius, np.hsplit(basis.terminals[basis.rigid :], [m, m + p]))
        fraction = basis.lost * np.abs(s / (s + self._slow))
        return fraction * B, fraction * np.sqrt(2) * np.abs(Cp + s * Cv)

    @property
    def _slow(self) -> float:
        return float(1e-3 * self.model.frequencies.min(initial=1.0))

    def least(self, domain: Domain) -> float:
        """About what the dropped directions leave of the remainder, however the basis grows."""
        if not self.alpha and not self.beta:
            return 0.0
        corner = np.sqrt(self.alpha / self.beta) if self.beta else self.highest
        frequencies = np.array([1e3 * self._slow, corner, 1e3 * corner]).clip(*domain.limits)
        s = 1j * frequencies[np.isfinite(frequencies) & (frequencies > 0)]
        return float((np.prod(self._lost(s), axis=0) * self.weight.at(s)).max(initial=0))

    def _branch_cut(self, frequencies: Array, ratio: float) -> Array:
        """A damping ratio adds an integral of the undamped error over real s = τ."""
        own = self.model.frequencies
        taus = np.exp(
            np.arange(np.log(own.min(initial=1e30) / 30), np.log(own.max(initial=1) * 1e3), 0.5)
        )
        undamped = replace(self.model, damping=0 * self.model.damping)
        errors = np.prod(
            [largest_singular_values(r) for r in self.residuals(taus + 0j, undamped)], axis=0
        )
        w = frequencies[:, None]
        return np.asarray(
            2 * ratio / np.pi / (1 - ratio**2) * (w * taus**3 / (taus**2 + w**2) ** 2) @ errors
        )

    def largest(self, domain: Domain, level: float) -> Supremum:
        """A bound over the axis or its band."""
        return self._remainder(lambda s: self._norms(s)[0]).largest(domain, level, _SHARP)

    def _remainder(self, norms: Callable[[Array], Array]) -> Remainder:
        filters = np.full(4 if self.model.rigid else 2, -self._slow)
        poles = np.concatenate([self.model.poles, self.model.poles, filters])
        growth = 3 - len(self.weight.poles)
        return Remainder(norms, self.weight, poles, growth, origin=self._origin)

    def largest_sampled(self, domain: Domain) -> Supremum:
        """An estimate of the same, from the resonances and the ends."""
        own = self.model.frequencies
        s = 1j * np.unique(np.append(own, [0, 10 * own.max(initial=1.0)]).clip(*domain.limits))
        values = self.bounds(s)
        return Supremum(values.max(), s[np.argmax(values)], _BETWEEN * values.max())

    def directions(self, bounds: Array, residuals: tuple[Array, Array], most: int) -> Array:
        """The directions in which these residuals contribute most to the bound."""
        blocks = []
        for r in residuals:
            r = r * (np.sqrt(bounds) / (largest_singular_values(r) + 1e-300))[:, None, None]
            blocks += [*r.real, *r.imag]
        U, values, _ = la.svd(np.hstack(blocks), full_matrices=False)
        return np.asarray(self._unused[0] @ U[:, values >= 1e-2 * values[0]][:, :most])
