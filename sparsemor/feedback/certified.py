"""Design on a surrogate, and a certificate for the full plant.

The plant is G₀ + Δ, with a stable Δ whose weighted norm is at most δ. Let M be the closed loop of
G₀, with the input v and the output e of Δ as further terminals. If δ‖M_ve‖ < 1, the full loop is
stable by the small-gain theorem, and its norm is at most

    ‖M_zw‖ + δ‖M_ze‖‖M_vw‖ / (1 − δ‖M_ve‖).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from sparsemor._util.arrays import Array
from sparsemor._util.domain import Domain
from sparsemor._util.summaries import Summarised
from sparsemor.analysis.decomposition import standard_form
from sparsemor.analysis.norms import hinf_norm
from sparsemor.connections.network import static
from sparsemor.errors import ToleranceError, counted
from sparsemor.feedback.cost import improper
from sparsemor.feedback.loops import closed, is_stable, peak_gain, truncations
from sparsemor.feedback.lqg import WHOLE, require_stabilisable, surrogate_for
from sparsemor.feedback.lqg_result import NORM_MARGIN, SMALL_GAIN
from sparsemor.feedback.margins import Margins, margins_of, warn_if_poor
from sparsemor.reduction.derived import reduce_alone
from sparsemor.reduction.job import Job
from sparsemor.reduction.options import Options, Target
from sparsemor.reduction.report import describe_work
from sparsemor.solvers.runtime.resources import serial_blas
from sparsemor.statespace.standard import StandardModel
from sparsemor.system import System

# Tuned on heat flow and a wake: the `rtol` of the first surrogate, and the most surrogates.
_FIRST, _TRIES = 1e-6, 3
# Tuned: δ‖M_ve‖ is about the relative error of the margins, and stays below this if it can.
_MARGIN_ERROR = 1e-2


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
        As in `Result`, with the least "optimum" of the surrogate, and the "small_gain" product.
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
                f"{self.gamma:.6g} ({self.bound_kind}); the least is {report['optimum']:.6g}"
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
    system, target, search = job.system, Target(rtol=_FIRST), "eigenvalues"
    report: dict[str, Any]
    for tries_left in range(_TRIES - 1, -1, -1):
        if system.n <= WHOLE and not system._operators:
            model, distance, kind, report = system, 0.0, "proved", {"states": system.n}
            weights = np.ones(system.m), np.ones(system.p)
        else:
            surrogate = surrogate_for(job, target)
            if (degree := surrogate.report["polynomial_degree"]) > 0:
                raise improper(degree, system.dt is not None)
            if tries_left == _TRIES - 1:
                job.monitor.enter("stability")
                search = require_stabilisable(job, surrogate)
            model, distance, report = surrogate.model, surrogate.error_bound, surrogate.report
            kind = "estimated" if surrogate.band else surrogate.bound_kind
            own = surrogate._weights
            weights = (own.inputs, own.outputs) if own else (np.ones(system.m), np.ones(system.p))
        job.monitor.enter("riccati")
        with serial_blas():
            attempt = _Attempt(as_standard(model), distance, weights, Domain(system.dt), method)
            controller, certificate = attempt.controller(is_last=not (tries_left and distance))
        if controller is not None:
            break
        target = Target(rtol=max((target.rtol or 0.0) * certificate["closer"], 1e-12))
    assert controller is not None
    own_controller = method.finish(as_system(controller, system.dt))
    whole, (m, p) = as_standard(own_controller), controller.D.shape
    plant = attempt.model.channels(slice(-p, None), slice(-m, None))
    with serial_blas():
        margins = margins_of(plant, whole, attempt.domain)
    job.monitor.enter(None)
    warn_if_poor(margins)
    names = {
        "input_names": system.output_names and system.output_names[-p:],
        "output_names": system.input_names and system.input_names[-m:],
    }
    final = as_system(whole, system.dt, **names)
    kept = ("format_version", "states", "structure", "index", "algorithm", "attempts")
    report = {name: report[name] for name in kept if name in report}
    report |= describe_work(job.manager, job.monitor.times) | certificate
    report |= {
        "method": method.name, "order": final.n, "surrogate_order": model.n, "bound_kind": kind,
        "surrogate_bound": distance, "unstable_search": search, "margins": margins._described(),
    }  # fmt: skip
    loop = final * as_system(plant, system.dt)
    return ControlDesign(final, certificate["gamma"], kind, margins, loop, report)


@dataclass(frozen=True)
class _Attempt:
    model: StandardModel
    distance: float
    weights: tuple[Array, Array]
    domain: Domain
    method: Method

    def _uncertain(self) -> System:
        """From (e, inputs) to (v, outputs)."""
        model, (p, m) = self.model, self.model.D.shape
        inputs, outputs = (np.diag(1 / own) for own in self.weights)
        B, C = np.pad(model.B, [(0, 0), (p, 0)]), np.pad(model.C, [(m, 0), (0, 0)])
        D = np.block([[np.zeros((m, p)), inputs], [outputs, model.D]])
        return System(model.A, B, C, D, dt=self.domain.dt)

    def controller(self, is_last: bool) -> tuple[StandardModel | None, dict[str, Any]]:
        """The one of least order with a certificate; or None, and how much closer G₀ must be."""
        (p, m), domain, method = self.model.D.shape, self.domain, self.method
        plant = as_standard(method.generalised(self._uncertain()))
        nominal = plant.channels(slice(m, None), slice(p, None))
        full, optimum, allowed = method.synthesise(nominal)
        first = self._certificate(plant, full, np.inf)
        product, excess = first["small_gain"], first["bound"] - first["nominal"]
        needed = max(product / _MARGIN_ERROR, 2 * excess / max(allowed - first["nominal"], 1e-300))
        if needed > 1 and not is_last:
            return None, {"closer": 0.2 / needed}
        allowed = max(allowed, first["bound"])
        for candidate in truncations(full, closed(nominal, full), domain, not method.is_h2):
            with suppress(la.LinAlgError):
                found = self._certificate(plant, candidate, allowed)
                limit = min(max(_MARGIN_ERROR, product), SMALL_GAIN)
                if found["bound"] <= allowed and found["small_gain"] <= limit:
                    gamma = None if method.is_h2 else self._gamma(nominal, candidate, found)
                    return candidate, {
                        "gamma": gamma,
                        "optimum": optimum,
                        "small_gain": found["small_gain"],
                    }
        raise ToleranceError(
            f"The surrogate is within {self.distance:.1e} of the plant, which is too far for this "
            "controller's margin of stability. Ask for less performance."
        )

    def _certificate(
        self, plant: StandardModel, controller: StandardModel, allowed: float
    ) -> dict[str, float]:
        (p, m), domain, loop = self.model.D.shape, self.domain, closed(plant, controller)
        v, z, e, w = slice(m), slice(m, None), slice(p), slice(p, None)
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

    def _gamma(
        self, nominal: StandardModel, controller: StandardModel, found: dict[str, float]
    ) -> float:
        """The norm is computed again, by the routine that checks and refines it."""
        norm = hinf_norm(as_system(closed(nominal, controller), self.domain.dt))
        return float(found["bound"] - found["nominal"] + NORM_MARGIN * max(norm, found["nominal"]))
