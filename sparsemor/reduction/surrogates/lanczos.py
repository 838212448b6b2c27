"""A surrogate of a second-order model, from one factorisation of its stiffness matrix."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.domain import Domain
from sparsemor._util.modal_damping import ModalLaw
from sparsemor.bounds.budget import Budget, Simplification, Term, product_rounding
from sparsemor.bounds.left_out import left_out_parts, moved_rigid_body_modes
from sparsemor.bounds.penalty_effect import StateResponse, unknown_states
from sparsemor.bounds.samples import Sample
from sparsemor.checkpoints.store import REPLACEABLE
from sparsemor.errors import ConvergenceError, ToleranceError
from sparsemor.galerkin.loop import Limits, Loop, Step
from sparsemor.linalg.hammarling import standard_factor
from sparsemor.linalg.modal_gramians import modal_factors
from sparsemor.progress import Monitor
from sparsemor.reduction.options import AccuracyTarget
from sparsemor.reduction.surrogates.adi import MAX_ORDER
from sparsemor.reduction.surrogates.base import Surrogate, channel_noise
from sparsemor.reduction.surrogates.second_order_model import Vibration
from sparsemor.second_order.lanczos import Lanczos
from sparsemor.second_order.lanczos_basis import LanczosBasis
from sparsemor.second_order.modal_model import Projected
from sparsemor.solvers.manager import SolverManager
from sparsemor.statespace.model import Model

# Tuned: a basis of this size is given up if its model would be too large.
_MOST_VECTORS = 640
_BAND_FRACTION = 0.05  # of the tolerance, that the remainder may take on a band (tuned)
_KEPT_BEYOND = 1.05  # tuned: undamped modes are kept up to this times the top of the band
# Tuned on rods and chains: a projection that already needs this fraction of the largest order will
# need more than all of it. If it does not, it is looked at again when it has grown by this factor.
_MOST_OF, _CHECK_AGAIN = 0.5, 1.5
# Tuned on the damped string: ADI may take over from a basis of this size whose remainder is above
# this fraction of the peak, if K has so few entries and most resonances are so many spacings wide.
_SLOW, _FAR, _CHEAP_FACTOR, _OVERLAP = 100, 1e-2, 1e5, 4.0
# Tuned on the triple chain: for a given order, a large basis whose remainder is still so many times
# its level aims at this fraction of the peak instead.
_HOPELESS, _FOR_AN_ORDER = 200.0, 2e-3
_BY_MODES = 300  # tuned on the same: from this order on, eigenvectors give the Gramians sooner


class TooManyModes(ToleranceError):
    """No other algorithm would do better."""


class LanczosAlgorithm:
    """Runs the Lanczos iteration, and balances its projection."""

    limits = Limits(columns=_MOST_VECTORS - 1)

    def __init__(
        self, lanczos: Lanczos, manager: SolverManager, monitor: Monitor, has_successor: bool
    ) -> None:
        self._lanczos, self._size_at_last_check, self._level = lanczos, 0, 0.0
        self.state, self.restore, parts = lanczos.state, lanczos.restore, lanczos.basis.mechanical
        ratio = str(parts.ratio) if isinstance(parts.ratio, ModalLaw) else parts.ratio
        sizes = {"unknowns": parts.size, "outputs": len(parts.Cp), "ratio": ratio}
        options = {"algorithm": "lanczos", REPLACEABLE: True, "rigid": lanczos.basis.rigid}
        self._loop = Loop.resumed(self, monitor, manager, options | sizes)
        self._resumed_steps, self._is_cut_short = len(lanczos.history), False
        self._may_yield = has_successor and not lanczos.domain.band and parts.K.nnz <= _CHEAP_FACTOR

    @property
    def columns(self) -> int:
        return len(self._lanczos.model.mass)

    def failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"{self.columns} Lanczos vectors do not reach the tolerance; {self._advice()}."
        )

    def surrogate(self, accuracy: AccuracyTarget) -> Surrogate:
        target, band, basis = accuracy.target, self._lanczos.domain.band, self._lanczos.basis
        # σ1 is about half the peak. For a given order, the first surrogate tells what is needed.
        level = accuracy.error(np.array([0.5])) if target.rtol else 5e-7 * accuracy.strictness
        if band and target.rtol:
            level = _BAND_FRACTION * target.rtol / 2 * accuracy.strictness
        relative = target.tol is None
        level = (
            level
            if relative
            else (_BAND_FRACTION if band else 0.02) * accuracy.strictness * (target.tol or 0)
        )
        while True:
            self._loop.run(self._steps(level, relative, accuracy))
            surrogate = self._balanced(remainder := self._lanczos.bound)
            need = (
                0.1 * accuracy.strictness * surrogate.largest
                if band
                else accuracy.proved_error(surrogate.hsv)
            )
            is_close = remainder <= max(2 * need, 1e-13 * surrogate.largest)
            if is_close or self._is_cut_short or not basis.spare:
                return surrogate
            level, relative = max(need, 1e-13 * surrogate.largest), False

    def _steps(self, level: float, relative: bool, accuracy: AccuracyTarget) -> Iterator[Step]:
        for step in self._lanczos.converge(level, relative):
            if self.columns > MAX_ORDER // 2:
                self._level = level * (self._lanczos.peak() if relative else 1.0)
                self._require_few_modes(accuracy)
            if self._may_yield and self.columns >= _SLOW and step.error > _FAR:
                self._require_distinct_resonances()
            yield step
            if not self._is_cut_short and self._is_hopeless(step, accuracy):
                self._is_cut_short = True
                yield from self._steps(_FOR_AN_ORDER, True, accuracy)
                return

    def _is_hopeless(self, step: Step, accuracy: AccuracyTarget) -> bool:
        """Whether a large basis for a given order is too far from its level to reach it."""
        order, is_first = accuracy.target.order, accuracy.strictness == 1
        if order is None or self._lanczos.domain.band or not is_first:
            return False
        is_large = self.columns >= max(MAX_ORDER // 2, 2 * order)
        return is_large and step.error > _HOPELESS * step.target

    def _require_distinct_resonances(self) -> None:
        """Lanczos resolves every mode, where ADI serves all that overlap with one shift."""
        model = self._lanczos.model
        widths = model.damping.diagonal()[model.rigid :] * model.frequencies**2
        if np.mean(widths[1:] > _OVERLAP * np.diff(model.frequencies)) > 0.5:
            raise ConvergenceError("The resonances overlap, so ADI needs less work than Lanczos.")

    def _require_few_modes(self, accuracy: AccuracyTarget) -> None:
        lanczos = self._lanczos
        model, (low, high) = lanczos.model, lanczos.domain.limits
        own, elastic = model.frequencies, slice(model.rigid, None)
        seen = la.norm(model.Cp[:, elastic] + 1j * own * model.Cv[:, elastic], axis=0)
        damping = model.damping.diagonal()[elastic] * own + 1e-300
        values = (la.norm(model.B[elastic], axis=1) * seen / (2 * damping))[
            (damping < 1) & (own >= low) & (own <= high)
        ]
        values = np.repeat(np.sort(values)[::-1], 2)  # two for each resonance
        too_many = (
            values.size
            and accuracy.target.order is None
            and accuracy.target.order_for(values) > MAX_ORDER
        )
        if too_many or (len(values) > MAX_ORDER and len(model.mass) >= _MOST_VECTORS):
            too_many = self._needs_most_states(accuracy)
        if too_many and not (self._may_yield and accuracy.target.order is not None):
            cause = "No small model exists at this tolerance"
            if accuracy.target.order is not None:
                cause = "No useful bound was found for this order"
            raise TooManyModes(
                f"{cause}: the model has too many lightly "
                f"damped modes for {MAX_ORDER} states. Give a band: {self._advice()}."
            )

    def _advice(self) -> str:
        """A band on which the basis has converged."""
        own, (low, high) = self._lanczos.model.frequencies, self._lanczos.domain.limits
        inside = own[own > low]
        unsettled = inside[self._lanczos.remainder.bounds(1j * inside) > self._level]
        reach = min(unsettled.min(initial=high), inside[: MAX_ORDER // 3].max(initial=low))
        top = float(f"{reach:.2g}")
        hertz = " ".join(f"{end / 2 / np.pi:.3g}Hz" for end in (low, top))
        return f"band=({low:g}, {top:g}), or --band {hertz}, would do"

    def _needs_most_states(self, accuracy: AccuracyTarget) -> bool:
        """Resonances that overlap share their states, which only the Hankel values show."""
        lanczos = self._lanczos
        if lanczos.undamped or accuracy.target.order is not None:
            return True
        if len(lanczos.model.mass) >= _CHECK_AGAIN * self._size_at_last_check:
            self._size_at_last_check = len(lanczos.model.mass)
            rest = lanczos.model.split()[1]
            hsv = _balance(Model(rest.E, rest.A, rest.B, rest.C))[1]
            return accuracy.target.order_for(hsv) > _MOST_OF * MAX_ORDER
        return False

    def _balanced(self, remainder: float) -> Surrogate:
        lanczos, basis, domain = self._lanczos, self._lanczos.basis, self._lanczos.domain
        modal = lanczos.model
        undamped = lanczos.undamped * int(
            (modal.frequencies <= _KEPT_BEYOND * domain.limits[1]).sum()
        )
        vibration = Vibration(modal, undamped, lanczos.remainder.mode_errors(), lanczos.undamped)
        kept, rest = vibration.models(modal)
        model, hsv = (rest, np.zeros(0)) if lanczos.undamped else _balance(rest)
        peak = lanczos.peak()
        scale = None if domain.band is None else min(peak, hsv.max(initial=0) or peak)
        largest = scale or hsv.max(initial=0)
        rounding = product_rounding(largest).plus(Term.SOLVE_ROUNDING, 2 * basis.rounding * largest)
        if not lanczos.undamped:
            at_peaks = _rounding_at_peaks(modal, basis.stiffness_errors(modal), domain)
            rounding = rounding.plus(Term.PROJECTION_ROUNDING, at_peaks)
        budget = rounding.plus(Term.ESTIMATE if lanczos.missing else Term.REMAINDER, remainder)
        report: dict[str, Any] = {
            "gramians": "lanczos",
            "missing_property": lanczos.missing,
            "steps": len(lanczos.history),
            "resumed_steps": self._resumed_steps,
            "columns": [basis.Z.columns],
            "residuals": {},
            "rayleigh": [basis.damping.alpha, basis.damping.beta],
            "dashpots": len(basis.damping.dashpots),
            "supports": basis.mechanical.supports,
            "rigid_motions": basis.rigid,
        }
        reference, poles = vibration.reference(rest, domain), kept.poles()
        point = np.array(
            [1j * min(max(modal.frequencies[:1].sum(), domain.limits[0]), domain.limits[1])]
        )
        samples = (
            []
            if lanczos.undamped or not rest.order
            else [Sample(complex(point[0]), rest.responses(point)[0])]
        )
        seen = (np.abs(modal.Cp) + abs(point[0]) * np.abs(modal.Cv))[:, modal.rigid :]
        higher = lanczos.remainder.higher_strain_energies(domain)
        steps: tuple[Simplification, ...] = ()
        if not lanczos.undamped:  # which has no bound
            steps = left_out_parts(lanczos, remainder)
        return Surrogate(
            model, hsv, budget, lanczos.missing is None, domain, kept, samples,
            report, improvable=basis.spare > 0 and remainder > rounding.total, lost=not peak,
            reference=reference, scale=scale, findings=vibration,
            listed_poles=1j * poles[poles.real >= -1e-9 * np.abs(poles)].imag + 0.0,
            gain=rest.response(0.0), noise=channel_noise(seen, modal.B[modal.rigid :]),
            simplifications=steps,
            irreducible=Budget({Term.STRAIN_ENERGIES: higher}),
            moved=None if lanczos.undamped else moved_rigid_body_modes(lanczos),
            states=partial(_states, basis, lanczos.remainder.model),
        )  # fmt: skip


def _states(basis: LanczosBasis, model: Projected) -> tuple[StateResponse, StateResponse]:
    """The displacements and the dual ones. Rigid-body modes are kept exactly, and are left out."""
    elastic = slice(model.rigid, None)

    def response(side: int) -> StateResponse:
        def rows_at(rows: Array) -> Array:
            return np.asarray(basis.Z.rows_at(rows) @ model.shapes[:, elastic])

        def coefficients(points: Array) -> Array:
            points = np.where(points == 0, 1e-9j * model.frequencies.min(initial=1.0), points)
            return model.terminal_states(points)[side][:, elastic]

        return StateResponse(rows_at, coefficients, model.poles, () if side else (basis.static,))

    return response(0), unknown_states() if basis.mechanical.field else response(1)


def _rounding_at_peaks(modal: Projected, stiffness_errors: Array, domain: Domain) -> float:
    """What the last digits of the modal masses and stiffnesses do at each resonance.

    They also couple the modes, which matters where an input and an output share next to none.
    """
    elastic, own = slice(modal.rigid, None), modal.frequencies
    s = 1j * own.clip(*domain.limits)[:, None]
    gains = 1 / (np.abs(1 + s * modal.damping.diagonal()[elastic] + (s / own) ** 2) + 1e-100)
    positions, velocities = (la.norm(C[:, elastic], axis=0) for C in (modal.Cp, modal.Cv))
    x = gains * la.norm(modal.B[elastic], axis=1)
    y = gains * np.hypot(positions, np.abs(s) * velocities)
    changes = np.sqrt(8 * EPS + stiffness_errors + np.abs(s) ** 2 * modal.mass_errors)
    return float((la.norm(changes * x, axis=1) * la.norm(changes * y, axis=1)).max(initial=0))


def _balance(model: Model) -> tuple[Model, Array]:
    """Balances a model with A = −I by the Gramians of −E, whose slow poles are large."""
    if not model.order:
        return model, np.zeros(0)
    # Rounding must not push the fastest poles over the axis. The bound does not rest on this.
    F = -model.E - 4 * EPS * la.norm(model.E, 1) * np.eye(model.order)
    factors = modal_factors(F, model.B, model.C) if model.order >= _BY_MODES else None
    if factors is None:
        factors = standard_factor(F.T, model.B.T, Domain()), standard_factor(F, model.C, Domain())
    return model.balanced(*factors)
