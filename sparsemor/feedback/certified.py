"""Design on a surrogate, and a certificate for the full plant.

The plant is G₀ + Δ, with a stable Δ whose weighted norm is at most δ. Let M be the closed loop of
G₀, with the input v and the output e of Δ as further terminals. If δ‖M_ve‖ < 1, the full loop is
stable by the small-gain theorem, and its norm is at most

    ‖M_zw‖ + δ‖M_ze‖‖M_vw‖ / (1 − δ‖M_ve‖).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.domain import Domain
from sparsemor._util.summaries import Summarised
from sparsemor.analysis.decomposition import standard_form
from sparsemor.analysis.norms import hinf_norm
from sparsemor.connections.network import static
from sparsemor.errors import NumericalError, ToleranceError, counted, warn
from sparsemor.feedback.cost import improper
from sparsemor.feedback.loops import closed, is_stable, peak_gain, truncations
from sparsemor.feedback.lqg import WHOLE, require_stabilisable, surrogate_for
from sparsemor.feedback.lqg_result import NORM_MARGIN, SMALL_GAIN
from sparsemor.feedback.margins import Margins, margins_of, warn_if_poor
from sparsemor.feedback.splitting import split
from sparsemor.reduction.derived import reduce_alone
from sparsemor.reduction.job import Job
from sparsemor.reduction.options import DEFAULT_RTOL, Options, Target
from sparsemor.reduction.report import describe_work
from sparsemor.reduction.result import Result
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System
from sparsemor.weights import Weights

# Tuned on heat flow and a wake: the `rtol` of the first surrogate, and the most surrogates.
_FIRST, _TRIES = 1e-6, 3
# Tuned: δ‖M_ve‖ is about the relative error of the margins, and stays below this if it can.
_MARGIN_ERROR = 1e-2
_CLOSER = 0.2  # tuned: a further surrogate aims at this fraction of the δ that is needed
_LEAST_ROOM = 1e-4  # tuned: the norms of an ill-conditioned loop are known to about this fraction


@dataclass(frozen=True, eq=False, repr=False)
class ControlDesign(Summarised):
    """What `hinf`, `loop_shaping` and `lqg` return.

    Attributes
    ----------
    controller
        For u = −controller(y). It stabilises the full plant.
    gamma
        A bound on the H∞ norm of the full closed loop; None for `lqg`.
    bound_kind
        "proved" or "estimated", as the bound of the surrogate is.
    margins
        The `Margins` of the loop.
    loop
        The controller after the surrogate, from the controls to the negated controls.
    report
        As in `Result`, with the "small_gain" product, and the least norm that was found for the
        surrogate as "optimum".
    """

    controller: System
    gamma: float | None
    bound_kind: str
    margins: Margins
    loop: System
    report: dict[str, Any]

    def _rows(self) -> dict[str, str]:
        report = self.report
        lines = {
            "method": f"{report['method']}, on {report['surrogate_order']} of "
            f"{counted(report['states'], 'state')}",
            "controller": f"order {self.controller.n}; it stabilises the full model",
        }
        if self.gamma is not None:
            lines["gamma"] = (
                f"{self.gamma:.6g} ({self.bound_kind}); the optimum is {report['optimum']:.6g}"
            )
        return lines | {"margins": str(self.margins)}


@dataclass(frozen=True)
class Method:
    """`generalised` adds weights and channels to a plant whose first terminals are e and v.

    `synthesise` takes the generalised plant without those two. It gives a controller, the least
    norm, and the norm that a reduced controller may have. `finish` adds any weights to that.
    """

    name: str
    generalised: Callable[[System], System]
    synthesise: Callable[[StandardModel], tuple[StandardModel, float, float]]
    finish: Callable[[System], System] = lambda controller: controller
    is_h2: bool = False


def as_standard(system: System) -> StandardModel:
    return StandardModel(*standard_form(system))


def as_system(model: StandardModel, dt: float | None, **names: Any) -> System:
    return System(model.A, model.B, model.C, model.D, dt=dt, **names)


def margins_of_loop(loop: System) -> Margins:
    """Of a large loop gain under unit feedback, which must be stable."""
    small = loop if loop.n <= WHOLE else reduce_alone(loop, Options(Target(rtol=_FIRST))).model
    with serial_blas():
        return margins_of(as_standard(small), as_standard(static(np.eye(loop.m))), Domain(loop.dt))


def designed(job: Job, method: Method) -> ControlDesign:
    system, domain = job.system, Domain(job.system.dt)
    report: dict[str, Any] = {"bound_kind": "proved", "unstable_search": "eigenvalues"}
    if system.n <= WHOLE and not system._operators:
        attempt = _Attempt(as_standard(system), 0, 0, 0.0, domain, method)
    else:
        attempt, report = _on_a_surrogate(job, method)
    with serial_blas():
        controller, certificate = attempt.controller()
        whole = as_standard(method.finish(as_system(controller, system.dt)))
        m, p = controller.D.shape
        plant = attempt.model.channels(slice(-p, None), slice(-m, None))
        margins = margins_of(plant, whole, domain)
    job.monitor.enter(None)
    warn_if_poor(margins)
    names = {
        "input_names": system.output_names and system.output_names[-p:],
        "output_names": system.input_names and system.input_names[-m:],
    }
    final = as_system(whole, system.dt, **names)
    report |= describe_work(job.manager, job.monitor.times) | certificate
    report |= {
        "method": method.name, "states": system.n, "order": final.n,
        "margins": margins._described(),
        "surrogate_order": len(plant.A), "surrogate_bound": attempt.distance,
    }  # fmt: skip
    loop = final * as_system(plant, system.dt)
    return ControlDesign(final, certificate["gamma"], report["bound_kind"], margins, loop, report)


def _on_a_surrogate(
    given: Job, method: Method, exact_states: int = WHOLE
) -> tuple["_Attempt", dict[str, Any]]:
    """The first that is close enough, or else the closest that the reduction reaches."""
    core, around = split(given.system, exact_states)
    job = replace(given, system=core, options=Options(Target(), weights=_even_weights(core)))
    try:
        surrogate, rtol = surrogate_for(job, Target(rtol=_FIRST)), _FIRST
    except ToleranceError:
        surrogate, rtol = surrogate_for(job, Target(rtol=DEFAULT_RTOL)), DEFAULT_RTOL
    if (degree := surrogate.report["polynomial_degree"]) > 0:
        if len(around.A):  # a filter that was set apart may make the plant proper
            return _on_a_surrogate(given, method, 0)
        raise improper(degree, core.dt is not None)
    job.monitor.enter("stability")
    search = require_stabilisable(job, surrogate)
    for tries_left in range(_TRIES - 1, -1, -1):
        job.monitor.enter("riccati")
        with serial_blas():
            attempt = _Attempt.of(surrogate, around, method)
            if not tries_left or (excess := attempt.excess) <= 1:
                break
        for closer in _CLOSER / excess, np.sqrt(_CLOSER / excess):
            with suppress(NumericalError):
                surrogate, rtol = surrogate_for(job, Target(rtol=rtol * closer)), rtol * closer
                break
        else:
            break
    kind = "estimated" if surrogate.band else surrogate.bound_kind
    report = {
        name: surrogate.report[name] for name in ("structure", "index", "algorithm", "attempts")
    }
    return attempt, report | {"bound_kind": kind, "unstable_search": search}


def _even_weights(plant: System) -> Weights:
    """For the surrogate, so that the units of the terminals do not matter."""
    sizes = [np.sqrt(np.asarray((X**2).sum(axis=0))) for X in (plant.B, plant.C.T)]
    least = [own[own > 0].min() if own.any() else 1.0 for own in sizes]
    return Weights(*(floor / own.clip(floor) for own, floor in zip(sizes, least, strict=True)))


@dataclass(frozen=True)
class _Attempt:
    """`model` has e as its first `errors` inputs, and v as its first `drives` outputs."""

    model: StandardModel
    errors: int
    drives: int
    distance: float
    domain: Domain
    method: Method

    @classmethod
    def of(cls, surrogate: Result, around: StandardModel, method: Method) -> "_Attempt":
        """The surrogate of the core is closed into `around`, whose last terminals are its own."""
        core, weights = as_standard(surrogate.model), surrogate._weights
        assert weights is not None
        # v and e are weighted copies of the inputs and of the outputs of the core.
        left, right = (
            np.vstack([np.eye(total)[total - len(own) :] / own[:, None], np.eye(total)])
            for total, own in zip(around.D.shape, (weights.inputs, weights.outputs), strict=True)
        )
        outer = StandardModel(
            around.A, around.B @ right.T, left @ around.C, left @ around.D @ right.T
        )
        model = closed(outer, replace(core, C=-core.C, D=-core.D))
        return cls(
            model,
            len(core.C),
            core.B.shape[1],
            surrogate.error_bound,
            Domain(surrogate.model.dt),
            method,
        )

    @cached_property
    def _plant(self) -> StandardModel:
        return as_standard(self.method.generalised(as_system(self.model, self.domain.dt))).scaled()

    @cached_property
    def _nominal(self) -> StandardModel:
        return self._plant.channels(slice(self.drives, None), slice(self.errors, None))

    @cached_property
    def _synthesis(self) -> tuple[StandardModel, float, float, dict[str, float]]:
        full, optimum, allowed = self.method.synthesise(self._nominal)
        return full, optimum, allowed, self._certificate(full, np.inf)

    @property
    def excess(self) -> float:
        """By what factor δ is too large, for the margins or for the norm."""
        allowed, found = self._synthesis[2:]
        room = max(allowed - found["nominal"], _LEAST_ROOM * allowed) or 1.0
        return max(
            found["small_gain"] / _MARGIN_ERROR, 2 * (found["bound"] - found["nominal"]) / room
        )

    def controller(self) -> tuple[StandardModel, dict[str, Any]]:
        """The one of least order with a certificate."""
        (full, optimum, asked, first), is_h2 = self._synthesis, self.method.is_h2
        allowed = max(asked, first["bound"])
        limit = min(max(_MARGIN_ERROR, first["small_gain"]), SMALL_GAIN)
        for candidate in truncations(full, closed(self._nominal, full), self.domain, not is_h2):
            with suppress(la.LinAlgError):
                found = self._certificate(candidate, allowed)
                if found["bound"] <= allowed and found["small_gain"] <= limit:
                    gamma = None if is_h2 else self._gamma(candidate, found)
                    if gamma is None or gamma <= (1 + _LEAST_ROOM) * allowed or candidate is full:
                        break
        else:
            raise ToleranceError(
                f"The surrogate is within {self.distance:.1e} of the plant, which is too far for "
                "this controller's margin of stability. Ask for less performance."
            )
        if gamma is not None and gamma > (1 + _LEAST_ROOM) * asked:
            warn(
                f"gamma is {gamma:.6g} for an optimum of {optimum:.6g}, which misses rtol. The "
                "problem is ill-conditioned, or the plant cannot be reduced closely enough."
            )
        optimum = min(optimum, gamma or np.inf)
        return candidate, {"gamma": gamma, "optimum": optimum, "small_gain": found["small_gain"]}

    def _certificate(self, controller: StandardModel, allowed: float) -> dict[str, float]:
        domain, loop = self.domain, closed(self._plant, controller).scaled()
        v, z = slice(self.drives), slice(self.drives, None)
        e, w = slice(self.errors), slice(self.errors, None)
        own, nominal = loop.channels(z, w), np.inf
        if is_stable(loop, domain):
            nominal = own.h2_norm(domain.discrete) if self.method.is_h2 else peak_gain(own, domain)
        if not nominal < np.inf or nominal > allowed:
            return {"nominal": nominal, "bound": np.inf, "small_gain": np.inf}
        product = effect = 0.0
        if self.distance:
            product = self.distance * peak_gain(loop.channels(v, e), domain)
        if self.distance and not self.method.is_h2:
            sides = (peak_gain(loop.channels(*own), domain) for own in ((z, e), (v, w)))
            effect = self.distance * next(sides) * next(sides) / (1 - min(product, SMALL_GAIN))
        return {"nominal": nominal, "bound": nominal + effect, "small_gain": product}

    def _gamma(self, controller: StandardModel, found: dict[str, float]) -> float:
        """The norm is computed again, by the routine that checks and refines it."""
        norm = hinf_norm(as_system(closed(self._nominal, controller), self.domain.dt))
        return float(found["bound"] - found["nominal"] + NORM_MARGIN * max(norm, found["nominal"]))
