"""The attempt for a superelement, and for a structure with many ports."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsemor._util.arrays import (
    EPS,
    Array,
    is_symmetric,
    largest_singular_values,
    qr_triangle,
    spectral_norm,
)
from sparsemor._util.dofs import scalar_points
from sparsemor._util.domain import Domain
from sparsemor._util.modal_damping import ModalLaw
from sparsemor.analysis.response import transfer_function
from sparsemor.analysis.superposition import Superposition
from sparsemor.bounds.budget import Budget, Term
from sparsemor.bounds.moved_poles import MovedPoles, whole_change
from sparsemor.bounds.penalty_effect import StateResponse
from sparsemor.bounds.samples import Sample
from sparsemor.equations.improper import Polynomial
from sparsemor.errors import InputError, ToleranceError, counted, warn
from sparsemor.pencils.preprocess.scaling import selection
from sparsemor.ports.component import Component, NotHeld
from sparsemor.ports.enrichment import Enrichment
from sparsemor.ports.superelement import DampingLaw, Superelement
from sparsemor.reduction.assembly import BackTransformation
from sparsemor.reduction.attempts.interpolation import lifting
from sparsemor.reduction.attempts.polynomial import constant_model
from sparsemor.reduction.checks import CheckedModel
from sparsemor.reduction.job import Job, Outcome
from sparsemor.reduction.options import Target
from sparsemor.reduction.report import describe_model
from sparsemor.reduction.selection import Selector
from sparsemor.reduction.simplifications import accounted
from sparsemor.reduction.surrogates.base import Surrogate
from sparsemor.second_order.damping_fit import fit_damping
from sparsemor.statespace.model import Basis, Model
from sparsemor.system import SecondOrder, System, row_positions

# Tuned: the remainder may take these fractions of the tolerance, without and with damping by mode.
_FRACTION, _BESIDE_HIGHER_MODES = 0.8, 0.12
# Tuned on halved bricks: the damping ratio under which the modes of an undamped model are chosen.
_STAND_IN = 1e-2
_UNDAMPED = 1e-12  # derived: a modal damping below this fraction of the largest is rounding error


def is_symmetric_structure(system: System) -> bool:
    """Whether this attempt can take the model."""
    parts = system.mechanical
    if parts is None or parts.G is not None or parts.Ca is not None or system.is_complex:
        return False
    return all(is_symmetric(sp.csr_array(X)) for X in (parts.M, parts.D, parts.K))


@dataclass(frozen=True)
class SuperelementSelector(Selector):
    """A superelement has two states for each kept degree of freedom, and two for each mode."""

    enrichment: Enrichment = field(kw_only=True)
    is_undamped: bool = field(kw_only=True)

    def matching(self, match_dc: bool, method: object) -> "SuperelementSelector":
        if not match_dc:
            return self
        raise InputError("A superelement is exact at rest on its kept degrees of freedom already.")

    def _for_target(self, target: Target, final: bool) -> CheckedModel:
        surrogate, count = self.surrogate, mode_count(target, len(self.enrichment.component.kept))
        if count is not None and count > self.enrichment.modes:
            warn(
                f"Order {target.order} is above the numerical rank; "
                f"{self.enrichment.modes} modes are kept."
            )
        element, domain = self.enrichment.superelement(count), surrogate.domain
        model = _first_order(element, self.is_undamped)
        if self.is_undamped:
            return CheckedModel(model, None, 0.0, 0.0)
        tolerance = target.tolerance(np.array([surrogate.largest]))
        term = Term.REMAINDER if surrogate.proved else Term.ESTIMATE
        remainder = element.largest_bound(domain, 0.0 if tolerance is None else tolerance / 2).bound
        budget = Budget({term: remainder, Term.PROJECTION_ROUNDING: element.rounding(domain)})
        budget += surrogate.budget
        errors = [
            spectral_norm(_response(element, s.point) - s.value) - s.error_margin
            for s in surrogate.samples
        ]
        if not surrogate.proved:
            budget = budget.at_least(2 * max(errors, default=0.0))
        if tolerance is not None and not budget.total <= tolerance:
            raise ToleranceError(
                f"The tolerance {tolerance:.2e} is out of reach: the superelement's bound is "
                f"{budget.total:.2e}. Give a larger tolerance, or an order."
            )
        return CheckedModel(model, budget, budget.total, max([0.0, *errors])).checked(
            model.order, True
        )


def mode_count(target: Target, kept: int) -> int | None:
    """The fixed-interface modes that an order asks for. Order 0 asks for none, as 2·kept does."""
    if not target.order:
        return target.order
    if target.order < 2 * kept or target.order % 2:
        raise InputError(
            f"A superelement has two states for each kept degree of freedom and for each mode, so "
            f"its order is an even number from {2 * kept} on. {target.order} was asked for."
        )
    return target.order // 2 - kept


@dataclass(frozen=True)
class SuperelementAttempt:
    job: Job

    def run(self) -> Outcome:
        with self.job.beside_solver():
            return self._reduced()

    def _reduced(self) -> Outcome:
        job, options = self.job, self.job.options
        system = options.weights.system(job.system) if options.weights else job.system
        parts, domain = system.mechanical, Domain(None, options.band)
        assert parts is not None
        law, missing = _damping_law(parts, domain)
        is_implicit = parts.is_implicit
        superposition = law.modal and Superposition(parts, job.manager)
        parts = replace(parts, D=law.modal.viscous) if law.modal else parts
        is_undamped = not (parts.D.nnz or parts.damping_ratio)
        job.monitor.enter("gramians")
        component = self._component(parts, with_damping=not law.is_diagonal and bool(parts.D.nnz))
        enrichment, target = Enrichment(component, system.p, law, domain), options.target
        kept = component.kept if job.clean is None else job.clean.substitution.free[component.kept]
        loop = job.loop(enrichment, {"algorithm": "craig-bampton", "kept": kept.tolist()})
        resumed = enrichment.modes
        if superposition and not resumed:  # a ratio is right only for the true mode
            enrichment.include(superposition.modes(domain.limits[1]))
        if (count := mode_count(target, len(component.kept))) is not None:
            rounds = enrichment.lowest_modes(count)
        else:
            fraction = _BESIDE_HIGHER_MODES if superposition else _FRACTION
            rounds = enrichment.converge(
                lambda scale: fraction * (target.tolerance(np.array([scale])) or 1e-300)
            )
        loop.run(rounds)
        job.monitor.enter("projection")
        element, nothing = (
            enrichment.superelement(),
            constant_model(0.0, 2 * component.basis.size, *system.D.shape),
        )
        if element.growth.size:
            missing = missing or "K is not semidefinite"
        report = {
            "gramians": "craig-bampton",
            "missing_property": missing,
            "columns": [component.basis.size],
            "steps": enrichment.modes,
            "resumed_steps": resumed,
            "residuals": {},
            "kept": kept.tolist(),
            "rigid_motions": len(element.slow.rigid),
        }
        # A rigid-body mode has one pole at zero, and a second one if nothing damps it.
        coasting = element.losses[element.slow.rigid] <= _UNDAMPED * element.losses.max(initial=0)
        zeros = np.zeros(len(element.slow.rigid) + np.count_nonzero(coasting), complex)
        surrogate = Surrogate(
            nothing, element.hankel_values * (not is_undamped), Budget(), missing is None,
            domain, nothing,
            [] if is_undamped or is_implicit else self._samples(system, element, domain),
            report, scale=element.scale(domain), listed_poles=np.append(zeros, element.growth),
            moved=None if is_undamped else _poles_near_zero(element),
            states=partial(_states, component, element),
        )  # fmt: skip
        surrogate, band = accounted(surrogate, job.changes(options.weights), target)
        selector = SuperelementSelector(
            surrogate,
            band,
            enrichment=enrichment,
            is_undamped=is_undamped,
        )
        if superposition:
            selector = _with_higher_modes(selector, element, superposition)
        checked_model, n = selector.choose(target), parts.M.shape[0]
        component.release()
        places = row_positions(job.given)
        states = tuple(selection(2 * n, np.arange(k * n, (k + 1) * n)) for k in range(2))
        transformation = BackTransformation(
            replace(options, method="second-order" if options.keep is None else "craig-bampton"),
            describe_model(system, "second order", None),
            Polynomial([], [], None),
            nothing,
            system.D,
            lifting(component.basis, states, is_complex=False),
            displacements=np.arange(n),
            kept=None if options.keep is None else _labels(job.given, kept),
            positions=None if options.keep is None or places is None else places[kept],
        )
        return transformation, selector, checked_model

    def _component(self, parts: SecondOrder, with_damping: bool) -> Component:
        """With no degrees of freedom asked for, a free body keeps those of its ports."""
        keep, manager = self.job.options.keep, self.job.manager
        try:
            return Component(parts, np.array(keep or [], dtype=int), with_damping, manager)
        except NotHeld:
            if keep is not None:
                raise
        touched = abs(parts.B).sum(axis=1) + (abs(parts.Cp) + abs(parts.Cv)).sum(axis=0)
        return Component(parts, np.flatnonzero(touched), with_damping, manager)

    def _samples(self, system: System, element: Superelement, domain: Domain) -> list[Sample]:
        """True values where the bound is largest, and where the response is."""
        s, usage = element.probes(domain), self.job.manager.usage
        solver, response = (usage.solver, usage.reason), transfer_function(system, self.job.manager)
        heights = np.abs(element.gains(s) * element.is_elastic) @ np.abs(element.B).sum(axis=1)
        samples = []
        for point in {complex(s[element.remainder.at(s).argmax()]), complex(s[heights.argmax()])}:
            if np.isfinite(value := response(point)).all():
                samples.append(Sample(point, value - system.D, response.rounding(point)))
        usage.solver, usage.reason = solver
        return samples


def _with_higher_modes(
    selector: SuperelementSelector, element: Superelement, superposition: Superposition
) -> SuperelementSelector:
    """The higher modes of a superelement are not those of the system, and have other ratios."""
    points = element.probes(selector.surrogate.domain)
    first = np.abs(element.poles[element.poles.imag > 0]).min(initial=points[-1].imag)
    points = points[points.imag >= first / 2]  # the effect grows with the frequency
    exact = map(superposition.response, points)
    excess = max(
        spectral_norm(_response(element, s) - value) + margin - remainder
        for s, (value, margin), remainder in zip(
            points, exact, element.remainder.at(points), strict=True
        )
    )
    added = Budget({Term.STRAIN_ENERGIES: 2 * max(excess, 0.0)})
    return replace(selector, surrogate=replace(selector.surrogate, irreducible=added))


def _states(component: Component, element: Superelement) -> tuple[StateResponse, StateResponse]:
    """The displacements and the dual ones, in the modes of the superelement."""
    shapes, least = element.coordinates @ element.modes, np.abs(element.poles).min(initial=1.0)

    def response(*loads: Array) -> StateResponse:
        def coefficients(points: Array) -> Array:
            s = np.where(points == 0, 1e-9j * least, points)
            forces = sum(s[:, None, None] ** k * load for k, load in enumerate(loads))
            return np.asarray(element.gains(s)[:, :, None] * forces)

        rows_at = component.basis.V.rows_at
        return StateResponse(lambda rows: rows_at(rows) @ shapes, coefficients, element.poles)

    return response(element.B), response(element.Cp, element.Cv)


def _labels(system: System, kept: Array) -> Array:
    """The node and the DOF of each kept row. Without those, row k is the scalar point k + 1."""
    return (scalar_points(system.n) if system.dofs is None else system.dofs)[kept]


def _damping_law(parts: SecondOrder, domain: Domain) -> tuple[DampingLaw, str | None]:
    """The law, and what the proof lacks, if anything."""
    if isinstance(parts.damping_ratio, ModalLaw):
        if not np.isfinite(domain.limits[1]):
            raise InputError(
                "With this modal damping, a superelement or hundreds of inputs need a finite band."
            )
        return DampingLaw(modal=parts.damping_ratio), "the damping is given mode by mode"
    if parts.is_implicit or not parts.D.nnz:
        return DampingLaw(
            ratio=parts.damping_ratio or _STAND_IN
        ), "the proof needs Rayleigh damping, and not a damping ratio"
    fit = fit_damping(parts.M, parts.D, parts.K)
    if not fit.exact or fit.dashpots.size:
        return DampingLaw(), "the damping is no sum of M and K"
    missing = None
    if not fit.alpha:
        missing = "the damping has no mass part"
    elif not fit.beta and not np.isfinite(domain.limits[1]):
        missing = "the damping has no stiffness part, and the frequencies have no limit"
    return DampingLaw(rayleigh=(fit.alpha, fit.beta)), missing


def _modal_damping(element: Superelement) -> Array:
    return np.diag(element.losses) if element.law.is_diagonal else element.damping


def _response(element: Superelement, s: complex) -> Array:
    """With the residual stiffness of the rigid-body modes, which the system has too."""
    dynamic = np.diag(element.stiffness + s**2 * element.mass) + s * _modal_damping(element)
    dynamic[np.ix_(element.slow.numbers, element.slow.numbers)] += _residual_stiffness(element)
    return np.asarray((element.Cp + s * element.Cv).T @ np.linalg.solve(dynamic, element.B))


def _residual_stiffness(element: Superelement) -> Array:
    """What the data give the slow modes beyond the diagonal stiffness of the model."""
    return np.asarray(element.slow.stiffness - np.diag(element.stiffness[element.slow.numbers]))


def _poles_near_zero(element: Superelement) -> MovedPoles | None:
    """The effect of the residual stiffness, and of the last digits of a slow mode that stays."""
    modes, beta = element.slow.numbers, (element.law.rayleigh or (0.0, 0.0))[1]
    mass, losses, stiffness = (X[modes] for X in (element.mass, element.losses, element.stiffness))
    if not ((residual := _residual_stiffness(element)).any() or stiffness.any()):
        return None
    roots = np.sqrt(element.slow.sensitivities)
    uncertainty = EPS * np.outer(roots, roots) * stiffness.any()
    # Any number of ports acts on these few modes as the triangle of its QR decomposition does.
    inputs = qr_triangle(element.B[modes].T).T
    outputs = np.hsplit(qr_triangle(np.vstack([element.Cp[modes], element.Cv[modes]]).T), 2)
    size = spectral_norm(residual / np.sqrt(np.outer(mass, mass)))

    def change(points: Array) -> Array:
        s = points[:, None, None]
        gains = 1 / (stiffness + s * (losses + s * mass))
        x, y = gains.swapaxes(1, 2) * inputs, (outputs[0] + s * outputs[1]) * gains * (1 + beta * s)
        # The residual is known to 1e-6 of the last digits of K. Those of D = βK count in full.
        share = (1e-6 + beta * np.abs(s)) / np.abs(1 + beta * s)
        terms = y @ residual @ x, share * np.abs(y) @ uncertainty @ np.abs(x)
        ratios = size * np.abs((1 + beta * s) * gains * mass).max(axis=(1, 2))
        responses = largest_singular_values((outputs[0] + s * outputs[1]) @ x)
        return whole_change(np.add(*map(largest_singular_values, terms)), ratios, responses)

    name = (
        f"the residual forces of {counted(len(element.slow.rigid), 'rigid-body mode')} set to zero"
    )
    if not element.slow.rigid.size:
        name = f"{counted(len(modes), 'slow mode')} known to the last digits of the data"
    poles = np.concatenate([np.roots(row) for row in zip(mass, losses, stiffness, strict=True)])
    distance = np.sqrt(size + (uncertainty.diagonal() / mass).max())
    slow_values = element.hankel_values_of(~element.is_elastic)
    return MovedPoles(name, change, np.tile(poles, 2), distance, slow_values)


def _first_order(element: Superelement, is_undamped: bool) -> Model:
    """Each mode has two states: its displacement times its frequency, and then its velocity."""
    size, mass = len(element.mass), element.mass
    stiffness = np.abs(element.stiffness)
    units = 1 / np.sqrt(np.where(mass > 0, mass, stiffness))
    rates = np.where(stiffness > 0, np.sqrt(stiffness) * units, 1.0)
    damping = np.zeros((size, size)) if is_undamped else _modal_damping(element)
    positions, velocities = slice(0, None, 2), slice(1, None, 2)
    E, A = np.eye(2 * size), np.zeros((2 * size, 2 * size))
    E[velocities, velocities] = np.diag(1.0 * (mass > 0))
    A[positions, velocities] = np.diag(rates)
    A[velocities, positions] = -np.diag(rates * np.sign(element.stiffness))
    A[velocities, velocities] = -damping * np.outer(units, units)
    states = np.zeros((2 * size, 2 * size))  # from these states to the modal q and q′
    states[:size, positions], states[size:, velocities] = np.diag(units / rates), np.diag(units)
    B = np.zeros((2 * size, element.B.shape[1]))
    B[velocities] = units[:, None] * element.B
    shapes = element.coordinates @ element.modes
    parts = replace(element.parts, D=0 * element.parts.D) if is_undamped else element.parts
    return Model(
        E, A, B, np.hstack([element.Cp.T, element.Cv.T]) @ states, None,
        Basis(np.vstack([shapes @ states[:size], shapes @ states[size:]])),
        report={"projection": "modal"},
        second_order=(parts, np.pad(element.coordinates, [(0, len(shapes)), (0, 0)])),
    )  # fmt: skip
