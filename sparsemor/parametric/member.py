"""A small parametric model at one value, diagonalised so that a frequency costs no solve.

States at several points are arrays of shape (unknowns, points, ports).
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array, largest_singular_values, real_times
from sparsemor._util.domain import Domain
from sparsemor.affine import AffineModel
from sparsemor.interpolation.shift_invert import ShiftInvertModel
from sparsemor.statespace.model import Model

# Tuned on the test families: the points in a decade, for real poles and for others, and on a band.
_PER_DECADE, _PER_OSCILLATING_DECADE, _ACROSS_A_BAND = 2, 10, 9
_ILL_CONDITIONED = 1e5  # derived: the modal Gramians lose the square of this cancellation
_POWER_STEPS = 12  # tuned: enough for the largest Hankel singular value to a few per cent


class Modes:
    """The eigenvectors of N in T(s) = T(σ)(I + (s − σ)N), or in its companion form.

    The columns of N for algebraic unknowns are zero, so those follow from the others.
    """

    def __init__(self, terms: list[Array], is_dynamic: Array, shift: float) -> None:
        self.shift, self._is_dynamic = shift, is_dynamic
        self._first = F = np.asarray(sum(shift**k * X for k, X in enumerate(terms)))
        self._inverse: Array | None = None
        if len(terms) == 2 and is_dynamic.all() and all(np.array_equal(X, X.T) for X in terms):
            with suppress(la.LinAlgError):
                times, self.vectors = la.eigh(terms[1], F, check_finite=False)
                self.times, self._inverse = _resolved(times), self.vectors.T
                return
        if len(terms) == 2:
            N = np.linalg.solve(F, terms[1][:, is_dynamic])
            times, self._X = np.linalg.eig(N[is_dynamic])
            self.times = _resolved(times)
            self.vectors = N @ self._X / self.times
            self.vectors[is_dynamic] = self._X
            return
        N1, N2 = np.hsplit(
            np.linalg.solve(F, np.hstack([terms[1] + 2 * shift * terms[2], terms[2]])), 2
        )
        unit = np.sqrt(np.abs(N2).max()) * np.eye(len(F))
        times, self._X = np.linalg.eig(np.block([[N1, N2 / unit[0, 0]], [-unit, 0 * unit]]))
        self.times, self.vectors = _resolved(times), self._X[: len(F)]

    def expansion(self, loads: Array) -> tuple[Array, Array]:
        """g and c with T(s)⁻¹loads = vectors · g/(1 + (s − σ)·times) + c."""
        if self._inverse is not None:
            return self._inverse @ loads, np.zeros(loads.shape)
        static = np.linalg.solve(self._first, loads)
        own = static[self._is_dynamic]
        amplitudes = np.linalg.solve(self._X, np.pad(own, [(0, len(self._X) - len(own)), (0, 0)]))
        return amplitudes, (static - self.vectors @ amplitudes).real * ~self._is_dynamic[:, None]

    def cancellation(self, amplitudes: Array) -> float:
        """How much larger than their sum the modes with these amplitudes are, in any column."""
        if self._inverse is not None:
            return 1.0
        parts = np.linalg.norm(np.abs(self.vectors) @ np.abs(amplitudes), axis=0)
        return float((parts / (np.linalg.norm(self.vectors @ amplitudes, axis=0) + 1e-300)).max())

    def gains(self, points: Array) -> Array:
        return np.asarray(1 / (1 + (points - self.shift) * self.times[:, None]))


def _resolved(times: Array) -> Array:
    """A time constant below the rounding of the largest is given that size, and a stable pole."""
    least = 4 * EPS * np.abs(times).max(initial=0) + 1e-300
    return np.where(np.abs(times) > least, times, least)


def applied(matrix: Array, states: Array) -> Array:
    """The matrix times the states at each point."""
    flat = states.reshape(len(states), -1)
    is_mixed = flat.dtype.kind == "c" and matrix.dtype.kind != "c"
    product = real_times(matrix, flat) if is_mixed else matrix @ flat
    return np.asarray(product.reshape(len(matrix), *states.shape[1:]))


def residuals(loads: list[Array], terms: list[Array], states: Array, points: Array) -> Array:
    """Σ sᵏ loads[k] − Σ sᵏ terms[k]·states."""
    s = points[:, None]
    given = sum(s**k * X[:, None] for k, X in enumerate(loads))
    return np.asarray(given - sum(applied(X, s**k * states) for k, X in enumerate(terms)))


def spectral_norms(blocks: Array) -> Array:
    """For each point, of a block with many rows and few columns."""
    blocks = np.ascontiguousarray(blocks.swapaxes(0, 1))
    return np.asarray(np.sqrt(np.linalg.eigvalsh(blocks.conj().swapaxes(1, 2) @ blocks)[:, -1]))


class Member:
    def __init__(self, model: AffineModel, values: Array, shift: float) -> None:
        self.model, self.values = model, values
        self.T, self.B, self.Ct = (X.coefficients(values) for X in (model.T, model.B, model.Ct))
        is_held = self.T[-1].any(axis=0) | self.T[-1].any(axis=1)
        #: False for an unknown of a first-order model that is algebraic at these values.
        self.is_dynamic = is_held if len(self.T) == 2 and is_held.any() else model.is_dynamic
        self._modes = Modes(self.T, self.is_dynamic, shift)
        self.poles: Array = shift - 1 / self._modes.times + 0j
        self._primal = self._modes.expansion(self.B[0])
        #: In place of the modes if those are nearly dependent, as along an upwind discretisation.
        self._schur: ShiftInvertModel | None = None
        if self._modes.cancellation(self._primal[0]) > _ILL_CONDITIONED:
            centre = shift or float(np.abs(self.poles).min())
            self._schur = ShiftInvertModel.of(self.T, self.B[0], [X.T for X in self.Ct], centre)

    @cached_property
    def _dual(self) -> tuple[Modes, list[tuple[Array, Array]]]:
        modes = self._modes
        if not self.model.is_symmetric:
            modes = Modes([X.T for X in self.T], self.is_dynamic, modes.shift)
        return modes, [modes.expansion(X) for X in self.Ct]

    @property
    def is_stable(self) -> bool:
        return bool((self.poles.real < 0).all())

    def states(self, points: Array) -> Array:
        if self._schur is not None:
            return self._schur.tested(points, self._schur.right[: self.model.size]).swapaxes(0, 1)
        amplitudes, constant = self._primal
        modal = self._modes.gains(points)[:, :, None] * amplitudes[:, None]
        return np.asarray(applied(self._modes.vectors, modal) + constant[:, None])

    def dual_states(self, points: Array) -> Array:
        if self._schur is not None:
            return self._schur.tested(points, self._schur.left, dual=True).swapaxes(0, 1)
        (modes, parts), s = self._dual, points[:, None]
        amplitudes, constant = (
            sum(s**k * part[j][:, None] for k, part in enumerate(parts)) for j in range(2)
        )
        modal = modes.gains(points)[:, :, None] * amplitudes
        return np.asarray(applied(modes.vectors, modal) + constant)

    def responses(self, points: Array) -> Array:
        """One matrix for each point."""
        if self._schur is not None:
            return self._schur.responses(points)
        (amplitudes, constant), modes = self._primal, self._modes
        modal = modes.gains(points)[:, :, None] * amplitudes[:, None]
        parts = (applied(X.T @ modes.vectors, modal) + (X.T @ constant)[:, None] for X in self.Ct)
        return np.asarray(sum(points[:, None] ** k * X for k, X in enumerate(parts))).swapaxes(0, 1)

    def points(self, domain: Domain) -> Array:
        """Rising points that cover the poles or the band, with one at each sharp resonance."""
        sizes, (low, high) = np.abs(self.poles), domain.limits
        top = high if np.isfinite(high) else 3 * max(sizes.max(), low)
        start = max(low, min(sizes.min(), top) / 3, 1e-16 * top)
        density = _PER_OSCILLATING_DECADE if self.poles.imag.any() else _PER_DECADE
        spread = np.geomspace(start, top, 2 + int(density * np.log10(top / start)))
        even = np.linspace(low, high, _ACROSS_A_BAND) if np.isfinite(high) else [low]
        peaks = self.poles.imag[self.poles.imag > 2 * np.abs(self.poles.real)]
        return 1j * np.unique(np.concatenate([spread, even, peaks]).clip(low, top))

    def _gramians(self) -> tuple[Array, Array]:
        """In modal coordinates. An unstable pole counts as its mirror image."""
        if self._schur is not None:
            return _reciprocal_gramians(self._schur.descriptor_form())
        modes = self._modes
        widths = np.maximum(np.abs(self.poles.real), EPS * (np.abs(self.poles) + modes.shift))
        rates = widths - 1j * self.poles.imag if self.poles.imag.any() else widths
        B = self._primal[0] / modes.times[:, None]
        C = np.asarray(sum((-rates) ** k * (X.T @ modes.vectors) for k, X in enumerate(self.Ct)))
        kernel = 1 / (rates[:, None] + rates.conj() + 1e-300)
        return kernel * (B @ B.conj().T), kernel.conj() * (C.conj().T @ C)

    def hankel_values(self) -> Array:
        """They are accurate down to about 1e-8 of the largest."""
        factors = []
        for gramian in self._gramians():
            units = np.sqrt(np.abs(gramian.diagonal())) + 1e-150
            values, vectors = np.linalg.eigh(gramian / units / units[:, None])
            factors.append(units[:, None] * vectors * np.sqrt(values.clip(0)))
        return np.asarray(la.svdvals(factors[1].conj().T @ factors[0]))

    def scale(self, points: Array) -> float:
        """What `rtol` refers to: σ1, or the largest response at these points if that is less."""
        P, Q = self._gramians()
        x, square = P @ np.cos(np.arange(len(P))), 0.0
        for _ in range(_POWER_STEPS):
            image = Q @ (x := x / (np.abs(x).max() or 1.0))
            x, square = P @ image, np.vdot(image, P @ image).real / (np.vdot(x, image).real or 1.0)
        peak = float(largest_singular_values(self.responses(points)).max())
        return min(peak, float(np.sqrt(abs(square))) or peak)

    def rounding(self, points: Array, uncertainties: Array) -> float:
        """To first order, the effect of the diagonalisation's errors and of uncertain matrices.

        Entry (j, i) of `uncertainties` bounds the error of column i of the matrix j of T.
        """
        x, y = self.states(points), self.dual_states(points)
        defects = np.einsum("kni,knj->nij", y, residuals(self.B, self.T, x, points))
        loads = column_sums(self.model.T.keys, self.values, uncertainties, x, points)
        sizes = np.sqrt((np.abs(y) ** 2).sum(axis=(0, 2)))
        return float((2 * largest_singular_values(defects) + sizes * loads).max())


def _reciprocal_gramians(model: Model) -> tuple[Array, Array]:
    """Those of G(1/s), which has the same Hankel singular values and needs no inverse of E."""
    F, B = np.hsplit(np.linalg.solve(model.A, np.hstack([model.E, model.B])), [model.order])
    F = F - 4 * EPS * la.norm(F, 1) * np.eye(len(F))  # an infinite pole stays stable
    return (
        la.solve_continuous_lyapunov(F, -B @ B.T),
        la.solve_continuous_lyapunov(F.T, -model.C.T @ model.C),
    )


def column_sums(keys: Array, values: Array, sizes: Array, states: Array, points: Array) -> Array:
    """For each point, a bound on the norm of Σ s^power θ X·states, from the columns' sizes."""
    factors = np.abs(points) ** keys[:, :1] * np.abs(np.append(1.0, values))[keys[:, 1:]]
    return np.asarray((factors * (sizes @ np.linalg.norm(states, axis=2))).sum(axis=0))
